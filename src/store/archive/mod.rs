//! Archives, which take streams from one store to another with their offsets, times, producers, forks and snapshots.
//!
//! `export` writes each stream's description and then its data, as `format` defines them, and `import` reads them back.
//! Both hold only a few chunks in memory, and something of each stream that has forks. They work above the seam, and so
//! between any two stores. `protocol::import` has the rules.
//!
//! # Invariants
//!
//! - A fork comes after its source, and an owner after its attachments.
//! - An import never changes a stream that it has not begun itself, and goes on where an interrupted one has stopped.
//! - A stream with forks gets its state only at the end, since that may trim or delete what the forks have yet to claim.
//!   So does a subscription, which would forget its cursors in the streams that are not there yet.
//! - No stream is served before it has its state, and none gets that before its attachments have theirs.

mod error;
mod export;
mod format;
mod import;

pub use self::export::Scope;
pub use self::format::{ArchiveReader, ArchiveWriter};
pub use self::import::Imported;
