//! Segments that are only in the bucket: evicting them, finding runs in them, and taking them back.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use crate::protocol::Position;
use crate::store::disk::data_directory::{Disk, Tiering};
use crate::store::disk::error::DiskError;
use crate::store::disk::format::{SEGMENTS, UNFINISHED_SEGMENT_FILE};
use crate::store::disk::index::Segment;
use crate::store::disk::segment::Run;

/// The most that one read takes from the bucket. Its runs are fetched at the same time.
const MAX_READ_BYTES: u64 = 4 << 20;
const MAX_READ_RUNS: usize = 64;
/// A shorter read goes on up to this size, as far as that takes no further request.
const READ_AHEAD_BYTES: u64 = 1 << 20;

impl Disk {
    /// The runs to fetch for a range, whose `first` run the disk has failed to give with this `error`.
    pub(in crate::store::disk) fn plan_bucket_read(
        &self,
        first: &Run,
        range: Range<Position>,
        error: &DiskError,
    ) -> Result<Vec<Run>, DiskError> {
        if self.is_on_disk(first.segment) {
            tracing::error!("a run is read from the bucket instead, since {error}");
        }
        let end = range.end.clamp(range.start + READ_AHEAD_BYTES, range.start + MAX_READ_BYTES);
        let mut runs = self.index.read(|index| index.runs(first.id, range.start..end, MAX_READ_RUNS))?;
        let goes_on = |[last, next]: &[Run; 2]| match next.range.start < range.end {
            true => next.segment == last.segment || !self.is_on_disk(next.segment),
            false => (next.segment, next.offset) == (last.segment, last.offset + last.size),
        };
        runs.truncate(1 + runs.array_windows().take_while(|pair| goes_on(pair)).count());
        Ok(runs)
    }

    pub fn is_on_disk(&self, segment: u64) -> bool {
        self.directory.open(&SEGMENTS.path(segment), false).is_ok()
    }

    /// Whether the index still says that a run is where it was.
    pub fn is_live(&self, run: &Run) -> Result<bool, DiskError> {
        Ok(self.index.read(|index| index.live_runs([run.clone()].into_iter()))? == [true])
    }

    /// Removes the oldest of the segments that are `safe` in the bucket, until those on the disk fit in `budget`.
    pub fn evict_segments(&self, budget: u64, safe: &BTreeSet<u64>) -> Result<(), DiskError> {
        let (_no_backup, _no_compaction) = (self.exclude_backup()?, self.maintenance.lock());
        let ((mut segments, evicted), wanted) = (self.segments_with_evicted()?, self.wanted_segments());
        segments.retain(|segment| !evicted.contains(&segment.number));
        let mut excess = segments.iter().map(|segment| segment.size).sum::<u64>().saturating_sub(budget);
        segments
            .retain(|segment| safe.contains(&segment.number) && !wanted.iter().any(|it| it.number == segment.number));
        let mut victims = Vec::new();
        for segment in &segments {
            if excess > 0 {
                excess = excess.saturating_sub(segment.size);
                victims.push(segment.number);
            }
        }
        self.remove_segments(&victims)
    }

    /// Puts a segment from the bucket on the disk, unless it has died meanwhile. One call may run at a time.
    pub fn install_segment(&self, number: u64, contents: &[u8]) -> Result<(), DiskError> {
        let _no_compaction = self.maintenance.lock();
        if self.lists_segment(number)? {
            // Space that is lent to a checkpoint must not be taken from it.
            let _not_lent = self.reserve.file.lock();
            if let Err(error) = self.directory.replace(&SEGMENTS.path(number), UNFINISHED_SEGMENT_FILE, contents) {
                return self.remove_unfinished_segment().and(Err(error));
            }
        }
        self.with_tiering(|tiering| tiering.needs_compaction = true);
        Ok(())
    }

    pub(super) fn remove_unfinished_segment(&self) -> Result<(), DiskError> {
        match self.directory.remove(UNFINISHED_SEGMENT_FILE) {
            Err(DiskError::Damaged { .. }) => Ok(()),
            removed => removed,
        }
    }

    /// Has compaction pass over a segment that the bucket has lost, for as long as its live bytes stay the same.
    pub fn give_up_on_segment(&self, segment: Segment) {
        self.maintenance.lock().damaged_segments.insert(segment.number, segment.live);
        self.with_tiering(|tiering| {
            tiering.wanted.retain(|wanted| wanted.number != segment.number);
            tiering.needs_compaction = true;
        });
    }
}

/// These do not block.
impl Disk {
    /// The segments that compaction is to rewrite next. Some may be on the disk already.
    pub fn wanted_segments(&self) -> Vec<Segment> {
        self.with_tiering(|tiering| tiering.wanted.clone())
    }

    pub fn take_needs_compaction(&self) -> bool {
        self.with_tiering(|tiering| std::mem::take(&mut tiering.needs_compaction))
    }

    /// Has compaction rewrite every segment that has dead bytes now.
    pub fn begin_purge(&self) {
        let below = self.next_segment.load(Relaxed);
        self.with_tiering(|tiering| (tiering.purge_below, tiering.needs_compaction) = (below, true));
    }

    pub fn is_purging(&self) -> bool {
        self.with_tiering(|tiering| tiering.purge_below > 0)
    }

    fn with_tiering<T: Default>(&self, work: impl FnOnce(&mut Tiering) -> T) -> T {
        self.tiering.lock().as_mut().map(work).unwrap_or_default()
    }
}
