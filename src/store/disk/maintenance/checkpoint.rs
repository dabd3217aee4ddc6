//! Writing a checkpoint: every stream that has changed, as of one position in the log.

use std::cell::RefCell;
use std::ops::Range;

use super::compaction::{JOIN_AT_RUNS, SHORT_RUN_BYTES};
use crate::protocol::{Name, Position, StreamId, Tables, Timestamp};
use crate::store::chunk::Chunk;
use crate::store::disk::data_directory::Disk;
use crate::store::disk::error::DiskError;
use crate::store::disk::format::{CheckpointInfo, LogPosition, SEGMENTS, StoredStream, Version};
use crate::store::disk::index::needs_rows;
use crate::store::disk::segment::{Run, SegmentWriter};

/// A stream that finds the list of fragmented streams full is noted again by its next checkpoint.
const MAX_FRAGMENTED: usize = 100_000;

/// What a checkpoint saves of one stream.
pub struct StreamUpdate {
    pub name: Name,
    pub id: StreamId,
    /// None if the stream is gone.
    pub stored: Option<StoredStream>,
    /// Its producers and claims as the index has them, if that is known.
    pub indexed_tables: Option<Tables>,
    pub due: Option<Timestamp>,
    /// The bytes that are new since its last checkpoint.
    pub chunks: Vec<Chunk>,
    /// The positions that nobody can read any more.
    pub unneeded: [Range<Position>; 2],
}

impl Disk {
    /// `early_runs` are in the order of the log, each with the position of its frame.
    pub fn checkpoint(
        &self,
        mut by_id: Vec<&StreamUpdate>,
        early_runs: &[(LogPosition, Run)],
        info: CheckpointInfo,
    ) -> Result<(), DiskError> {
        let _no_backup = self.exclude_backup()?;
        let maintenance = &mut *self.maintenance.lock();
        // In the order of each table's keys. That also puts a deleted stream before its successor.
        by_id.sort_unstable_by_key(|stream| stream.id);
        let mut by_name = by_id.clone();
        by_name.sort_by_key(|stream| &stream.name);

        let in_rows =
            |stream: &StreamUpdate| stream.stored.as_ref().is_some_and(|(_, state)| needs_rows(state, self.layout));
        if by_id.iter().any(|stream| in_rows(stream)) {
            self.require_version(Version::TablesInRows)?;
        }

        let taken_over = RefCell::new(Vec::new());
        let write_chunks = |segments: &mut SegmentWriter| {
            let mut early = self.finish_early_segments(early_runs)?;
            taken_over.replace(early.clone());
            early.sort_unstable_by_key(|run| (run.id, run.range.end));
            by_id.iter().try_for_each(|stream| {
                let mut unwritten = stream.chunks.iter().filter(|chunk| !is_among(&early, stream.id, chunk));
                unwritten.try_for_each(|chunk| segments.push(stream.id, chunk))
            })
        };
        let fragmented = self.replace_runs(maintenance, write_chunks, |index, mut runs| {
            index.add_segments(&taken_over.borrow())?;
            index.add_runs(&taken_over.borrow())?;
            for &stream in &by_name {
                let StreamUpdate { name, stored, due, indexed_tables, .. } = stream;
                index.set_stream(name, stored.as_ref(), *due, in_rows(stream), indexed_tables.as_ref())?;
            }
            index.set_last_checkpoint(info)?;
            let mut fragmented = Vec::new();
            // Stream by stream, so that each of the index's pages is visited once while it is in the cache.
            for stream in &by_id {
                let written = runs.iter().take_while(|run| run.id == stream.id).count();
                index.add_runs(runs.split_off(..written).unwrap_or_default())?;
                stream.unneeded.iter().try_for_each(|range| index.drop_runs(stream.id, range))?;
                if stream.chunks.first().is_some_and(|chunk| chunk.start > 0)
                    && index.short_tail(stream.id, SHORT_RUN_BYTES, JOIN_AT_RUNS)?.len() == JOIN_AT_RUNS
                {
                    fragmented.push(stream.id);
                }
            }
            Ok(fragmented)
        })?;
        let mut pending = self.pending_segments.lock();
        early_runs.iter().for_each(|(_, run)| _ = pending.remove(&run.segment));
        maintenance.may_have_orphans |= taken_over.borrow().len() < early_runs.len();
        let free = MAX_FRAGMENTED.saturating_sub(maintenance.fragmented.len());
        maintenance.fragmented.extend(fragmented.into_iter().take(free));
        Ok(())
    }

    /// Cuts the unused end off each segment of early runs, and returns the runs that the index is to take over. Their
    /// segments must be new to it. They are not after a commit that was reported as failed and yet took effect, and the
    /// bytes are then written again from memory, as they are if a segment has been lost.
    fn finish_early_segments(&self, early_runs: &[(LogPosition, Run)]) -> Result<Vec<Run>, DiskError> {
        let (mut finished, saved) = (Vec::new(), self.last_checkpoint()?.log);
        for runs in early_runs.chunk_by(|(_, one), (_, next)| one.segment == next.segment) {
            let Some((_, last)) = runs.last().filter(|(logged_at, _)| *logged_at >= saved) else { continue };
            match self.directory.open(&SEGMENTS.path(last.segment), true) {
                Err(lost @ DiskError::Damaged { .. }) => tracing::error!("its appends are saved again: {lost}"),
                file => {
                    file?.set_len(u64::from(last.offset + last.size))?;
                    finished.extend(runs.iter().map(|(_, run)| run.clone()));
                }
            }
        }
        Ok(finished)
    }
}

/// Whether one of `runs`, which are sorted by stream and position, holds the start of a chunk.
fn is_among(runs: &[Run], id: StreamId, chunk: &Chunk) -> bool {
    let index = runs.partition_point(|run| (run.id, run.range.end) <= (id, chunk.start));
    runs.get(index).is_some_and(|run| run.id == id && run.range.start <= chunk.start)
}
