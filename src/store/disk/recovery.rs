//! Opening a data directory, recovering it from a crash, and closing it.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;

use super::data_directory::{Disk, wait_for_maintenance_lock};
use super::error::DiskError;
use super::files::{Directory, FileSystem, Lock, Pool};
use super::format::{CLOSED_FILE, Format, LOCK_FILE, Layout, LogPosition, UNFINISHED_INDEX_FILE, Version};
use super::index::{Access, Index};
use super::reserve::Reserve;
use super::verified::VerifiedRuns;
use super::wal::{Log, Records, replay};

/// A directory that no other process can use. It may be new.
#[derive(Clone)]
pub struct LockedDirectory {
    pub(super) directory: Arc<Directory>,
    lock: Arc<Lock>,
}

impl LockedDirectory {
    pub fn new(files: Arc<dyn FileSystem>) -> Result<Self, DiskError> {
        let directory = Arc::new(Directory::new(files));
        Ok(Self { lock: Arc::new(directory.lock(LOCK_FILE)?.ok_or(DiskError::Locked)?), directory })
    }

    pub fn is_new(&self) -> Result<bool, DiskError> {
        Ok(Format::read(&self.directory)?.is_none())
    }

    /// Runs blocking work away from the async workers.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(Self) -> Result<T, DiskError> + Send + 'static,
    ) -> Result<T, DiskError> {
        let locked = self.clone();
        self.directory.run(Pool::Transfer, move || work(locked)).await
    }
}

impl Disk {
    /// Sets the directory up with `new_layout` if it is new. [`Self::recover`] must follow.
    pub fn open(locked: LockedDirectory, new_layout: Layout, index_cache_bytes: usize) -> Result<Self, DiskError> {
        let LockedDirectory { directory, lock } = locked;
        let _no_backup = wait_for_maintenance_lock(&directory)?;
        let Format { version, layout } = match Format::read(&directory)? {
            Some(format) => format,
            None => set_up(&directory, new_layout)?,
        };
        let names = directory.list("")?;
        if names.iter().any(|name| name == UNFINISHED_INDEX_FILE) {
            directory.remove(UNFINISHED_INDEX_FILE)?;
        }
        let reserve = Reserve::open(&directory)?;
        Ok(Self {
            layout,
            log: Log::open(&directory, layout)?,
            index: reserve.lend_if_full(|| Index::open(&directory, Access::Write, index_cache_bytes))?,
            reserve,
            verified: VerifiedRuns::default(),
            waiting_loads: Mutex::default(),
            maintenance: Mutex::default(),
            version: Mutex::new(version),
            next_segment: 0.into(),
            pending_segments: Mutex::default(),
            tiering: Mutex::default(),
            segments_in_use: RwLock::new(()),
            permits: std::array::from_fn(|_| Arc::new(Semaphore::new(Pool::MAX_JOBS))),
            was_closed: names.iter().any(|name| name == CLOSED_FILE),
            directory,
            _lock: lock,
        })
    }

    /// Passes `apply` the records of each frame from `saved` on, with the frame's end. Then clears away
    /// what a crash left behind.
    pub fn recover(
        &self,
        saved: LogPosition,
        apply: impl FnMut(Records, LogPosition) -> Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        let ending = replay(&self.log, saved, apply)?;
        if let Some(tear) = ending.tear(&self.log)? {
            tracing::warn!("{tear}");
        }
        self.log.resume(saved, ending.last_frame)?;
        if self.was_closed {
            self.directory.remove(CLOSED_FILE)?;
        }
        self.directory.folder("")?.sync()?;
        self.remove_unlisted_segments()
    }

    /// Closes the index, and creates the `CLOSED` file. The last checkpoint must have covered everything.
    pub fn close(&self) -> Result<(), DiskError> {
        let _no_backup = self.exclude_backup()?;
        self.index.close()?;
        self.directory.create(CLOSED_FILE)?;
        self.directory.folder("")?.sync()
    }
}

fn set_up(directory: &Arc<Directory>, layout: Layout) -> Result<Format, DiskError> {
    let format = Format { version: Version::First, layout };
    Format::begin_set_up(directory)?;
    Index::create(directory)?;
    Log::open(directory, layout)?.resume(0, 0..0)?;
    format.finish_set_up(directory).map(|()| format)
}
