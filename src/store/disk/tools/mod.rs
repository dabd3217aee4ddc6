//! The commands that work on a data directory from outside the server. `check` verifies one that is not in use, and
//! `backup` copies one that may be. Neither changes the directory that it reads.

mod backup;
mod check;

pub use self::backup::backup;
pub use self::check::{Report, check};
