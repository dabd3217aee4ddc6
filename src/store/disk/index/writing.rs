//! Changing the index, in ways that keep its tables consistent with each other.

use std::collections::BTreeMap;
use std::ops::Range;

use redb::{ReadableTable, Table, WriteTransaction};

use super::schema::{
    CLAIMS, DUE, LAST_CHECKPOINT, PRODUCERS, RUNS, RunKey, RunValue, SEGMENTS, STREAMS, StreamValue, claims_of,
    producers_of, read_tables, run, short_tail,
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

/// The index within a write transaction.
pub struct Update<'a> {
    transaction: &'a WriteTransaction,
    streams: Table<'a, &'static str, StreamValue>,
    due: Table<'a, (u64, &'static str), ()>,
    runs: Table<'a, RunKey, RunValue>,
    segments: Table<'a, u64, (u64, u64)>,
    last_checkpoint: Table<'a, (), &'static [u8]>,
    /// The bytes of each segment that this transaction leaves unused.
    freed: BTreeMap<u64, u64>,
}

impl<'a> Update<'a> {
    pub(super) fn within<T>(
        transaction: &'a WriteTransaction,
        write: impl FnOnce(&mut Self) -> Result<T, DiskError>,
    ) -> Result<T, DiskError> {
        write(&mut Self {
            transaction,
            streams: transaction.open_table(STREAMS)?,
            due: transaction.open_table(DUE)?,
            runs: transaction.open_table(RUNS)?,
            segments: transaction.open_table(SEGMENTS)?,
            last_checkpoint: transaction.open_table(LAST_CHECKPOINT)?,
            freed: BTreeMap::new(),
        })
    }

    pub fn set_last_checkpoint(&mut self, info: CheckpointInfo) -> Result<(), DiskError> {
        Ok(self.last_checkpoint.insert((), &*info.encode()?).map(drop)?)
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
        let old = match stream {
            Some((config, state)) if in_rows => {
                let mut state = state.clone();
                state.replace_tables(Tables::default());
                self.streams.insert(name, (due, &*encode(Encoding::TablesInRows, &(config, state))?))?
            }
            Some(stream) => self.streams.insert(name, (due, &*encode(Encoding::Whole, stream)?))?,
            None => self.streams.remove(name)?,
        };
        let (old_due, old_value) = old.as_ref().map(|old| old.value()).unwrap_or_default();
        let mut had_rows = match old_value.first() == Some(&(Encoding::TablesInRows as u8)) {
            true => Some(decode::<StoredStream>(old_value)?.1.0.id),
            false => None,
        };
        drop(old);
        if old_due != due {
            old_due.map(|old_due| self.due.remove((old_due, name)).map(drop)).transpose()?;
            due.map(|due| self.due.insert((due, name), ()).map(drop)).transpose()?;
        }
        if let Some((config, state)) = stream.filter(|_| in_rows) {
            let no_rows = Tables::default();
            let old_tables =
                if had_rows.take_if(|id| *id == config.id).is_some() { indexed_tables } else { Some(&no_rows) };
            self.update_rows(config.id, old_tables, &state.tables())?;
        }
        had_rows.map_or(Ok(()), |id| self.remove_rows(id))
    }

    fn update_rows(&self, id: StreamId, old: Option<&Tables>, new: &Tables) -> Result<(), DiskError> {
        let (mut producers, mut claims) =
            (self.transaction.open_table(PRODUCERS)?, self.transaction.open_table(CLAIMS)?);
        let old = old.cloned().map_or_else(|| read_tables(&producers, &claims, id), Ok)?;
        for (producer, progress) in changes(&old.producers.0, &new.producers.0) {
            match progress {
                Some(progress) => producers.insert((id.0, &*producer), &*encode(Encoding::Whole, &progress)?)?,
                None => producers.remove((id.0, &*producer))?,
            };
        }
        for (claim, count) in changes(old.claims.counts(), new.claims.counts()) {
            let key = (id.0, claim.range().start, claim.range().end);
            match count {
                Some(count) => claims.insert(key, count)?,
                None => claims.remove(key)?,
            };
        }
        Ok(())
    }

    fn remove_rows(&self, id: StreamId) -> Result<(), DiskError> {
        self.transaction.open_table(PRODUCERS)?.retain_in(producers_of(id), |_, _| false)?;
        Ok(self.transaction.open_table(CLAIMS)?.retain_in(claims_of(id), |_, _| false)?)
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

    /// Subtracts the dropped and replaced runs from their segments, and returns those left with none.
    pub fn unlist_dead_segments(&mut self) -> Result<Vec<u64>, DiskError> {
        let mut dead = Vec::new();
        for (number, freed) in std::mem::take(&mut self.freed) {
            let row = self.segments.get(number)?.map(|row| row.value());
            match row.and_then(|(size, live)| Some((size, live.checked_sub(freed)?))) {
                Some((_, 0)) => dead.extend(self.segments.remove(number)?.map(|_| number)),
                Some(row) => drop(self.segments.insert(number, row)?),
                None => return Err(damaged_index(format!("its account of segment {number} does not add up"))),
            }
        }
        Ok(dead)
    }
}
