//! What a record says about how its stream is stored, and about the maintenance that the stream needs.
//!
//! This follows each record, in `postcard`'s encoding, so the order of the fields is part of the format.

use serde::{Deserialize, Serialize};

use super::reply::Seq;
use crate::protocol::{Position, Timestamp};

/// Records are packed once there are this many, unless they have at least this much data each on average.
const PACK_AT_RECORDS: u64 = 256;
const LARGE_RECORD_BYTES: u64 = 8 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookkeeping {
    /// The catalog has this task for the stream. Whoever does it commits a record that clears this, so a writer that finds
    /// it set can rely on the task, whatever the clocks say.
    pub task: Option<PlannedTask>,
    /// The catalog also has this later task, which has had to give way to an earlier one, and will be needed after that.
    pub later_task: Option<PlannedTask>,
    /// When to purge the messages that nobody needs any more, if there are any.
    pub purge_at: Option<Timestamp>,
    /// Counts the commits that have left something to purge, so that a purge can tell whether it has seen them all.
    pub freeing_commits: u32,
    /// Counts the searches for unused blobs. A blob that was stored before the last of them may be gone.
    pub blob_searches: u32,
    pub unpacked: Unpacked,
    pub packs: Option<Packs>,
    /// If this is set, the record lists only its own changes to the tables.
    pub table_chain: Option<TableChain>,
    /// Whether the record has an earlier format, so that none of the above is known.
    #[serde(skip)]
    pub is_unknown: bool,
}

/// With the stream's name, this is all that it takes to cancel the task.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlannedTask {
    pub at: Timestamp,
    pub nonce: u32,
}

/// The records since the last that was packed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unpacked {
    pub records: u64,
    /// Their data, without that in blobs.
    pub bytes: u64,
}

/// The packs of a stream, which hold its data up to some record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packs {
    /// The first and the last pack. Both are zero if the records had no data.
    pub first: Seq,
    pub last: Seq,
    /// The last record that they stand in for, and where that ends.
    pub last_record: Seq,
    pub end: Position,
}

/// The records that must be read to know a stream's producers and forks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableChain {
    /// The last record that has the whole tables.
    pub whole: Seq,
    /// How many records follow it, and their data.
    pub records: u64,
    pub bytes: u64,
}

impl Bookkeeping {
    /// A stream of an earlier format may need anything.
    pub fn unknown() -> Self {
        Self { purge_at: Some(Timestamp(0)), unpacked: Unpacked::UNKNOWN, is_unknown: true, ..Self::default() }
    }
}

impl Unpacked {
    /// Stands for any number of records of an earlier format.
    const UNKNOWN: Self = Self { records: PACK_AT_RECORDS, bytes: 0 };

    pub fn needs_packing(self) -> bool {
        self.records >= PACK_AT_RECORDS && self.bytes / self.records < LARGE_RECORD_BYTES
    }

    pub fn with(self, bytes: u64) -> Self {
        Self { records: self.records + 1, bytes: self.bytes + bytes }
    }

    pub fn without(self, packed: Self) -> Self {
        Self { records: self.records.saturating_sub(packed.records), bytes: self.bytes.saturating_sub(packed.bytes) }
    }
}
