//! Access to files. `file_system` is the small interface that the operating system and the simulator both implement.
//! `directory` wraps it with the rules that every caller needs, and `thread_pools` has the threads on which calls block.

mod directory;
mod file_system;
mod thread_pools;

pub use self::directory::{Directory, Handle};
#[cfg(test)]
pub use self::file_system::File;
pub use self::file_system::{FileSystem, Lock, OsFileSystem, Stamp};
pub use self::thread_pools::{Job, Pool};
