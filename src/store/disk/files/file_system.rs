//! The one way to files, so that tests can tear writes, fail syncs and fill the disk.

use std::fs::{self, OpenOptions, TryLockError};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::thread_pools::{Job, Pool, ThreadPools};

/// Held for as long as the value lives.
pub type Lock = Box<dyn Send + Sync>;

/// A data directory. Paths are relative to it, and the empty path is the directory itself.
pub trait FileSystem: Send + Sync {
    /// Creates an empty file, in place of any that has the name.
    fn create(&self, path: &str) -> io::Result<Box<dyn File>>;
    /// Opens a file or, only to sync its entries, a folder.
    fn open(&self, path: &str, writable: bool) -> io::Result<Box<dyn File>>;
    fn create_folder(&self, path: &str) -> io::Result<()>;
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, path: &str) -> io::Result<()>;
    /// Takes an exclusive lock, unless somebody else has it.
    fn try_lock(&self, path: &str) -> io::Result<Option<Lock>>;
    /// Runs a job that calls the methods above, where its blocking holds nothing else up.
    fn offload(&self, pool: Pool, job: Job);
}

pub trait File: Send + Sync {
    fn len(&self) -> io::Result<u64>;
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// Takes disk space for the first `len` bytes.
    fn allocate(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn stamp(&self) -> io::Result<Stamp>;
    /// Whether both ends of a range that is not empty are known to be in memory. Asking may start to read them.
    fn is_cached(&self, range: Range<u64>) -> bool;
    fn descriptor(&self) -> Option<BorrowedFd<'_>>;
}

/// What tells one state of a file from the next: its inode, its length, and when it last changed.
pub type Stamp = (u64, u64, i64, i64);

pub struct OsFileSystem {
    root: PathBuf,
    pools: ThreadPools,
    run_in_place: Option<Box<dyn Fn(Job) + Send + Sync>>,
}

impl OsFileSystem {
    pub fn existing(root: &Path) -> io::Result<Self> {
        fs::read_dir(root)?;
        Ok(Self { root: root.into(), pools: ThreadPools::new()?, run_in_place: None })
    }

    /// Hands the jobs of [`Pool::CommitInPlace`] to `run`.
    pub fn running_in_place(self, run: impl Fn(Job) + Send + Sync + 'static) -> Self {
        Self { run_in_place: Some(Box::new(run)), ..self }
    }

    /// Creates the directory if need be, and makes its own name durable.
    pub fn create(root: &Path) -> io::Result<Self> {
        let root = std::path::absolute(root)?;
        let missing = root.ancestors().take_while(|folder| !folder.exists()).count();
        if missing > 0 {
            fs::create_dir_all(&root)?;
        }
        for parent in root.ancestors().skip(1).take(missing) {
            fs::File::open(parent)?.sync_all()?;
        }
        Self::existing(&root)
    }
}

impl FileSystem for OsFileSystem {
    fn create(&self, path: &str) -> io::Result<Box<dyn File>> {
        let file = OpenOptions::new().read(true).write(true).create(true).truncate(true).open(self.root.join(path))?;
        Ok(Box::new(OsFile { file, is_read_only: false }))
    }

    fn open(&self, path: &str, writable: bool) -> io::Result<Box<dyn File>> {
        let file = OpenOptions::new().read(true).write(writable).open(self.root.join(path))?;
        Ok(Box::new(OsFile { file, is_read_only: !writable }))
    }

    fn create_folder(&self, path: &str) -> io::Result<()> {
        fs::create_dir_all(self.root.join(path))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        fs::read_dir(self.root.join(folder))?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        fs::remove_file(self.root.join(path))
    }

    fn try_lock(&self, path: &str) -> io::Result<Option<Lock>> {
        let path = self.root.join(path);
        // A snapshot that is mounted read-only can be locked too.
        let file = OpenOptions::new()
            .append(true)
            .create(true)
            .open(&path)
            .or_else(|error| fs::File::open(&path).or(Err(error)))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Box::new(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn offload(&self, pool: Pool, job: Job) {
        match (pool, &self.run_in_place) {
            (Pool::CommitInPlace, Some(run)) => run(job),
            _ => self.pools.run(pool, job),
        }
    }
}

struct OsFile {
    file: fs::File,
    /// Whether it was opened only to read, and so is a folder if it is synced.
    is_read_only: bool,
}

impl File for OsFile {
    fn len(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        match fallocate(&self.file, FallocateFlags::empty(), 0, len) {
            // Such a file system cannot hold space back, and the store works without.
            Err(Errno::OPNOTSUPP) => Ok(()),
            result => Ok(result?),
        }
    }

    fn sync(&self) -> io::Result<()> {
        if self.is_read_only { self.file.sync_all() } else { self.file.sync_data() }
    }

    fn stamp(&self) -> io::Result<Stamp> {
        self.file.metadata().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
    }

    fn is_cached(&self, range: Range<u64>) -> bool {
        is_cached(&self.file, range.start) && is_cached(&self.file, range.end - 1)
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.file.as_fd())
    }
}

#[cfg(target_os = "linux")]
fn is_cached(file: &fs::File, offset: u64) -> bool {
    /// tmpfs does not answer the question, but it has no disk to read from.
    const TMPFS: rustix::fs::FsWord = 0x0102_1994;
    let flags = rustix::io::ReadWriteFlags::NOWAIT;
    match rustix::io::preadv2(file, &mut [io::IoSliceMut::new(&mut [0])], offset, flags) {
        Err(Errno::OPNOTSUPP) => rustix::fs::fstatfs(file).is_ok_and(|system| system.f_type == TMPFS),
        read => read == Ok(1),
    }
}

#[cfg(not(target_os = "linux"))]
fn is_cached(_: &fs::File, _: u64) -> bool {
    false
}
