//! Changing the index, in ways that keep its tables consistent with each other.

use std::collections::BTreeMap;
use std::ops::Range;

use redb::{Key, ReadableTable, Table, Value, WriteTransaction};

use super::rows::{Row, RowWriter, decode_rows};
use super::schema::{
    CLAIMS, COUNTERS, ClaimKey, Counter, DUE, LAST_CHECKPOINT, PRODUCERS, ProducerKey, RUNS, RunKey, RunValue,
    SEGMENTS, STREAMS, StreamValue, read_tables, run, short_tail,
};
use crate::protocol::table::changes;
use crate::protocol::{Name, Position, State, StreamId, Tables, Timestamp};
use crate::store::disk::error::DiskError;
use crate::store::disk::format::{CheckpointInfo, Encoding, Layout, StoredStream, damaged_index, decode, encode};
use crate::store::disk::segment::Run;

/// Whether a stream's tables are too large to be rewritten whenever the stream changes.
pub fn needs_rows(state: &State, layout: Layout) -> bool {
    const ENTRY_BYTES: usize = 16;
    let (Tables { producers, claims }, limit) = (state.tables(), layout.inline_table_bytes() as usize);
    let fixed_bytes = ENTRY_BYTES * (producers.count() + claims.distinct());
    fixed_bytes > limit || fixed_bytes + producers.0.keys().map(|id| id.len()).sum::<usize>() > limit
}

type LargeTables<'a> = (Table<'a, ProducerKey, &'static [u8]>, Table<'a, ClaimKey, u64>);

/// The index within a write transaction.
pub struct Update<'a> {
    transaction: &'a WriteTransaction,
    streams: Table<'a, &'static str, StreamValue>,
    due: Table<'a, (u64, &'static str), ()>,
    runs: Table<'a, RunKey, RunValue>,
    segments: Table<'a, u64, (u64, u64)>,
    last_checkpoint: Table<'a, (), &'static [u8]>,
    large_tables: Option<LargeTables<'a>>,
    /// The bytes of each segment that this transaction leaves unused.
    freed: BTreeMap<u64, u64>,
    /// Every change to the tables above must be added here too, or a bucket would miss it.
    rows: &'a mut RowWriter,
}

impl<'a> Update<'a> {
    pub(super) fn within<T>(
        transaction: &'a WriteTransaction,
        rows: &'a mut RowWriter,
        write: impl FnOnce(&mut Self) -> Result<T, DiskError>,
    ) -> Result<T, DiskError> {
        if rows.0.is_some() {
            let (mut counters, key) = (transaction.open_table(COUNTERS)?, Counter::Transactions as u8);
            let count = counters.get(key)?.map_or(0, |count| count.value());
            counters.insert(key, count + 1)?;
        }
        write(&mut Self {
            transaction,
            streams: transaction.open_table(STREAMS)?,
            due: transaction.open_table(DUE)?,
            runs: transaction.open_table(RUNS)?,
            segments: transaction.open_table(SEGMENTS)?,
            last_checkpoint: transaction.open_table(LAST_CHECKPOINT)?,
            large_tables: None,
            freed: BTreeMap::new(),
            rows,
        })
    }

    pub fn set_last_checkpoint(&mut self, info: CheckpointInfo) -> Result<(), DiskError> {
        self.apply(Row::LastCheckpoint(&info.encode()?))
    }

    pub fn set_counter(&mut self, counter: Counter, value: u64) -> Result<(), DiskError> {
        Ok(self.transaction.open_table(COUNTERS)?.insert(counter as u8, value).map(drop)?)
    }

    /// Applies rows that a bucket has kept.
    pub fn apply_rows(&mut self, rows: &[u8]) -> Result<(), DiskError> {
        decode_rows(rows).try_for_each(|row| self.apply(row?))
    }

    fn apply(&mut self, row: Row) -> Result<(), DiskError> {
        self.rows.push(&row);
        match row {
            Row::Stream(name, value) => set(&mut self.streams, name, value),
            Row::Due(key, exists) => set(&mut self.due, key, exists.then_some(())),
            Row::Run(key, value) => set(&mut self.runs, key, value),
            Row::Segment(number, value) => set(&mut self.segments, number, value),
            Row::LastCheckpoint(value) => set(&mut self.last_checkpoint, (), Some(value)),
            Row::Producer(key, value) => set(&mut self.large_tables()?.0, key, value),
            Row::Claim(key, value) => set(&mut self.large_tables()?.1, key, value),
        }
    }

    /// The tables of producers and claims, which are created together.
    fn large_tables(&mut self) -> Result<&mut LargeTables<'a>, DiskError> {
        let tables = match self.large_tables.take() {
            Some(tables) => tables,
            None => (self.transaction.open_table(PRODUCERS)?, self.transaction.open_table(CLAIMS)?),
        };
        Ok(self.large_tables.insert(tables))
    }

    /// Stores a stream, or removes whichever has the name. If its tables go `in_rows`, only the rows that have changed
    /// are written. `indexed_tables` are the tables as they were last stored, which spares reading them back.
    pub fn set_stream(
        &mut self,
        name: &Name,
        stream: Option<&StoredStream>,
        due: Option<Timestamp>,
        in_rows: bool,
        indexed_tables: Option<&Tables>,
    ) -> Result<(), DiskError> {
        let (name, due) = (name.as_str(), due.map(|due| due.0));
        let encoded = match stream {
            Some((config, state)) if in_rows => {
                let mut state = state.clone();
                state.replace_tables(Tables::default());
                Some(encode(Encoding::TablesInRows, &(config, state))?)
            }
            Some(stream) => Some(encode(Encoding::Whole, stream)?),
            None => None,
        };
        let value = encoded.as_deref().map(|encoded| (due, encoded));
        self.rows.push(&Row::Stream(name, value));
        let old = match value {
            Some(value) => self.streams.insert(name, value)?,
            None => self.streams.remove(name)?,
        };
        let (old_due, old_value) = old.as_ref().map(|old| old.value()).unwrap_or_default();
        let mut had_rows = match old_value.first() == Some(&(Encoding::TablesInRows as u8)) {
            true => Some(decode::<StoredStream>(old_value)?.1.0.id),
            false => None,
        };
        drop(old);
        if old_due != due {
            old_due.map(|old_due| self.apply(Row::Due((old_due, name), false))).transpose()?;
            due.map(|due| self.apply(Row::Due((due, name), true))).transpose()?;
        }
        if let Some((config, state)) = stream.filter(|_| in_rows) {
            let no_rows = Tables::default();
            let old_tables =
                if had_rows.take_if(|id| *id == config.id).is_some() { indexed_tables } else { Some(&no_rows) };
            self.update_rows(config.id, old_tables, &state.tables())?;
        }
        had_rows.map_or(Ok(()), |id| self.update_rows(id, None, &Tables::default()))
    }

    fn update_rows(&mut self, id: StreamId, old: Option<&Tables>, new: &Tables) -> Result<(), DiskError> {
        let (producers, claims) = self.large_tables()?;
        let old = old.cloned().map_or_else(|| read_tables(producers, claims, id), Ok)?;
        for (producer, progress) in changes(&old.producers.0, &new.producers.0) {
            let progress = progress.map(|progress| encode(Encoding::Whole, &progress)).transpose()?;
            self.apply(Row::Producer((id.0, &producer), progress.as_deref()))?;
        }
        for (claim, count) in changes(old.claims.counts(), new.claims.counts()) {
            self.apply(Row::Claim((id.0, claim.range().start, claim.range().end), count))?;
        }
        Ok(())
    }

    /// Lists the new segments that hold these runs.
    pub fn add_segments(&mut self, runs: &[Run]) -> Result<(), DiskError> {
        for segment in runs.chunk_by(|one, next| one.segment == next.segment) {
            let size = segment.iter().map(|run| u64::from(run.size)).sum();
            self.apply(Row::Segment(segment[0].segment, Some((size, size))))?;
        }
        Ok(())
    }

    /// Each replaces any run of its stream that ends where it does.
    pub fn add_runs(&mut self, runs: &[Run]) -> Result<(), DiskError> {
        for run in runs {
            let value = ((run.range.end - run.range.start) as u32, run.segment, run.offset, run.size);
            self.rows.push(&Row::Run((run.id.0, run.range.end), Some(value)));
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
                self.rows.push(&Row::Run(key, None));
                *self.freed.entry(run.segment).or_default() += u64::from(run.size);
            }
            stays
        })?)
    }

    pub fn short_tail(&self, id: StreamId, shorter_than: u64, most: usize) -> Result<Vec<Run>, DiskError> {
        short_tail(&self.runs, id, shorter_than, most)
    }

    /// Subtracts the dropped and replaced runs from their segments, and returns those left with none.
    pub fn unlist_dead_segments(&mut self) -> Result<Vec<u64>, DiskError> {
        let mut dead = Vec::new();
        for (number, freed) in std::mem::take(&mut self.freed) {
            let row = self.segments.get(number)?.map(|row| row.value());
            match row.and_then(|(size, live)| Some((size, live.checked_sub(freed)?))) {
                Some((_, 0)) => self.apply(Row::Segment(number, None)).map(|()| dead.push(number))?,
                row @ Some(_) => self.apply(Row::Segment(number, row))?,
                None => return Err(damaged_index(format!("its account of segment {number} does not add up"))),
            }
        }
        Ok(dead)
    }
}

/// Sets a key's value, or removes the key.
fn set<K: Key + 'static, V: Value + 'static>(
    table: &mut Table<K, V>,
    key: K::SelfType<'_>,
    value: Option<V::SelfType<'_>>,
) -> Result<(), DiskError> {
    match value {
        Some(value) => table.insert(key, value)?,
        None => table.remove(key)?,
    };
    Ok(())
}
