//! An open data directory, and the reads and writes that requests make of it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Range};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::error::DiskError;
use super::files::{Directory, Lock, Pool};
use super::format::{
    CheckpointInfo, Format, Layout, MAINTENANCE_LOCK_FILE, RESERVE_FILE, SEGMENTS, StoredStream, Version,
};
use super::index::{Counter, Index, Segment};
use super::reserve::Reserve;
use super::segment::{Run, SegmentReader};
use super::verified::{FileRange, VerifiedRuns};
use super::wal::Log;
use crate::protocol::{Moment, Name, Position, StreamId, Timestamp};
use crate::store::chunk::Chunk;
use crate::store::usage::StoredBytes;

/// How much one cold read takes from the disk, unless less is wanted.
const READ_AHEAD_BYTES: u64 = 512 << 10;
const LOCK_PAUSE: Duration = Duration::from_millis(2);
const LOCK_ATTEMPTS: u32 = 30_000;

/// A row of the index's table of due times.
pub type Due = (Timestamp, Name);

pub struct Disk {
    pub(super) directory: Arc<Directory>,
    pub(super) layout: Layout,
    pub(super) log: Log,
    pub(super) index: Index,
    pub(super) reserve: Reserve,
    /// What the format file says.
    pub(super) version: Mutex<Version>,
    /// A running server never uses a number twice, even after a failure.
    pub(super) next_segment: AtomicU64,
    /// The segments that the index does not list yet, although they are spare or hold early runs.
    pub(super) pending_segments: Mutex<BTreeSet<u64>>,
    /// `None` unless the directory has a bucket.
    pub(super) tiering: Mutex<Option<Tiering>>,
    pub(super) verified: VerifiedRuns,
    pub(super) waiting_loads: Mutex<Vec<WaitingLoad>>,
    pub(super) maintenance: Mutex<MaintenanceState>,
    /// Readers share this from looking a chunk up until they have read it. Removing segments excludes them.
    pub(super) segments_in_use: RwLock<()>,
    /// These bound the jobs in each thread pool.
    pub(super) permits: [Arc<Semaphore>; Pool::COUNT],
    pub(super) was_closed: bool,
    pub(super) _lock: Arc<Lock>,
}

/// A request for a stream, which has yet to be handed to a thread.
pub(super) struct WaitingLoad {
    pub name: Name,
    pub answer: oneshot::Sender<Result<Option<StoredStream>, DiskError>>,
    /// The pool's permits bound these too.
    pub _permit: Option<OwnedSemaphorePermit>,
}

/// What checkpoints and compaction remember between calls.
#[derive(Default)]
pub struct MaintenanceState {
    pub may_have_orphans: bool,
    /// The streams that end in many short runs, which compaction is to join.
    pub fragmented: BTreeSet<StreamId>,
    /// For each damaged segment, how many live bytes could not be moved. Those stay in the index, so that reading them
    /// keeps reporting the damage.
    pub damaged_segments: BTreeMap<u64, u64>,
    /// The index's size after it was last shrunk, and its rows then.
    pub shrunk_index: Option<(u64, u64)>,
}

/// What compaction and the bucket's tasks tell each other about segments that may be only in the bucket.
#[derive(Default)]
pub struct Tiering {
    /// The segments that compaction is to rewrite next. They are downloaded if need be, and are not evicted.
    pub wanted: Vec<Segment>,
    /// Whether compaction has reason to look again, although there has been no checkpoint.
    pub needs_compaction: bool,
    /// During a purge, the segments below this number are rewritten if they have any dead bytes.
    pub purge_below: u64,
}

/// Where the start of a range has been saved.
pub enum Saved {
    /// There are no chunks if it was never saved or is gone.
    OnDisk(Vec<Chunk>),
    /// The first of these runs holds it, and cannot be read from the disk.
    InBucket(Vec<Run>),
}

/// Waits up to a minute for a server's checkpoint, or a backup, to release the lock.
pub fn wait_for_maintenance_lock(directory: &Directory) -> Result<Lock, DiskError> {
    for _ in 0..LOCK_ATTEMPTS {
        match directory.lock(MAINTENANCE_LOCK_FILE)? {
            Some(lock) => return Ok(lock),
            None => std::thread::sleep(LOCK_PAUSE),
        }
    }
    Err(DiskError::BackupRunning)
}

impl Disk {
    /// Runs blocking work away from the async workers.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        pool: Pool,
        work: impl FnOnce(&Self) -> Result<T, DiskError> + Send + 'static,
    ) -> Result<T, DiskError> {
        let permit = self.permits[pool as usize].clone().acquire_owned().await;
        let disk = self.clone();
        self.directory.run(pool, move || (work(&disk), permit).0).await
    }

    /// Whether the server's last stop saved everything, the times of reads included.
    pub fn was_closed(&self) -> bool {
        self.was_closed
    }

    pub fn last_checkpoint(&self) -> Result<CheckpointInfo, DiskError> {
        self.index.read(|index| index.last_checkpoint())
    }

    /// The id of the last restore that may have lost appends, or zero.
    pub fn last_restore(&self) -> Result<StreamId, DiskError> {
        self.index.read(|index| index.counter(Counter::LastRestore)).map(StreamId)
    }

    pub fn has_bucket(&self) -> bool {
        self.tiering.lock().is_some()
    }

    pub fn load(&self, name: &Name) -> Result<Option<StoredStream>, DiskError> {
        self.index.read(|index| index.stream(name))
    }

    /// The streams may lack their producers and claims.
    pub fn list(&self, from: &Bound<Name>, prefix: &str, most: usize) -> Result<Vec<(Name, StoredStream)>, DiskError> {
        self.index.read(|index| index.stream_summaries(from.as_ref().map(Name::as_str), prefix, most))
    }

    /// The streams that were due by `now` when they were last saved, in order, following `after`.
    pub fn due(&self, after: Option<&Due>, now: Timestamp, most: usize) -> Result<Vec<Due>, DiskError> {
        self.index.read(|index| index.due(after, now, most))
    }

    /// Checks the next `most` due times after `after`. Returns the streams that are really due earlier, because a clock
    /// that was ahead set their time, and where to go on, unless that was all.
    pub fn due_too_late(
        &self,
        after: &Due,
        moment: Moment,
        most: usize,
    ) -> Result<(Vec<Name>, Option<Due>), DiskError> {
        self.index.read(|index| {
            let (rows, mut names) = (index.due(Some(after), Timestamp(u64::MAX), most)?, Vec::new());
            for (stored_due, name) in &rows {
                let due = index.stream_summary(name)?.and_then(|(config, state)| state.due(&config, moment));
                names.extend(due.filter(|due| due < stored_due).map(|_| name.clone()));
            }
            Ok((names, rows.last().filter(|_| rows.len() == most).cloned()))
        })
    }

    /// The saved chunks that hold the start of a range, or else where in the bucket they are.
    pub fn read(&self, id: StreamId, range: Range<Position>) -> Result<Saved, DiskError> {
        let _in_use = self.segments_in_use.read();
        let wanted = range.start..range.end.min(range.start + READ_AHEAD_BYTES);
        let runs = self.index.read(|index| index.runs(id, wanted.clone(), usize::MAX))?;
        let mut segments = SegmentReader::new(&self.directory);
        let is_large = |run: &Run| u64::from(run.size) >= self.layout.large_bytes();
        let mut chunks = Vec::with_capacity(runs.len());
        for run in &runs {
            match segments.file(run.segment).and_then(|file| self.verified.read_run(file, run, is_large(run))) {
                Ok(chunk) => chunks.push(chunk),
                Err(error) if !self.has_bucket() => return Err(error),
                Err(_) if !chunks.is_empty() => break,
                Err(error) => return self.plan_bucket_read(run, range, &error).map(Saved::InBucket),
            }
        }
        Ok(Saved::OnDisk(chunks))
    }

    /// The start of a range as a part of a file, if it has been verified lately. This does not block.
    pub fn file_range(&self, id: StreamId, range: Range<Position>, previous: Option<&FileRange>) -> Option<FileRange> {
        self.verified.find(&self.directory, id, range, previous)
    }

    pub fn gives_file_ranges(&self) -> bool {
        self.verified.is_usable()
    }

    pub fn read_file_range(&self, range: &FileRange) -> Result<Bytes, DiskError> {
        self.verified.read(range)
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    pub fn stored_bytes(&self) -> Result<StoredBytes, DiskError> {
        let (listed, evicted) = self.segments_with_evicted()?;
        let on_disk = listed.iter().filter(|segment| !evicted.contains(&segment.number));
        Ok(StoredBytes {
            log: self.log.bytes() + self.directory.open(RESERVE_FILE, false)?.len()?,
            segments: on_disk.map(|segment| segment.size).sum(),
            index: self.index.file_bytes()?,
        })
    }

    /// The segments that the index lists, and the numbers of those that are only in the bucket.
    pub(super) fn segments_with_evicted(&self) -> Result<(Vec<Segment>, BTreeSet<u64>), DiskError> {
        let (listed, mut evicted) = (self.index.read(|index| index.segments())?, BTreeSet::new());
        if self.has_bucket() {
            let on_disk = SEGMENTS.list(&self.directory)?;
            let numbers = listed.iter().map(|segment| segment.number);
            evicted.extend(numbers.filter(|number| on_disk.binary_search(number).is_err()));
        }
        Ok((listed, evicted))
    }

    /// The format file must say so before anything of a version is stored. An earlier release then refuses the directory
    /// by its number, and never takes what it finds for damage.
    pub fn require_version(&self, required: Version) -> Result<(), DiskError> {
        let mut version = self.version.lock();
        if *version < required {
            self.reserve.lend_if_full(|| Format { version: required, layout: self.layout }.upgrade(&self.directory))?;
            *version = required;
            tracing::info!("the data directory now has format {}, since {}", required as u8, required.reason());
        }
        Ok(())
    }

    /// A backup holds this lock to keep the index and the segments still.
    pub(super) fn exclude_backup(&self) -> Result<Lock, DiskError> {
        self.directory.lock(MAINTENANCE_LOCK_FILE)?.ok_or(DiskError::BackupRunning)
    }
}
