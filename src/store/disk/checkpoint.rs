//! Writing a checkpoint, and the way in which it and compaction both change the segments.

use std::collections::BTreeSet;
use std::ops::Range;

use super::compaction::{Chores, JOIN_AT_RUNS, SHORT_RUN_BYTES};
use super::format::{Progress, Record, SEGMENTS};
use super::segment::{Run, SegmentWriter};
use super::tables::Update;
use super::{Disk, DiskError};
use crate::protocol::{Name, Position, StreamId, Timestamp};
use crate::store::chunk::Chunk;

/// Every stream that changed, as of one position in the log.
pub struct Checkpoint {
    pub updates: Vec<StreamUpdate>,
    pub progress: Progress,
}

pub struct StreamUpdate {
    pub name: Name,
    pub id: StreamId,
    /// None if the stream is gone.
    pub record: Option<Record>,
    pub due: Option<Timestamp>,
    pub chunks: Vec<Chunk>,
    pub unneeded: [Range<Position>; 2],
}

impl Disk {
    pub fn checkpoint(&self, checkpoint: &Checkpoint) -> Result<(), DiskError> {
        let _no_backup = self.exclude_backup()?;
        let chores = &mut *self.chores.lock();
        // In the order of each table's keys. That also puts a deleted stream before its successor.
        let mut by_id: Vec<&StreamUpdate> = checkpoint.updates.iter().collect();
        by_id.sort_unstable_by_key(|stream| stream.id);
        let mut by_name = by_id.clone();
        by_name.sort_by_key(|stream| &stream.name);

        let write_chunks = |segments: &mut SegmentWriter| {
            by_id
                .iter()
                .try_for_each(|stream| stream.chunks.iter().try_for_each(|chunk| segments.push(stream.id, chunk)))
        };
        let fragmented = self.replace_runs(chores, write_chunks, |index, mut runs| {
            by_name.iter().try_for_each(|stream| index.set_stream(&stream.name, stream.record.as_ref(), stream.due))?;
            index.set_progress(checkpoint.progress)?;
            let mut fragmented = Vec::new();
            // Stream by stream, so that each of the index's pages is visited once while it is in the cache.
            for stream in &by_id {
                index.add_runs(runs.split_off(..stream.chunks.len()).unwrap_or_default())?;
                stream.unneeded.iter().try_for_each(|range| index.drop_runs(stream.id, range))?;
                if stream.chunks.first().is_some_and(|chunk| chunk.start > 0)
                    && index.short_tail(stream.id, SHORT_RUN_BYTES, JOIN_AT_RUNS)?.len() == JOIN_AT_RUNS
                {
                    fragmented.push(stream.id);
                }
            }
            Ok(fragmented)
        })?;
        chores.note_fragmented(fragmented);
        Ok(())
    }

    /// Writes new segments, commits `update` with their runs, and removes the segments that this leaves dead.
    pub(super) fn replace_runs<T>(
        &self,
        chores: &mut Chores,
        mut write_chunks: impl FnMut(&mut SegmentWriter) -> Result<(), DiskError>,
        mut update: impl FnMut(&mut Update, &[Run]) -> Result<T, DiskError>,
    ) -> Result<T, DiskError> {
        self.reserve.lend_if_full(|| {
            if std::mem::replace(&mut chores.may_have_orphans, true) {
                self.remove_unlisted_segments(chores)?;
            }
            let mut segments =
                SegmentWriter::new(&self.directory, self.layout.segment_bytes(), &mut chores.next_segment);
            write_chunks(&mut segments)?;
            let runs = segments.finish()?;
            let (outcome, dead) = self.index.write(|index| {
                index.add_segments(&runs)?;
                Ok((update(index, &runs)?, index.unlist_dead_segments()?))
            })?;
            // The commit stands whatever follows, so a failure to tidy up must not pass for its failure.
            match self.remove_segments(&dead) {
                Ok(()) => chores.may_have_orphans = false,
                Err(error) => tracing::error!("a dead segment could not be removed yet: {error}"),
            }
            Ok(outcome)
        })
    }

    /// Removes what a crash or a failed commit left behind.
    pub(super) fn remove_unlisted_segments(&self, chores: &mut Chores) -> Result<(), DiskError> {
        self.index.settle()?;
        let listed: BTreeSet<u64> =
            self.index.read(|index| index.segments())?.iter().map(|segment| segment.number).collect();
        let mut present = SEGMENTS.list(&self.directory)?;
        let highest = present.last().max(listed.last());
        chores.next_segment = chores.next_segment.max(highest.map_or(0, |number| number + 1));
        present.retain(|number| !listed.contains(number));
        self.remove_segments(&present)
    }

    fn remove_segments(&self, numbers: &[u64]) -> Result<(), DiskError> {
        if numbers.is_empty() {
            return Ok(());
        }
        // Readers that come after this look in an index that no longer lists the segments.
        drop(self.segments_in_use.write());
        for &number in numbers {
            match self.directory.remove(&SEGMENTS.path(number)) {
                // A lost segment does no more harm once its streams are deleted.
                Ok(()) | Err(DiskError::Damaged { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        self.directory.folder(SEGMENTS.folder)?.sync()
    }
}
