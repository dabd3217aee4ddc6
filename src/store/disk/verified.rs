//! The runs that have passed their checksum lately, and may therefore be sent straight from their files.
//!
//! The first read of a run verifies it, and is answered from the bytes that it read. Later ones get a [`FileRange`],
//! for as long as there is reason to think that the kernel's cache still has those same bytes: the check is recent, the
//! file has not been written to, and no part of it has been found missing from that cache. Otherwise the run is read and
//! verified again. One missing part counts against the whole segment, since the kernel then reads ahead from the disk.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::error::DiskError;
use super::files::{Directory, Handle, Stamp};
use super::format::SEGMENTS;
use super::segment::Run;
use crate::protocol::{Position, StreamId};
use crate::store::chunk::Chunk;

const LIFETIME: Duration = Duration::from_secs(60);
/// Everything is forgotten when there are this many runs, which hold at least 2 GiB.
const MAX_RUNS: usize = 65_536;
/// How many segments pages may hold open. The server sets descriptors aside for them.
const MAX_OPEN_SEGMENTS: usize = 32;

#[derive(Default)]
pub struct VerifiedRuns {
    table: Mutex<Table>,
    /// Set while the file system does not say what is in the kernel's cache, as overlayfs does not.
    is_unusable: AtomicBool,
}

#[derive(Default)]
struct Table {
    /// Each by its stream and its end.
    runs: BTreeMap<(StreamId, Position), (Run, Arc<Lease>)>,
    leases: HashMap<u64, Weak<Lease>>,
    open: HashMap<u64, Weak<Handle>>,
}

/// A period in which what has been verified of one segment still holds.
struct Lease {
    stamp: Stamp,
    expires_at: Instant,
    is_revoked: AtomicBool,
}

impl Lease {
    fn holds(&self) -> bool {
        !self.is_revoked.load(SeqCst) && Instant::now() < self.expires_at
    }

    fn revoke(&self) {
        self.is_revoked.store(true, SeqCst);
    }
}

/// A part of a verified run. It holds its segment open, so no trim, deletion or compaction can take the bytes away.
#[derive(Clone)]
pub struct FileRange {
    file: Arc<Handle>,
    lease: Arc<Lease>,
    run: Run,
    range: Range<Position>,
}

impl VerifiedRuns {
    /// Reads and verifies a run, and remembers that if it `is_large`.
    pub fn read_run(&self, file: &Handle, run: &Run, is_large: bool) -> Result<Chunk, DiskError> {
        let place = u64::from(run.offset)..u64::from(run.offset + run.size);
        let mut lease = self.table.lock().leases.get(&run.segment).and_then(Weak::upgrade);
        if !is_large && lease.is_none() {
            return run.read_from(file);
        }
        let (stamp, was_cached) = (file.stamp()?, file.is_cached(place.clone()));
        if let Some(ended) = lease.take_if(|lease| !(was_cached && lease.stamp == stamp && lease.holds())) {
            ended.revoke();
        }
        let chunk = run.read_from(file).inspect_err(|_| lease.iter().for_each(|lease| lease.revoke()))?;
        self.is_unusable.store(!was_cached && !file.is_cached(place), SeqCst);
        if is_large && self.is_usable() {
            let table = &mut *self.table.lock();
            if table.runs.len() >= MAX_RUNS || table.leases.len() >= MAX_RUNS {
                table.runs.values().for_each(|(_, lease)| lease.revoke());
                (table.runs, table.leases) = Default::default();
            }
            let lease = lease.unwrap_or_else(|| {
                let lease = Arc::new(Lease { stamp, expires_at: Instant::now() + LIFETIME, is_revoked: false.into() });
                let replaced = table.leases.insert(run.segment, Arc::downgrade(&lease));
                replaced.as_ref().and_then(Weak::upgrade).inspect(|replaced| replaced.revoke());
                lease
            });
            table.runs.insert((run.id, run.range.end), (run.clone(), lease));
        }
        Ok(chunk)
    }

    pub fn is_usable(&self) -> bool {
        !self.is_unusable.load(SeqCst)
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
        let (run, lease) = {
            let table = self.table.lock();
            let (_, found) = table.runs.range((id, range.start + 1)..(id, Position::MAX)).next()?;
            Some(found).filter(|(run, lease)| run.range.start <= range.start && lease.holds())?.clone()
        };
        let file = match previous.filter(|previous| Arc::ptr_eq(&previous.lease, &lease)) {
            Some(previous) => previous.file.clone(),
            // Whatever is wrong with the file, the ordinary read that follows reports it.
            None => {
                let start = u64::from(run.offset)..run.data_offset();
                let file = self.open(directory, run.segment)?;
                is_unchanged(&file, &lease, start).then_some(file)?
            }
        };
        Some(FileRange { file, lease, range: range.start..range.end.min(run.range.end), run })
    }

    fn open(&self, directory: &Directory, segment: u64) -> Option<Arc<Handle>> {
        let open = &mut self.table.lock().open;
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
        Ok(self.read_run(file, run, false)?.view().bytes(range.start, range.end))
    }
}

/// Whether the bytes at `place` are still those that were verified. If they may not be, this ends the lease.
fn is_unchanged(file: &Handle, lease: &Lease, place: Range<u64>) -> bool {
    if !(lease.holds() && file.stamp() == Ok(lease.stamp) && file.is_cached(place)) {
        lease.revoke();
    }
    !lease.is_revoked.load(SeqCst)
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

    /// The file to send `unsent` from, which are offsets in it. There is none if those bytes must be verified again.
    pub fn descriptor_for(&self, unsent: Range<u64>) -> Option<BorrowedFd<'_>> {
        self.file.descriptor().filter(|_| is_unchanged(&self.file, &self.lease, unsent))
    }
}
