//! The index's tables, and the queries that both kinds of transaction make.

use std::ops::Range;

use redb::{ReadableTable, TableDefinition};

use crate::protocol::{Claim, Position, Producers, StreamId, Tables, table::Table};
use crate::store::disk::error::DiskError;
use crate::store::disk::format::decode;
use crate::store::disk::segment::Run;

/// A stream's name, to when it is due and its config and state.
pub const STREAMS: TableDefinition<&str, StreamValue> = TableDefinition::new("streams");
/// When a stream expires or needs a trim, with its name.
pub const DUE: TableDefinition<(u64, &str), ()> = TableDefinition::new("due");
/// A stream's id and the end of a run, to the run's length and its segment, offset and size there.
pub const RUNS: TableDefinition<RunKey, RunValue> = TableDefinition::new("runs");
/// A segment's number, to its size and how much of that the runs above use.
pub const SEGMENTS: TableDefinition<u64, (u64, u64)> = TableDefinition::new("segments");
/// The one [`CheckpointInfo`].
///
/// [`CheckpointInfo`]: crate::store::disk::format::CheckpointInfo
pub const LAST_CHECKPOINT: TableDefinition<(), &[u8]> = TableDefinition::new("progress");
/// A stream's id and a producer's, to that producer's progress. It exists only once some stream has needed it.
pub const PRODUCERS: TableDefinition<ProducerKey, &[u8]> = TableDefinition::new("producers");
/// A stream's id and the start and end of a claim, to how many forks make it. It exists along with the one above.
pub const CLAIMS: TableDefinition<ClaimKey, u64> = TableDefinition::new("claims");
/// A [`Counter`]'s number, to its value. It exists only once the directory has had a bucket, and is not copied there.
pub const COUNTERS: TableDefinition<u8, u64> = TableDefinition::new("counters");

/// A counter that has no row is zero.
#[derive(Clone, Copy)]
pub enum Counter {
    /// How many transactions the index has had since it was first copied to its bucket.
    Transactions = 0,
    /// The id of the last restore that may have lost appends.
    LastRestore = 1,
}

pub type ProducerKey = (u64, &'static [u8]);
pub type ClaimKey = (u64, u64, u64);
pub type StreamValue = (Option<u64>, &'static [u8]);
pub type RunKey = (u64, u64);
pub type RunValue = (u32, u64, u32, u32);

#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub number: u64,
    pub size: u64,
    pub live: u64,
}

pub fn run((id, end): RunKey, (len, segment, offset, size): RunValue) -> Run {
    Run { id: StreamId(id), range: end.saturating_sub(len.into())..end, segment, offset, size }
}

/// The keys of a stream's runs that end after `position`.
pub fn runs_after(id: StreamId, position: Position) -> Range<RunKey> {
    (id.0, position + 1)..(id.0, Position::MAX)
}

fn producers_of(id: StreamId) -> Range<ProducerKey> {
    (id.0, &[][..])..(id.0.saturating_add(1), &[][..])
}

fn claims_of(id: StreamId) -> Range<ClaimKey> {
    (id.0, 0, 0)..(id.0.saturating_add(1), 0, 0)
}

/// The tables of a stream that has them in rows.
pub fn read_tables(
    producer_rows: &impl ReadableTable<ProducerKey, &'static [u8]>,
    claim_rows: &impl ReadableTable<ClaimKey, u64>,
    id: StreamId,
) -> Result<Tables, DiskError> {
    let (mut producers, mut claims) = (Producers::default(), Table::new());
    for row in producer_rows.range(producers_of(id))? {
        let (key, progress) = row?;
        producers.0.insert(key.value().1.into(), decode(progress.value())?.1);
    }
    for row in claim_rows.range(claims_of(id))? {
        let (key, count) = row?;
        claims.insert(Claim::new(key.value().1..key.value().2), count.value());
    }
    Ok(Tables { producers, claims: claims.into() })
}

/// A stream's last runs, newest first, as far back as they are all short.
pub fn short_tail(
    runs: &impl ReadableTable<RunKey, RunValue>,
    id: StreamId,
    shorter_than: u64,
    most: usize,
) -> Result<Vec<Run>, DiskError> {
    let newest_first =
        runs.range(runs_after(id, 0))?.rev().map(|row| Ok(row.map(|(key, value)| run(key.value(), value.value()))?));
    let is_long = |run: &Run| run.range.end - run.range.start >= shorter_than;
    newest_first.take_while(|run| !run.as_ref().is_ok_and(is_long)).take(most).collect()
}
