//! Compaction: joins a stream's short runs, rewrites segments that are wasteful, and shrinks the index.

use std::collections::{BTreeMap, BTreeSet};

use super::segment::{SegmentReader, SegmentWriter};
use super::survey::{Survey, survey};
use super::tables::Segment;
use super::{Disk, DiskError};
use crate::protocol::StreamId;
use crate::store::chunk::{Chunk, Chunker};

/// A slow stream gains a short run with every checkpoint. They are joined once it ends in this many.
pub const JOIN_AT_RUNS: usize = 16;
pub const SHORT_RUN_BYTES: u64 = 32 << 10;
const MAX_JOINED_RUNS: usize = 1024;
/// A stream that finds this list full is noted again by its next checkpoint.
const MAX_FRAGMENTED: usize = 100_000;
/// Segments below an eighth of their size are merged once there are this many.
const MERGE_AT_SEGMENTS: usize = 16;
/// The index is shrunk once it takes this much for each of its rows, which is several times their size.
const INDEX_BYTES_PER_ROW: u64 = 768;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Writers need the disk, so only segments that are mostly dead are worth rewriting.
    Busy,
    Calm,
    /// Every dead byte counts, in steps that fit in the reserve.
    OutOfSpace,
}

/// What checkpoints and compaction remember between their turns.
#[derive(Default)]
pub struct Chores {
    pub next_segment: u64,
    pub may_have_orphans: bool,
    fragmented: BTreeSet<StreamId>,
    /// The live bytes of each that could not be moved. They stay, so that reading them keeps failing.
    damaged_segments: BTreeMap<u64, u64>,
    /// The index's size after it was last shrunk, and its rows then.
    shrunk_index: Option<(u64, u64)>,
}

impl Chores {
    pub fn note_fragmented(&mut self, streams: Vec<StreamId>) {
        let room = MAX_FRAGMENTED.saturating_sub(self.fragmented.len());
        self.fragmented.extend(streams.into_iter().take(room));
    }
}

impl Disk {
    /// Does a bounded amount of work, and returns whether there was any.
    pub fn compact(&self, effort: Effort) -> Result<bool, DiskError> {
        let _no_backup = self.exclude_backup()?;
        let chores = &mut *self.chores.lock();
        let budget = self.layout.segment_bytes() * if effort == Effort::OutOfSpace { 1 } else { 4 };
        let joined = effort != Effort::OutOfSpace && self.join_runs(chores, budget)?;
        let rewrote = self.rewrite_segments(chores, effort, budget)?;
        Ok(joined || rewrote || (effort == Effort::Calm && self.shrink_index(chores)?))
    }

    fn join_runs(&self, chores: &mut Chores, budget: u64) -> Result<bool, DiskError> {
        let (mut tails, mut bytes) = (Vec::new(), 0);
        while bytes < budget
            && let Some(id) = chores.fragmented.pop_first()
        {
            let mut runs = self.index.read(|index| index.short_tail(id, SHORT_RUN_BYTES, MAX_JOINED_RUNS))?;
            runs.reverse();
            // Each run costs a read however short it is.
            bytes += runs.iter().map(|run| u64::from(run.size).max(512)).sum::<u64>();
            if let (Some(first), Some(last)) = (runs.first(), runs.last()) {
                tails.push((id, first.range.start..last.range.end, runs));
            }
        }
        if tails.is_empty() {
            return Ok(false);
        }
        let write_chunks = |segments: &mut SegmentWriter| {
            let mut reader = SegmentReader::new(&self.directory);
            for (id, _, runs) in &tails {
                match runs.iter().map(|run| reader.read(run)).collect() {
                    Ok(chunks) => join(chunks).iter().try_for_each(|chunk| segments.push(*id, chunk))?,
                    Err(error) => tracing::error!("compaction left a stream's short runs unjoined: {error}"),
                }
            }
            Ok(())
        };
        self.replace_runs(chores, write_chunks, |index, runs| {
            let joined: BTreeSet<StreamId> = runs.iter().map(|run| run.id).collect();
            let mut replaced = tails.iter().filter(|(id, ..)| joined.contains(id));
            replaced.try_for_each(|(id, range, _)| index.drop_runs(*id, range))?;
            index.add_runs(runs)
        })?;
        Ok(true)
    }

    fn rewrite_segments(&self, chores: &mut Chores, effort: Effort, budget: u64) -> Result<bool, DiskError> {
        let victims = self.choose_victims(chores, effort, budget)?;
        if victims.is_empty() {
            return Ok(false);
        }
        let mut damaged = BTreeMap::new();
        let write_chunks = |segments: &mut SegmentWriter| {
            for victim in &victims {
                let Survey { intact, lost, cause } = survey(&self.directory, &self.index, victim)?;
                intact.iter().try_for_each(|(run, chunk)| segments.push(run.id, chunk))?;
                if let Some(cause) = cause {
                    tracing::error!("compaction left unreadable data where it is: {cause}");
                }
                damaged.insert(victim.number, lost.iter().map(|run| u64::from(run.size)).sum());
            }
            Ok(())
        };
        self.replace_runs(chores, write_chunks, |index, runs| index.add_runs(runs))?;
        for (number, lost_bytes) in damaged {
            match lost_bytes {
                0 => chores.damaged_segments.remove(&number),
                _ => chores.damaged_segments.insert(number, lost_bytes),
            };
        }
        Ok(true)
    }

    /// The emptiest first, until their live bytes fill the budget.
    fn choose_victims(&self, chores: &Chores, effort: Effort, budget: u64) -> Result<Vec<Segment>, DiskError> {
        let mut segments = self.index.read(|index| index.segments())?;
        segments.retain(|segment| chores.damaged_segments.get(&segment.number) != Some(&segment.live));
        let is_small = |segment: &Segment| segment.size < self.layout.segment_bytes() / 8;
        let merges = segments.iter().filter(|segment| is_small(segment)).count() >= MERGE_AT_SEGMENTS;
        let tolerated_share = match effort {
            Effort::Busy => 2,
            Effort::Calm => 8,
            Effort::OutOfSpace => u64::MAX,
        };
        segments.retain(|segment| {
            segment.size - segment.live > segment.size / tolerated_share || (merges && is_small(segment))
        });
        segments.sort_by_key(|segment| (segment.live << 16) / segment.size.max(1));

        let mut cost = 0;
        let fits = |segment: &&Segment| {
            let is_first = cost == 0;
            cost += segment.live.max(segment.size / 8);
            is_first || cost <= budget
        };
        segments.truncate(segments.iter().take_while(fits).count());
        segments.sort_by_key(|segment| segment.number);
        Ok(segments)
    }

    fn shrink_index(&self, chores: &mut Chores) -> Result<bool, DiskError> {
        let (bytes, rows) = (self.index.file_bytes()?, self.index.read(|index| index.row_count())?);
        let is_bloated = bytes > self.layout.segment_bytes() / 8 + rows * INDEX_BYTES_PER_ROW;
        // Large records can make it look bloated for good.
        let has_changed = chores.shrunk_index.is_none_or(|(then, rows_then)| bytes > 3 * then || rows < rows_then / 2);
        if is_bloated && has_changed {
            chores.shrunk_index = Some((bytes, rows));
            self.index.shrink()?;
            chores.shrunk_index = Some((self.index.file_bytes()?, rows));
        }
        Ok(is_bloated && has_changed)
    }
}

fn join(chunks: Vec<Chunk>) -> Vec<Chunk> {
    let (mut chunker, mut joined) = (Chunker::default(), Vec::new());
    let mut keep = |chunk| joined.push(chunk);
    chunks.iter().for_each(|chunk| chunker.push_chunk(chunk, &mut keep));
    chunker.seal(&mut keep);
    joined
}
