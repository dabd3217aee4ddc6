//! The index's tables, and the rules that keep them consistent with each other.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use redb::{ReadTransaction, ReadableTable, ReadableTableMetadata, Table, TableDefinition, WriteTransaction};

use super::DiskError;
use super::format::{Progress, Record, decode, encode};
use super::segment::Run;
use crate::protocol::{Name, Position, StreamId, Timestamp};

/// A stream's name, to when it is due and its [`Record`].
const STREAMS: TableDefinition<&str, StreamValue> = TableDefinition::new("streams");
/// When a stream expires or needs a trim, with its name.
const DUE: TableDefinition<(u64, &str), ()> = TableDefinition::new("due");
/// A stream's id and the end of a run, to the run's length and its segment, offset and size there.
const RUNS: TableDefinition<RunKey, RunValue> = TableDefinition::new("runs");
/// A segment's number, to its size and how much of that the runs above use.
const SEGMENTS: TableDefinition<u64, (u64, u64)> = TableDefinition::new("segments");
const PROGRESS: TableDefinition<(), &[u8]> = TableDefinition::new("progress");

type StreamValue = (Option<u64>, &'static [u8]);
type RunKey = (u64, u64);
type RunValue = (u32, u64, u32, u32);

#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub number: u64,
    pub size: u64,
    pub live: u64,
}

fn run((id, end): RunKey, (len, segment, offset, size): RunValue) -> Run {
    Run { id: StreamId(id), range: end.saturating_sub(len.into())..end, segment, offset, size }
}

/// The keys of a stream's runs that end after `position`.
fn runs_after(id: StreamId, position: Position) -> Range<RunKey> {
    (id.0, position + 1)..(id.0, Position::MAX)
}

/// A consistent view of the index.
pub struct Lookup(pub ReadTransaction);

impl Lookup {
    pub fn progress(&self) -> Result<Progress, DiskError> {
        let table = self.0.open_table(PROGRESS)?;
        decode(table.get(())?.ok_or_else(|| DiskError::in_index("it records no checkpoint"))?.value())
    }

    pub fn stream(&self, name: &Name) -> Result<Option<Record>, DiskError> {
        self.0.open_table(STREAMS)?.get(name.as_str())?.map(|row| decode(row.value().1)).transpose()
    }

    pub fn streams(&self, from: Bound<&str>, prefix: &str, most: usize) -> Result<Vec<(Name, Record)>, DiskError> {
        let table = self.0.open_table(STREAMS)?;
        let rows = table.range((from, Bound::Unbounded))?.take(most);
        let rows = rows.take_while(|row| row.as_ref().map_or(true, |(name, _)| name.value().starts_with(prefix)));
        rows.map(|row| {
            row.map_err(DiskError::from)
                .and_then(|(name, value)| Ok((Name::stored(name.value()), decode(value.value().1)?)))
        })
        .collect()
    }

    pub fn each_stream(&self, mut visit: impl FnMut(Name, Record) -> Result<(), DiskError>) -> Result<(), DiskError> {
        self.0.open_table(STREAMS)?.iter()?.try_for_each(|row| {
            let (name, value) = row?;
            visit(Name::stored(name.value()), decode(value.value().1)?)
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
        let rows = table.range((from, Bound::Excluded((now.0 + 1, ""))))?.take(most);
        rows.map(|row| Ok(row.map(|(key, _)| (Timestamp(key.value().0), Name::stored(key.value().1)))?)).collect()
    }

    /// The runs that hold a part of `range`.
    pub fn runs(&self, id: StreamId, range: Range<Position>) -> Result<Vec<Run>, DiskError> {
        let mut runs = Vec::new();
        for row in self.0.open_table(RUNS)?.range(runs_after(id, range.start))? {
            let run = row.map(|(key, value)| run(key.value(), value.value()))?;
            if run.range.start >= range.end {
                break;
            }
            runs.push(run);
        }
        Ok(runs)
    }

    /// Those of a segment's runs that the index still points to.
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

    pub fn row_count(&self) -> Result<u64, DiskError> {
        Ok(self.0.open_table(STREAMS)?.len()? + self.0.open_table(RUNS)?.len()? + self.0.open_table(DUE)?.len()?)
    }
}

/// A stream's last runs, newest first, as far back as they are all short.
fn short_tail(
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

/// The index within a write transaction.
pub struct Update<'a> {
    streams: Table<'a, &'static str, StreamValue>,
    due: Table<'a, (u64, &'static str), ()>,
    runs: Table<'a, RunKey, RunValue>,
    segments: Table<'a, u64, (u64, u64)>,
    progress: Table<'a, (), &'static [u8]>,
    /// The bytes of each segment that this transaction leaves unused.
    freed: BTreeMap<u64, u64>,
}

impl<'a> Update<'a> {
    pub fn within<T>(
        transaction: &'a WriteTransaction,
        write: impl FnOnce(&mut Self) -> Result<T, DiskError>,
    ) -> Result<T, DiskError> {
        write(&mut Self {
            streams: transaction.open_table(STREAMS)?,
            due: transaction.open_table(DUE)?,
            runs: transaction.open_table(RUNS)?,
            segments: transaction.open_table(SEGMENTS)?,
            progress: transaction.open_table(PROGRESS)?,
            freed: BTreeMap::new(),
        })
    }

    pub fn set_progress(&mut self, progress: Progress) -> Result<(), DiskError> {
        Ok(self.progress.insert((), &*encode(&progress)?).map(drop)?)
    }

    /// Stores a stream's record, or removes it.
    pub fn set_stream(
        &mut self,
        name: &Name,
        record: Option<&Record>,
        due: Option<Timestamp>,
    ) -> Result<(), DiskError> {
        let (name, due) = (name.as_str(), due.map(|due| due.0));
        let old = match record {
            Some(record) => self.streams.insert(name, (due, &*encode(record)?))?,
            None => self.streams.remove(name)?,
        };
        let old_due = old.and_then(|old| old.value().0);
        if old_due != due {
            old_due.map(|old_due| self.due.remove((old_due, name)).map(drop)).transpose()?;
            due.map(|due| self.due.insert((due, name), ()).map(drop)).transpose()?;
        }
        Ok(())
    }

    /// Lists the new segments that hold these runs.
    pub fn add_segments(&mut self, runs: &[Run]) -> Result<(), DiskError> {
        for segment in runs.chunk_by(|one, next| one.segment == next.segment) {
            let size = segment.iter().map(|run| u64::from(run.size)).sum();
            self.segments.insert(segment[0].segment, (size, size))?;
        }
        Ok(())
    }

    /// Each replaces any run of its stream that ends where it does.
    pub fn add_runs(&mut self, runs: &[Run]) -> Result<(), DiskError> {
        for run in runs {
            let value = ((run.range.end - run.range.start) as u32, run.segment, run.offset, run.size);
            if let Some(old) = self.runs.insert((run.id.0, run.range.end), value)? {
                *self.freed.entry(old.value().1).or_default() += u64::from(old.value().3);
            }
        }
        Ok(())
    }

    /// Drops the runs that lie wholly within `range`.
    pub fn drop_runs(&mut self, id: StreamId, range: &Range<Position>) -> Result<(), DiskError> {
        if range.is_empty() {
            return Ok(());
        }
        Ok(self.runs.retain_in((id.0, range.start + 1)..=(id.0, range.end), |key, value| {
            let run = run(key, value);
            let stays = run.range.start < range.start;
            if !stays {
                *self.freed.entry(run.segment).or_default() += u64::from(run.size);
            }
            stays
        })?)
    }

    pub fn short_tail(&self, id: StreamId, shorter_than: u64, most: usize) -> Result<Vec<Run>, DiskError> {
        short_tail(&self.runs, id, shorter_than, most)
    }

    /// Books the dropped and replaced runs against their segments, and returns those left with none.
    pub fn unlist_dead_segments(&mut self) -> Result<Vec<u64>, DiskError> {
        let mut dead = Vec::new();
        for (number, freed) in std::mem::take(&mut self.freed) {
            let row = self.segments.get(number)?.map(|row| row.value());
            match row.and_then(|(size, live)| Some((size, live.checked_sub(freed)?))) {
                Some((_, 0)) => dead.extend(self.segments.remove(number)?.map(|_| number)),
                Some(row) => drop(self.segments.insert(number, row)?),
                None => return Err(DiskError::in_index(format!("its account of segment {number} does not add up"))),
            }
        }
        Ok(dead)
    }
}
