//! Writing a checkpoint: every stream that has changed, as of one position in the log.

use std::ops::Range;

use super::compaction::{JOIN_AT_RUNS, SHORT_RUN_BYTES};
use crate::protocol::{Name, Position, StreamId, Tables, Timestamp};
use crate::store::chunk::Chunk;
use crate::store::disk::data_directory::{Disk, MaintenanceState};
use crate::store::disk::error::DiskError;
use crate::store::disk::format::{CheckpointInfo, Format, StoredStream, Version};
use crate::store::disk::index::needs_rows;
use crate::store::disk::segment::SegmentWriter;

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
    pub fn checkpoint(&self, mut by_id: Vec<&StreamUpdate>, info: CheckpointInfo) -> Result<(), DiskError> {
        let _no_backup = self.exclude_backup()?;
        let maintenance = &mut *self.maintenance.lock();
        // In the order of each table's keys. That also puts a deleted stream before its successor.
        by_id.sort_unstable_by_key(|stream| stream.id);
        let mut by_name = by_id.clone();
        by_name.sort_by_key(|stream| &stream.name);

        let in_rows =
            |stream: &StreamUpdate| stream.stored.as_ref().is_some_and(|(_, state)| needs_rows(state, self.layout));
        if by_id.iter().any(|stream| in_rows(stream)) {
            self.allow_rows(maintenance)?;
        }

        let write_chunks = |segments: &mut SegmentWriter| {
            by_id
                .iter()
                .try_for_each(|stream| stream.chunks.iter().try_for_each(|chunk| segments.push(stream.id, chunk)))
        };
        let fragmented = self.replace_runs(maintenance, write_chunks, |index, mut runs| {
            for &stream in &by_name {
                let StreamUpdate { name, stored, due, indexed_tables, .. } = stream;
                index.set_stream(name, stored.as_ref(), *due, in_rows(stream), indexed_tables.as_ref())?;
            }
            index.set_last_checkpoint(info)?;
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
        let free = MAX_FRAGMENTED.saturating_sub(maintenance.fragmented.len());
        maintenance.fragmented.extend(fragmented.into_iter().take(free));
        Ok(())
    }

    /// The format file says so before the index first has rows of producers or claims, so that an earlier release
    /// refuses the directory by its number, and never takes the rows for damage.
    fn allow_rows(&self, maintenance: &mut MaintenanceState) -> Result<(), DiskError> {
        if maintenance.version < Version::TablesInRows {
            let format = Format { version: Version::TablesInRows, layout: self.layout };
            self.reserve.lend_if_full(|| format.upgrade(&self.directory))?;
            maintenance.version = format.version;
            tracing::info!("the data directory now has format 2, since a stream has many producers or forks");
        }
        Ok(())
    }
}
