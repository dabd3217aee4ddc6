//! The work that changes segments and the index: each `checkpoint`, and `compaction`.
//!
//! Both go through `replace_runs`, which writes new segments, commits them to the index, and only then removes the
//! segments that this has left without live runs. Only one of them runs at a time, and neither runs during a backup.

mod checkpoint;
mod compaction;
mod replace_runs;

pub use self::checkpoint::StreamUpdate;
pub use self::compaction::Effort;
