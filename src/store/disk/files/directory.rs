//! A file system whose errors name their file, and which takes no more writes after a failed sync.

use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use tokio::sync::oneshot;

use super::file_system::{File, FileSystem, Lock, Stamp};
use super::thread_pools::{Job, Pool};
use crate::store::disk::error::DiskError;

/// The first sync that failed. The kernel may have dropped those writes and would report the next sync
/// as a success, so nothing written later could be trusted.
#[derive(Clone, Default)]
struct FailedSync(Arc<OnceLock<DiskError>>);

impl FailedSync {
    fn write<T>(&self, path: &str, write: impl FnOnce() -> io::Result<T>) -> Result<T, DiskError> {
        match self.0.get() {
            Some(error) => Err(error.clone()),
            None => write().map_err(|error| DiskError::io(path, &error)),
        }
    }
}

pub struct Directory {
    files: Arc<dyn FileSystem>,
    failed_sync: FailedSync,
}

impl Directory {
    pub fn new(files: Arc<dyn FileSystem>) -> Self {
        Self { files, failed_sync: FailedSync::default() }
    }

    pub fn create(&self, path: &str) -> Result<Handle, DiskError> {
        Ok(self.handle(path, self.failed_sync.write(path, || self.files.create(path))?))
    }

    pub fn open(&self, path: &str, writable: bool) -> Result<Handle, DiskError> {
        Ok(self.handle(path, self.files.open(path, writable).map_err(|error| DiskError::io(path, &error))?))
    }

    /// Opens a folder, whose `sync` makes the names in it durable.
    pub fn folder(&self, path: &str) -> Result<Handle, DiskError> {
        self.open(path, false)
    }

    pub fn create_folder(&self, path: &str) -> Result<(), DiskError> {
        self.failed_sync.write(path, || self.files.create_folder(path))
    }

    pub fn list(&self, folder: &str) -> Result<Vec<String>, DiskError> {
        self.files.list(folder).map_err(|error| DiskError::io(folder, &error))
    }

    pub fn rename(&self, file: &Handle, to: &str) -> Result<Handle, DiskError> {
        self.failed_sync.write(to, || self.files.rename(&file.path, to))?;
        Ok(Handle { path: to.into(), ..file.clone() })
    }

    /// Writes a file under the name `unfinished`, and then renames it. A crash leaves the old file or the new one.
    pub fn replace(&self, path: &str, unfinished: &str, contents: &[u8]) -> Result<(), DiskError> {
        let file = self.create(unfinished)?;
        file.write(0, contents)?;
        file.sync()?;
        self.rename(&file, path)?;
        self.folder(path.rsplit_once('/').map_or("", |(folder, _)| folder))?.sync()
    }

    pub fn remove(&self, path: &str) -> Result<(), DiskError> {
        self.failed_sync.write(path, || self.files.remove(path))
    }

    pub fn lock(&self, path: &str) -> Result<Option<Lock>, DiskError> {
        self.files.try_lock(path).map_err(|error| DiskError::io(path, &error))
    }

    pub fn offload(&self, pool: Pool, job: Job) {
        self.files.offload(pool, job);
    }

    /// Runs blocking work in a pool. Once this has been called, the work is done whether or not anybody waits for it.
    pub fn run<T: Send + 'static, W: FnOnce() -> Result<T, DiskError> + Send + 'static>(
        &self,
        pool: Pool,
        work: W,
    ) -> impl Future<Output = Result<T, DiskError>> + use<T, W> {
        let (sender, receiver) = oneshot::channel();
        self.offload(pool, Box::new(move || drop(sender.send(work()))));
        receiver.map(|answer| answer.unwrap_or(Err(DiskError::Interrupted)))
    }

    fn handle(&self, path: &str, file: Box<dyn File>) -> Handle {
        Handle { path: path.into(), file: file.into(), failed_sync: self.failed_sync.clone() }
    }
}

#[derive(Clone)]
pub struct Handle {
    pub path: Arc<str>,
    file: Arc<dyn File>,
    failed_sync: FailedSync,
}

impl Handle {
    pub fn len(&self) -> Result<u64, DiskError> {
        self.file.len().map_err(|error| DiskError::io(&self.path, &error))
    }

    pub fn stamp(&self) -> Result<Stamp, DiskError> {
        self.file.stamp().map_err(|error| DiskError::io(&self.path, &error))
    }

    pub fn is_cached(&self, range: Range<u64>) -> bool {
        self.file.is_cached(range)
    }

    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.file.descriptor()
    }

    pub fn read_into(&self, offset: u64, buffer: &mut [u8]) -> Result<(), DiskError> {
        self.file.read_at(offset, buffer).map_err(|error| DiskError::io(&self.path, &error))
    }

    pub fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>, DiskError> {
        let mut bytes = vec![0; len];
        self.read_into(offset, &mut bytes)?;
        Ok(bytes)
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        self.failed_sync.write(&self.path, || self.file.write_at(offset, bytes))
    }

    pub fn set_len(&self, len: u64) -> Result<(), DiskError> {
        self.failed_sync.write(&self.path, || self.file.set_len(len))
    }

    pub fn allocate(&self, len: u64) -> Result<(), DiskError> {
        self.failed_sync.write(&self.path, || self.file.allocate(len))
    }

    pub fn sync(&self) -> Result<(), DiskError> {
        self.failed_sync.write(&self.path, || Ok(self.file.sync()))?.map_err(|error| {
            let file = if self.path.is_empty() { "the data directory" } else { &self.path }.into();
            self.failed_sync.0.get_or_init(|| DiskError::Sync { file, cause: error.to_string() }).clone()
        })
    }
}
