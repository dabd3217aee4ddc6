//! Compaction: joins a stream's short runs, rewrites segments that are wasteful, and shrinks the index.

use std::collections::{BTreeMap, BTreeSet};

use crate::protocol::StreamId;
use crate::store::chunk::{Chunk, Chunker};
use crate::store::disk::data_directory::{Disk, MaintenanceState};
use crate::store::disk::error::DiskError;
use crate::store::disk::format::SEGMENTS;
use crate::store::disk::index::Segment;
use crate::store::disk::segment::{Run, SegmentReader, SegmentWriter};
use crate::store::disk::segment_scan::{SegmentScan, scan_segment};

/// A slow stream gains a short run with every checkpoint. They are joined once it ends in this many.
pub const JOIN_AT_RUNS: usize = 16;
pub const SHORT_RUN_BYTES: u64 = 32 << 10;
const MAX_JOINED_RUNS: usize = 1024;
/// Segments below an eighth of their size are merged once there are this many.
const MERGE_AT_SEGMENTS: usize = 16;
/// Downloads for compaction take the space of this many full segments, which is enough for one merge.
const WANTED_SEGMENTS: u64 = 2;
/// The index is shrunk once it takes this much for each of its rows, which is several times their size.
const INDEX_BYTES_PER_ROW: u64 = 768;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Writers need the disk, so only segments that are mostly dead are worth rewriting.
    Busy,
    /// Writers leave the disk some time to spare.
    Idle,
    /// Every dead byte counts, in steps that fit in the reserve.
    OutOfSpace,
}

impl Disk {
    /// Does a bounded amount of work, and returns whether there was any.
    pub fn compact(&self, effort: Effort) -> Result<bool, DiskError> {
        let _no_backup = self.exclude_backup()?;
        let maintenance = &mut *self.maintenance.lock();
        let budget = self.layout.segment_bytes() * if effort == Effort::OutOfSpace { 1 } else { 4 };
        let joined = effort != Effort::OutOfSpace && self.join_runs(maintenance, budget)?;
        let rewrote = self.rewrite_segments(maintenance, effort, budget)?;
        Ok(joined || rewrote || (effort == Effort::Idle && self.shrink_index(maintenance)?))
    }

    fn join_runs(&self, maintenance: &mut MaintenanceState, budget: u64) -> Result<bool, DiskError> {
        let (mut tails, mut bytes) = (Vec::new(), 0);
        let may_be_evicted = self.has_bucket() && !maintenance.fragmented.is_empty();
        let on_disk = may_be_evicted.then(|| SEGMENTS.list(&self.directory)).transpose()?;
        let is_evicted =
            |run: &Run| on_disk.as_ref().is_some_and(|on_disk| on_disk.binary_search(&run.segment).is_err());
        while bytes < budget
            && let Some(id) = maintenance.fragmented.pop_first()
        {
            let short_tail = |most| self.index.read(|index| index.short_tail(id, SHORT_RUN_BYTES, most));
            // Evicted runs stay short, so their stream is noted again by each of its checkpoints.
            if on_disk.is_some() && short_tail(JOIN_AT_RUNS)?.iter().any(is_evicted) {
                continue;
            }
            let mut runs = short_tail(MAX_JOINED_RUNS)?;
            runs.truncate(runs.iter().position(is_evicted).unwrap_or(runs.len()));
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
        self.replace_runs(maintenance, write_chunks, |index, runs| {
            let joined: BTreeSet<StreamId> = runs.iter().map(|run| run.id).collect();
            let mut replaced = tails.iter().filter(|(id, ..)| joined.contains(id));
            replaced.try_for_each(|(id, range, _)| index.drop_runs(*id, range))?;
            index.add_runs(runs)
        })?;
        Ok(true)
    }

    fn rewrite_segments(
        &self,
        maintenance: &mut MaintenanceState,
        effort: Effort,
        budget: u64,
    ) -> Result<bool, DiskError> {
        let victims = self.choose_victims(maintenance, effort, budget)?;
        if victims.is_empty() {
            return Ok(false);
        }
        let mut damaged = BTreeMap::new();
        let write_chunks = |segments: &mut SegmentWriter| {
            for victim in &victims {
                let SegmentScan { intact, lost, cause } = scan_segment(&self.directory, &self.index, victim)?;
                intact.iter().try_for_each(|(run, chunk)| segments.push(run.id, chunk))?;
                if let Some(cause) = cause {
                    tracing::error!("compaction left unreadable data where it is: {cause}");
                }
                damaged.insert(victim.number, lost.iter().map(|run| u64::from(run.size)).sum());
            }
            Ok(())
        };
        self.replace_runs(maintenance, write_chunks, |index, runs| index.add_runs(runs))?;
        for (number, lost_bytes) in damaged {
            match lost_bytes {
                0 => maintenance.damaged_segments.remove(&number),
                _ => maintenance.damaged_segments.insert(number, lost_bytes),
            };
        }
        Ok(true)
    }

    /// Only segments on the disk are rewritten, so that a slow bucket never holds up a checkpoint. The bucket's tasks
    /// are told which to download for the next time.
    fn choose_victims(
        &self,
        maintenance: &MaintenanceState,
        effort: Effort,
        budget: u64,
    ) -> Result<Vec<Segment>, DiskError> {
        let (mut segments, evicted) = self.segments_with_evicted()?;
        segments.retain(|segment| maintenance.damaged_segments.get(&segment.number) != Some(&segment.live));
        let purge_below = self.tiering.lock().as_ref().map(|tiering| tiering.purge_below);
        if let Some(purge_below) = purge_below {
            // Moving a segment out of the bucket and back costs more than keeping a few dead bytes there.
            let wanted = self.rank_victims(segments.clone(), Effort::Busy, purge_below);
            let is_purged = !wanted.iter().any(|segment| is_to_purge(segment, purge_below));
            let wanted = take_within(wanted, WANTED_SEGMENTS * self.layout.segment_bytes(), |segment| segment.size);
            if let Some(tiering) = &mut *self.tiering.lock() {
                tiering.wanted = if effort == Effort::OutOfSpace { Vec::new() } else { wanted };
                if is_purged && tiering.purge_below == purge_below {
                    tiering.purge_below = 0;
                }
            }
            segments.retain(|segment| !evicted.contains(&segment.number));
        }
        let ranked = self.rank_victims(segments, effort, purge_below.unwrap_or(0));
        let mut victims = take_within(ranked, budget, |segment| segment.live.max(segment.size / 8));
        victims.sort_by_key(|segment| segment.number);
        Ok(victims)
    }

    /// The segments that are worth rewriting, the emptiest first.
    fn rank_victims(&self, mut segments: Vec<Segment>, effort: Effort, purge_below: u64) -> Vec<Segment> {
        let is_small = |segment: &Segment| segment.size < self.layout.segment_bytes() / 8;
        let merges = segments.iter().filter(|segment| is_small(segment)).count() >= MERGE_AT_SEGMENTS;
        let tolerated_share = match effort {
            Effort::Busy => 2,
            Effort::Idle => 8,
            Effort::OutOfSpace => u64::MAX,
        };
        segments.retain(|segment| {
            let is_wasteful = segment.size - segment.live > segment.size / tolerated_share;
            is_wasteful || (merges && is_small(segment)) || is_to_purge(segment, purge_below)
        });
        segments.sort_by_key(|segment| (segment.live << 16) / segment.size.max(1));
        segments
    }

    fn shrink_index(&self, maintenance: &mut MaintenanceState) -> Result<bool, DiskError> {
        let (bytes, rows) = (self.index.file_bytes()?, self.index.read(|index| index.row_count())?);
        let is_bloated = bytes > self.layout.segment_bytes() / 8 + rows * INDEX_BYTES_PER_ROW;
        // Large rows can make it look bloated for good.
        let has_changed =
            maintenance.shrunk_index.is_none_or(|(then, rows_then)| bytes > 3 * then || rows < rows_then / 2);
        if is_bloated && has_changed {
            maintenance.shrunk_index = Some((bytes, rows));
            self.reserve.lend_if_full(|| self.index.shrink(&self.directory))?;
            maintenance.shrunk_index = Some((self.index.file_bytes()?, rows));
        }
        Ok(is_bloated && has_changed)
    }
}

fn is_to_purge(segment: &Segment, purge_below: u64) -> bool {
    segment.number < purge_below && segment.live < segment.size
}

/// The first segment, and those after it that fit in the budget too.
fn take_within(segments: Vec<Segment>, budget: u64, cost_of: impl Fn(&Segment) -> u64) -> Vec<Segment> {
    let mut cost = 0;
    let fits = |segment: &Segment| {
        let is_first = cost == 0;
        cost += cost_of(segment);
        is_first || cost <= budget
    };
    segments.into_iter().take_while(fits).collect()
}

fn join(chunks: Vec<Chunk>) -> Vec<Chunk> {
    let (mut chunker, mut joined) = (Chunker::default(), Vec::new());
    let mut keep = |chunk| joined.push(chunk);
    chunks.iter().for_each(|chunk| chunker.push_chunk(chunk, &mut keep));
    chunker.seal(&mut keep);
    joined
}
