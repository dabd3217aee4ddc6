//! An open data directory, and the reads and writes that requests make of it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Range};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Semaphore, oneshot};

use super::error::DiskError;
use super::files::{Directory, Lock, Pool};
use super::format::{CheckpointInfo, Layout, MAINTENANCE_LOCK_FILE, RESERVE_FILE, StoredStream, Version};
use super::index::Index;
use super::reserve::Reserve;
use super::segment::SegmentReader;
use super::wal::{Frame, Log};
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
    pub(super) maintenance: Mutex<MaintenanceState>,
    /// Readers share this from looking a chunk up until they have read it. Removing segments excludes them.
    pub(super) segments_in_use: RwLock<()>,
    /// These bound the jobs in each thread pool.
    pub(super) permits: [Arc<Semaphore>; Pool::COUNT],
    pub(super) was_closed: bool,
    pub(super) _lock: Lock,
}

/// What checkpoints and compaction remember between calls.
pub struct MaintenanceState {
    /// What the format file says.
    pub version: Version,
    pub next_segment: u64,
    pub may_have_orphans: bool,
    /// The streams that end in many short runs, which compaction is to join.
    pub fragmented: BTreeSet<StreamId>,
    /// For each damaged segment, how many live bytes could not be moved. Those stay in the index, so that reading them
    /// keeps reporting the damage.
    pub damaged_segments: BTreeMap<u64, u64>,
    /// The index's size after it was last shrunk, and its rows then.
    pub shrunk_index: Option<(u64, u64)>,
}

impl MaintenanceState {
    pub fn new(version: Version) -> Self {
        Self {
            version,
            next_segment: 0,
            may_have_orphans: false,
            fragmented: BTreeSet::new(),
            damaged_segments: BTreeMap::new(),
            shrunk_index: None,
        }
    }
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
        let (disk, (sender, receiver)) = (self.clone(), oneshot::channel());
        // The caller may have gone, and then nobody needs the answer.
        self.directory.offload(pool, Box::new(move || drop((sender.send(work(&disk)), permit))));
        receiver.await.unwrap_or(Err(DiskError::Interrupted))
    }

    /// Whether the server's last stop saved everything, the times of reads included.
    pub fn was_closed(&self) -> bool {
        self.was_closed
    }

    pub fn last_checkpoint(&self) -> Result<CheckpointInfo, DiskError> {
        self.index.read(|index| index.last_checkpoint())
    }

    pub fn write_frame(&self, frame: &mut Frame) -> Result<(), DiskError> {
        self.reserve.lend_if_full(|| self.log.commit(frame))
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

    /// The saved chunks that hold the start of a range. There are none if that was never saved or is gone.
    pub fn read(&self, id: StreamId, range: Range<Position>) -> Result<Vec<Chunk>, DiskError> {
        let _in_use = self.segments_in_use.read();
        let wanted = range.start..range.end.min(range.start + READ_AHEAD_BYTES);
        let runs = self.index.read(|index| index.runs(id, wanted.clone()))?;
        let mut segments = SegmentReader::new(&self.directory);
        runs.iter().map(|run| segments.read(run)).collect()
    }

    pub fn stored_bytes(&self) -> Result<StoredBytes, DiskError> {
        Ok(StoredBytes {
            log: self.log.bytes() + self.directory.open(RESERVE_FILE, false)?.len()?,
            segments: self.index.read(|index| index.segments())?.iter().map(|segment| segment.size).sum(),
            index: self.index.file_bytes()?,
        })
    }

    /// A backup holds this lock to keep the index and the segments still.
    pub(super) fn exclude_backup(&self) -> Result<Lock, DiskError> {
        self.directory.lock(MAINTENANCE_LOCK_FILE)?.ok_or(DiskError::BackupRunning)
    }
}
