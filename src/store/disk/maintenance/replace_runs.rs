//! The one way in which checkpoints and compaction change the segments.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use crate::store::disk::data_directory::{Disk, MaintenanceState};
use crate::store::disk::error::DiskError;
use crate::store::disk::format::SEGMENTS;
use crate::store::disk::index::Update;
use crate::store::disk::segment::{Run, SegmentWriter};

impl Disk {
    /// Writes new segments, commits `update` with their runs, and removes the segments that this leaves dead.
    pub(super) fn replace_runs<T>(
        &self,
        maintenance: &mut MaintenanceState,
        mut write_chunks: impl FnMut(&mut SegmentWriter) -> Result<(), DiskError>,
        mut update: impl FnMut(&mut Update, &[Run]) -> Result<T, DiskError>,
    ) -> Result<T, DiskError> {
        self.reserve.lend_if_full(|| {
            if std::mem::replace(&mut maintenance.may_have_orphans, true) {
                self.remove_unlisted_segments()?;
            }
            let mut segments = SegmentWriter::new(&self.directory, self.layout.segment_bytes(), &self.next_segment);
            write_chunks(&mut segments)?;
            let runs = segments.finish()?;
            let (outcome, dead) = self.index.write(|index| {
                index.add_segments(&runs)?;
                Ok((update(index, &runs)?, index.unlist_dead_segments()?))
            })?;
            // The commit stands whatever follows, so a failure to tidy up must not pass for its failure.
            match self.remove_segments(&dead) {
                Ok(()) => maintenance.may_have_orphans = false,
                Err(error) => tracing::error!("a dead segment could not be removed yet: {error}"),
            }
            Ok(outcome)
        })
    }

    /// Removes what a crash or a failed commit left behind.
    pub(in crate::store::disk) fn remove_unlisted_segments(&self) -> Result<(), DiskError> {
        self.index.settle()?;
        let listed: BTreeSet<u64> =
            self.index.read(|index| index.segments())?.iter().map(|segment| segment.number).collect();
        let mut present = SEGMENTS.list(&self.directory)?;
        let highest = present.last().max(listed.last());
        self.next_segment.fetch_max(highest.map_or(0, |number| number + 1), Relaxed);
        // A spare is pending from before its file exists, so none that has been seen is missed here.
        let pending = self.pending_segments.lock().clone();
        present.retain(|number| !listed.contains(number) && !pending.contains(number));
        self.remove_segments(&present)
    }

    pub(in crate::store::disk) fn remove_segments(&self, numbers: &[u64]) -> Result<(), DiskError> {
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
