//! The files of a data directory. Everything here blocks, and async code reaches it through [`Disk::run`].
//!
//! ```text
//!   change --> wal/ ---- checkpoint ----> segment files   the streams' bytes, in immutable runs
//!                            |                  ^
//!                            v                  | compaction
//!                          index/               the streams' states, and where each run is
//! ```
//!
//! A change is first written to the write-ahead log, which all streams share, and is committed once that is synced. A
//! checkpoint later writes each changed stream's new chunks to segment files. It then commits their locations and the
//! streams' states to the index, together with the log position that it covers. That index commit is the only step that
//! counts. Before it, the new segments are orphans that recovery removes. After it, the log before that position is
//! free. Compaction moves live runs out of wasteful segments in the same way. There are two fast paths: `early` writes
//! a large append straight into a segment, and `verified` lets a socket take runs straight from their files.
//!
//! `data_directory` has the open [`Disk`], and `recovery` opens and closes it. `format` has the file names and
//! versions, while `wal/frame`, `segment` and `index/schema` define the contents. `docs/storage.md` describes all that
//! for operators. `segment_scan` reads a segment's live runs. `reserve` is the file that holds space back for a
//! checkpoint, and `space_reservation` sizes both that file and the log. `files` is the only way to the operating
//! system, so the simulator can stand in for it. `tools` has the commands `check` and `backup`, and `transfer` has all that
//! a bucket needs of the directory.
//!
//! # Invariants
//!
//! - The index and the log from its position on always give every committed change, whatever the moment of a crash.
//! - A segment is synced before the index refers to it, and removed only after the index has stopped doing so.
//! - Every byte that is read has been checked against a checksum.
//! - Nothing is written after a sync has failed.
//! - Space for a change is taken before the change is accepted, and so is the space for its checkpoint.
//!
//! # Lock order
//!
//! 1. The maintenance lock file, which keeps a backup and a checkpoint apart, even across processes.
//! 2. `Disk::maintenance`, which a checkpoint or a compaction holds throughout.
//! 3. `Disk::version`.
//! 4. The reserve's file.
//! 5. `Disk::segments_in_use`, or the lock of an early write.
//! 6. The index's database, the log's list of files, the pending segments, the waiting loads, the verified runs, the
//!    index's recorded changes, or `Disk::tiering`.

mod batched_loads;
mod data_directory;
mod early;
mod error;
mod files;
mod format;
mod index;
mod maintenance;
mod recovery;
mod reserve;
mod segment;
mod segment_scan;
mod space_reservation;
mod tools;
mod transfer;
mod verified;
mod wal;

pub use self::data_directory::{Disk, Saved};
pub use self::early::{EarlyWrite, Spare};
pub use self::error::DiskError;
#[cfg(test)]
pub use self::files::{File, Lock, Stamp};
pub use self::files::{FileSystem, Job, OsFileSystem, Pool};
pub use self::format::{CheckpointInfo, Layout, LogPosition, StoredStream, Version, damaged_index};
pub use self::index::{Segment, apply_segment_rows};
pub use self::maintenance::{Effort, StreamUpdate};
pub use self::recovery::LockedDirectory;
pub use self::segment::Run;
pub use self::space_reservation::{LogSpace, SpaceRequest};
pub use self::tools::{Report, backup, check};
pub use self::transfer::{BucketFile, IndexChanges, Restore, Standing};
pub use self::verified::FileRange;
pub use self::wal::{Frame, Logged, Record};
