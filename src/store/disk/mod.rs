//! The files of a data directory. Everything here blocks, and is reached through [`Disk::run`].
//!
//! A change is first written to the `log`, which all streams share. A `checkpoint` later writes each
//! stream's new chunks to immutable `segment` files, and commits their places and the streams' states to
//! the `index`, together with the log position that it covers. That commit is the only step that counts:
//! before it, the new segments are orphans that recovery removes; after it, the log before that position
//! is free. `compaction` moves live chunks out of segments in the same way.
//!
//! `format` lists all that is stored, and `docs/storage.md` describes it for operators.

mod backup;
mod check;
mod checkpoint;
mod compaction;
mod directory;
mod error;
mod file_system;
mod format;
mod frame;
mod index;
mod lanes;
mod log;
mod pages;
mod replay;
mod room;
mod segment;
mod survey;
mod tables;

use std::ops::{Bound, Range};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Semaphore, oneshot};

pub use self::backup::backup;
#[cfg(test)]
pub use self::check::Report;
pub use self::check::check;
pub use self::checkpoint::{Checkpoint, StreamUpdate};
pub use self::compaction::Effort;
pub use self::error::DiskError;
#[cfg(test)]
pub use self::file_system::{File, Lock};
pub use self::file_system::{FileSystem, OsFileSystem};
pub use self::format::{Layout, LogPosition, Progress, Record};
pub use self::frame::{Frame, Records};
#[cfg(test)]
pub use self::lanes::Job;
pub use self::lanes::Lane;
pub use self::room::{Plan, Room};

use self::compaction::Chores;
use self::directory::Directory;
use self::format::{CLOSED_FILE, LOCK_FILE, RESERVE_FILE, UPKEEP_LOCK_FILE};
use self::index::{Access, Index};
use self::log::Log;
use self::room::Reserve;
use self::segment::SegmentReader;
use super::chunk::Chunk;
use crate::protocol::{Name, Position, StreamId, Timestamp};

/// How much one cold read takes from the disk, unless less is wanted.
const READ_AHEAD_BYTES: u64 = 512 << 10;

/// Sizes in bytes. The log's includes its reserve.
#[derive(Default)]
pub struct DiskUsage {
    pub log: u64,
    pub segments: u64,
    pub index: u64,
}

pub struct Disk {
    directory: Arc<Directory>,
    layout: Layout,
    log: Log,
    index: Index,
    reserve: Reserve,
    chores: Mutex<Chores>,
    /// Readers share this from looking a chunk up until they have read it. Removing segments excludes them.
    segments_in_use: RwLock<()>,
    lane_places: [Arc<Semaphore>; Lane::COUNT],
    was_closed: bool,
    _lock: file_system::Lock,
}

impl Disk {
    /// Locks a directory, and sets it up with `new_layout` if it is new. [`Self::recover`] must follow.
    pub fn open(files: Arc<dyn FileSystem>, new_layout: Layout, index_cache_bytes: usize) -> Result<Self, DiskError> {
        let directory = Arc::new(Directory::new(files));
        let lock = directory.lock(LOCK_FILE)?.ok_or(DiskError::Locked)?;
        let _no_backup = backup::lock_upkeep(&directory)?;
        let layout = match Layout::read(&directory)? {
            Some(layout) => layout,
            None => Self::set_up(&directory, new_layout)?,
        };
        let reserve = Reserve::open(&directory)?;
        Ok(Self {
            layout,
            log: Log::open(&directory, layout)?,
            index: reserve.lend_if_full(|| Index::open(&directory, Access::Write, index_cache_bytes))?,
            reserve,
            chores: Mutex::default(),
            segments_in_use: RwLock::new(()),
            lane_places: std::array::from_fn(|_| Arc::new(Semaphore::new(Lane::DEPTH))),
            was_closed: directory.list("")?.iter().any(|name| name == CLOSED_FILE),
            directory,
            _lock: lock,
        })
    }

    fn set_up(directory: &Arc<Directory>, layout: Layout) -> Result<Layout, DiskError> {
        layout.set_up(directory, || {
            Index::create(directory)?;
            Log::open(directory, layout)?.resume(0, 0..0)
        })?;
        Ok(layout)
    }

    /// Runs blocking work away from the async workers.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&Self) -> Result<T, DiskError> + Send + 'static,
    ) -> Result<T, DiskError> {
        let place = self.lane_places[lane as usize].clone().acquire_owned().await;
        let (disk, (sender, receiver)) = (self.clone(), oneshot::channel());
        // The caller may have gone, and then nobody needs the answer.
        self.directory.offload(lane, Box::new(move || drop((sender.send(work(&disk)), place))));
        receiver.await.unwrap_or(Err(DiskError::Interrupted))
    }

    /// Whether the last run saved everything, the times of reads included.
    pub fn was_closed(&self) -> bool {
        self.was_closed
    }

    pub fn progress(&self) -> Result<Progress, DiskError> {
        self.index.read(|index| index.progress())
    }

    /// Passes `apply` the records of each frame from `saved` on, with the frame's end. Then clears away
    /// what a crash left behind.
    pub fn recover(
        &self,
        saved: LogPosition,
        apply: impl FnMut(Records, LogPosition) -> Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        let ending = replay::replay(&self.log, saved, apply)?;
        if let Some(tear) = ending.tear(&self.log)? {
            tracing::warn!("{tear}");
        }
        self.log.resume(saved, ending.last_frame)?;
        if self.was_closed {
            self.directory.remove(CLOSED_FILE)?;
        }
        self.directory.folder("")?.sync()?;
        self.remove_unlisted_segments(&mut self.chores.lock())
    }

    /// Marks the directory as closed. The last checkpoint must have covered everything.
    pub fn close(&self) -> Result<(), DiskError> {
        let _no_backup = self.exclude_backup()?;
        self.index.close()?;
        self.directory.create(CLOSED_FILE)?;
        self.directory.folder("")?.sync()
    }

    pub fn write_frame(&self, frame: &mut Frame) -> Result<(), DiskError> {
        let position = frame.position();
        self.reserve.lend_if_full(|| self.log.write(position, frame.finish(self.layout.salt)))
    }

    pub fn load(&self, name: &Name) -> Result<Option<Record>, DiskError> {
        self.index.read(|index| index.stream(name))
    }

    pub fn list(&self, from: &Bound<Name>, prefix: &str, most: usize) -> Result<Vec<(Name, Record)>, DiskError> {
        self.index.read(|index| index.streams(from.as_ref().map(Name::as_str), prefix, most))
    }

    /// The streams that were due by `now` when they were last saved, in order, following `after`.
    pub fn due(
        &self,
        after: Option<&(Timestamp, Name)>,
        now: Timestamp,
        most: usize,
    ) -> Result<Vec<(Timestamp, Name)>, DiskError> {
        self.index.read(|index| index.due(after, now, most))
    }

    /// The saved chunks that hold the start of a range. There are none if that was never saved or is gone.
    pub fn read(&self, id: StreamId, range: Range<Position>) -> Result<Vec<Chunk>, DiskError> {
        let _in_use = self.segments_in_use.read();
        let wanted = range.start..range.end.min(range.start + READ_AHEAD_BYTES);
        let runs = self.index.read(|index| index.runs(id, wanted.clone()))?;
        let mut segments = SegmentReader::new(&self.directory);
        runs.iter().map(|run| segments.read(run)).collect()
    }

    pub fn usage(&self) -> Result<DiskUsage, DiskError> {
        Ok(DiskUsage {
            log: self.log.bytes() + self.directory.open(RESERVE_FILE, false)?.len()?,
            segments: self.index.read(|index| index.segments())?.iter().map(|segment| segment.size).sum(),
            index: self.index.file_bytes()?,
        })
    }

    /// A backup holds this lock to keep the index and the segments still.
    fn exclude_backup(&self) -> Result<file_system::Lock, DiskError> {
        self.directory.lock(UPKEEP_LOCK_FILE)?.ok_or(DiskError::BackupRunning)
    }
}
