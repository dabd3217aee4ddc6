//! Reading the index.

use std::ops::{Bound, Range};

use redb::{
    Key, ReadOnlyTable, ReadTransaction, ReadableTable, ReadableTableMetadata, TableDefinition, TableError, Value,
    WriteTransaction,
};

use super::schema::{
    CLAIMS, COUNTERS, Counter, DUE, LAST_CHECKPOINT, PRODUCERS, RUNS, SEGMENTS, STREAMS, Segment, read_tables, run,
    runs_after, short_tail,
};
use crate::protocol::{Name, Position, StreamId, Timestamp};
use crate::store::disk::error::DiskError;
use crate::store::disk::format::{CheckpointInfo, Encoding, StoredStream, damaged_index, decode};
use crate::store::disk::segment::Run;

/// The index within a read transaction.
pub struct Lookup(pub(super) ReadTransaction);

impl Lookup {
    pub fn last_checkpoint(&self) -> Result<CheckpointInfo, DiskError> {
        let table = self.0.open_table(LAST_CHECKPOINT)?;
        CheckpointInfo::decode(table.get(())?.ok_or_else(|| damaged_index("it records no checkpoint"))?.value())
    }

    pub fn counter(&self, counter: Counter) -> Result<u64, DiskError> {
        let Some(table) = self.open_if_present(COUNTERS)? else { return Ok(0) };
        Ok(table.get(counter as u8)?.map_or(0, |value| value.value()))
    }

    pub fn stream(&self, name: &Name) -> Result<Option<StoredStream>, DiskError> {
        self.0.open_table(STREAMS)?.get(name.as_str())?.map(|row| self.with_tables(row.value().1)).transpose()
    }

    /// The same, except that the stream may lack its producers and claims, which are costly to read.
    pub fn stream_summary(&self, name: &Name) -> Result<Option<StoredStream>, DiskError> {
        self.0.open_table(STREAMS)?.get(name.as_str())?.map(|row| Ok(decode(row.value().1)?.1)).transpose()
    }

    fn with_tables(&self, value: &[u8]) -> Result<StoredStream, DiskError> {
        let (encoding, (config, mut state)): (_, StoredStream) = decode(value)?;
        if encoding == Encoding::TablesInRows {
            state.replace_tables(read_tables(&self.0.open_table(PRODUCERS)?, &self.0.open_table(CLAIMS)?, config.id)?);
        }
        Ok((config, state))
    }

    /// These too may lack their producers and claims.
    pub fn stream_summaries(
        &self,
        from: Bound<&str>,
        prefix: &str,
        most: usize,
    ) -> Result<Vec<(Name, StoredStream)>, DiskError> {
        let table = self.0.open_table(STREAMS)?;
        let rows = table.range((from, Bound::Unbounded))?.take(most);
        let rows = rows.take_while(|row| row.as_ref().map_or(true, |(name, _)| name.value().starts_with(prefix)));
        rows.map(|row| {
            row.map_err(DiskError::from)
                .and_then(|(name, value)| Ok((Name::stored(name.value()), decode(value.value().1)?.1)))
        })
        .collect()
    }

    pub fn each_stream(
        &self,
        mut visit: impl FnMut(Name, StoredStream) -> Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        self.0.open_table(STREAMS)?.iter()?.try_for_each(|row| {
            let (name, value) = row?;
            visit(Name::stored(name.value()), self.with_tables(value.value().1)?)
        })
    }

    pub fn due(
        &self,
        after: Option<&(Timestamp, Name)>,
        now: Timestamp,
        most: usize,
    ) -> Result<Vec<(Timestamp, Name)>, DiskError> {
        let from = after.map_or(Bound::Unbounded, |(due, name)| Bound::Excluded((due.0, name.as_str())));
        let table = self.0.open_table(DUE)?;
        let rows = table.range((from, Bound::Excluded((now.0.saturating_add(1), ""))))?.take(most);
        rows.map(|row| Ok(row.map(|(key, _)| (Timestamp(key.value().0), Name::stored(key.value().1)))?)).collect()
    }

    /// The first `most` of the runs that hold a part of `range`.
    pub fn runs(&self, id: StreamId, range: Range<Position>, most: usize) -> Result<Vec<Run>, DiskError> {
        let mut runs = Vec::new();
        for row in self.0.open_table(RUNS)?.range(runs_after(id, range.start))?.take(most) {
            let run = row.map(|(key, value)| run(key.value(), value.value()))?;
            if run.range.start >= range.end {
                break;
            }
            runs.push(run);
        }
        Ok(runs)
    }

    /// Says for each candidate whether the index still points to it.
    pub fn live_runs(&self, candidates: impl Iterator<Item = Run>) -> Result<Vec<bool>, DiskError> {
        let table = self.0.open_table(RUNS)?;
        let is_live = |candidate: Run| {
            let key = (candidate.id.0, candidate.range.end);
            Ok(table.get(key)?.is_some_and(|value| run(key, value.value()) == candidate))
        };
        candidates.map(is_live).collect()
    }

    /// Looks at every run, and so is only for a segment that cannot list its own.
    pub fn runs_in(&self, segment: u64) -> Result<Vec<Run>, DiskError> {
        let table = self.0.open_table(RUNS)?;
        let runs = table.iter()?.map(|row| Ok(row.map(|(key, value)| run(key.value(), value.value()))?));
        runs.filter(|run| !run.as_ref().is_ok_and(|run: &Run| run.segment != segment)).collect()
    }

    pub fn short_tail(&self, id: StreamId, shorter_than: u64, most: usize) -> Result<Vec<Run>, DiskError> {
        short_tail(&self.0.open_table(RUNS)?, id, shorter_than, most)
    }

    pub fn segments(&self) -> Result<Vec<Segment>, DiskError> {
        let segment = |number: u64, (size, live): (u64, u64)| Segment { number, size, live };
        self.0
            .open_table(SEGMENTS)?
            .iter()?
            .map(|row| Ok(row.map(|(key, value)| segment(key.value(), value.value()))?))
            .collect()
    }

    pub fn lists_segment(&self, number: u64) -> Result<bool, DiskError> {
        Ok(self.0.open_table(SEGMENTS)?.get(number)?.is_some())
    }

    pub fn row_count(&self) -> Result<u64, DiskError> {
        Ok(self.len(STREAMS)? + self.len(RUNS)? + self.len(DUE)? + self.len(PRODUCERS)? + self.len(CLAIMS)?)
    }

    fn len<K: Key, V: Value>(&self, table: TableDefinition<K, V>) -> Result<u64, DiskError> {
        self.open_if_present(table)?.map_or(Ok(0), |table| Ok(table.len()?))
    }

    /// Copies every table into another database.
    pub(super) fn copy_to(&self, copy: &WriteTransaction) -> Result<(), DiskError> {
        self.copy_table(STREAMS, copy)?;
        self.copy_table(DUE, copy)?;
        self.copy_table(RUNS, copy)?;
        self.copy_table(SEGMENTS, copy)?;
        self.copy_table(LAST_CHECKPOINT, copy)?;
        self.copy_table(PRODUCERS, copy)?;
        self.copy_table(CLAIMS, copy)?;
        self.copy_table(COUNTERS, copy)?;
        if self.0.list_tables()?.count() == copy.list_tables()?.count() {
            Ok(())
        } else {
            Err(damaged_index("it has a table that this release does not know"))
        }
    }

    fn copy_table<K: Key, V: Value>(
        &self,
        table: TableDefinition<K, V>,
        copy: &WriteTransaction,
    ) -> Result<(), DiskError> {
        let Some(rows) = self.open_if_present(table)? else { return Ok(()) };
        let mut copy = copy.open_table(table)?;
        rows.iter()?.try_for_each(|row| {
            let (key, value) = row?;
            Ok(copy.insert(key.value(), value.value()).map(drop)?)
        })
    }

    pub(super) fn open_if_present<K: Key, V: Value>(
        &self,
        table: TableDefinition<K, V>,
    ) -> Result<Option<ReadOnlyTable<K, V>>, DiskError> {
        match self.0.open_table(table) {
            Err(TableError::TableDoesNotExist(_)) => Ok(None),
            opened => Ok(Some(opened?)),
        }
    }
}
