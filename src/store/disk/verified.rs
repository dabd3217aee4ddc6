//! The runs that have passed their checksum lately, and may therefore be sent straight from their files.
//!
//! The first read of a run verifies it, and is answered from the bytes that it read. Later ones get a [`FileRange`],
//! for as long as there is reason to think that the kernel's cache still has those same bytes: the check is recent, the
//! file has not been written to, and the end of the range is in memory. Otherwise the run is read and verified again.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::error::DiskError;
use super::files::{Directory, Handle, Stamp};
use super::format::SEGMENTS;
use super::segment::Run;
use crate::protocol::{Position, StreamId};

/// Everything is forgotten after this long, or when there are this many runs, which hold at least 2 GiB.
const LIFETIME: Duration = Duration::from_secs(60);
const MAX_RUNS: usize = 65_536;
/// How many segments pages may hold open. The server sets descriptors aside for them.
const MAX_OPEN_SEGMENTS: usize = 32;

#[derive(Default)]
pub struct VerifiedRuns(Mutex<Table>);

#[derive(Default)]
struct Table {
    since: Option<Instant>,
    /// Each by its stream and its end, with the state that its file had before it was read.
    runs: BTreeMap<(StreamId, Position), (Run, Stamp)>,
    open: HashMap<u64, Weak<Handle>>,
}

impl Table {
    fn forget_if_old(&mut self) {
        if self.since.is_none_or(|since| since.elapsed() >= LIFETIME) || self.runs.len() >= MAX_RUNS {
            (self.since, self.runs) = (Some(Instant::now()), BTreeMap::new());
        }
    }
}

/// A part of a verified run. It holds its segment open, so no trim, deletion or compaction can take the bytes away.
#[derive(Clone)]
pub struct FileRange {
    file: Arc<Handle>,
    stamp: Stamp,
    run: Run,
    range: Range<Position>,
}

impl VerifiedRuns {
    pub fn add(&self, run: &Run, stamp: Stamp) {
        let mut table = self.0.lock();
        table.forget_if_old();
        table.runs.insert((run.id, run.range.end), (run.clone(), stamp));
    }

    /// The start of `range`, if a verified run holds that. `previous` is the page's last piece, whose file has just
    /// been looked at. Opening a file here hardly blocks, since the kernel has had it open within the last minute.
    pub fn find(
        &self,
        directory: &Directory,
        id: StreamId,
        range: Range<Position>,
        previous: Option<&FileRange>,
    ) -> Option<FileRange> {
        let (run, stamp) = {
            let mut table = self.0.lock();
            table.forget_if_old();
            let (_, found) = table.runs.range((id, range.start + 1)..(id, Position::MAX)).next()?;
            Some(found).filter(|(run, _)| run.range.start <= range.start)?.clone()
        };
        let file = match previous.filter(|previous| previous.run.segment == run.segment && previous.stamp == stamp) {
            Some(previous) => previous.file.clone(),
            // Whatever is wrong with the file, the ordinary read that follows reports it.
            None => self.open(directory, run.segment).filter(|file| file.stamp() == Ok(stamp))?,
        };
        Some(FileRange { file, stamp, range: range.start..range.end.min(run.range.end), run })
    }

    fn open(&self, directory: &Directory, segment: u64) -> Option<Arc<Handle>> {
        let open = &mut self.0.lock().open;
        if let Some(file) = open.get(&segment).and_then(Weak::upgrade) {
            return Some(file);
        }
        open.retain(|_, file| file.strong_count() > 0);
        let file =
            Arc::new((open.len() < MAX_OPEN_SEGMENTS).then(|| directory.open(&SEGMENTS.path(segment), false))?.ok()?);
        open.insert(segment, Arc::downgrade(&file));
        Some(file)
    }

    /// Reads a range after all, and verifies its run again.
    pub fn read(&self, FileRange { file, run, range, .. }: &FileRange) -> Result<Bytes, DiskError> {
        let chunk = run.read_from(file).inspect_err(|_| _ = self.0.lock().runs.remove(&(run.id, run.range.end)))?;
        Ok(chunk.view().bytes(range.start, range.end))
    }
}

impl FileRange {
    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub fn truncate(&mut self, len: u64) {
        self.range.end = self.range.start + len.min(self.len());
    }

    /// Where in the file it starts.
    pub fn offset(&self) -> u64 {
        self.run.data_offset() + (self.range.start - self.run.range.start)
    }

    /// The file to send from, unless the kernel has dropped the range from its cache. Sending it would then block, and
    /// would send bytes from the disk that nobody has verified.
    pub fn descriptor_if_cached(&self) -> Option<BorrowedFd<'_>> {
        self.file.descriptor_if_cached(self.offset() + self.len() - 1)
    }
}
