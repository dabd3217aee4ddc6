//! One run of a server on the simulated disk, and the faults that await it.

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::medium::{Inode, Medium};
use crate::store::disk::{File, FileSystem, Job, Lock, Pool, Stamp};

#[derive(Clone)]
pub struct Process {
    medium: Arc<Mutex<Medium>>,
    faults: Arc<Mutex<Faults>>,
}

struct Faults {
    rng: Rng,
    calls_until_crash: Option<u32>,
    syncs_until_failure: Option<u32>,
    has_crashed: bool,
    has_failed_sync: bool,
}

/// Whether a countdown has just run out.
fn count_down(countdown: &mut Option<u32>) -> bool {
    let is_due = *countdown == Some(0);
    *countdown = countdown.and_then(|left| left.checked_sub(1));
    is_due
}

impl Process {
    pub fn new(medium: &Arc<Mutex<Medium>>, rng: Rng) -> Self {
        let faults = Faults {
            rng,
            calls_until_crash: None,
            syncs_until_failure: None,
            has_crashed: false,
            has_failed_sync: false,
        };
        Self { medium: medium.clone(), faults: Arc::new(Mutex::new(faults)) }
    }

    pub fn crash_after(&self, calls: u32) {
        self.faults.lock().calls_until_crash = Some(calls);
    }

    pub fn fail_sync_after(&self, syncs: u32) {
        self.faults.lock().syncs_until_failure = Some(syncs);
    }

    pub fn cancel_faults(&self) {
        let faults = &mut *self.faults.lock();
        (faults.calls_until_crash, faults.syncs_until_failure) = (None, None);
    }

    pub fn crash(&self) {
        self.faults.lock().has_crashed = true;
    }

    pub fn has_crashed(&self) -> bool {
        self.faults.lock().has_crashed
    }

    /// Whether a crash or a failed sync has been injected, so that the store may fail.
    pub fn has_faulted(&self) -> bool {
        let faults = self.faults.lock();
        faults.has_crashed || faults.has_failed_sync
    }

    fn look<T>(&self, call: impl FnOnce(&mut Medium) -> io::Result<T>) -> io::Result<T> {
        if self.has_crashed() { Err(io::Error::other("crashed")) } else { call(&mut self.medium.lock()) }
    }

    /// Only these calls count towards a crash, since one before any other call leaves the same files.
    fn change<T>(&self, call: impl FnOnce(&mut Medium) -> io::Result<T>) -> io::Result<T> {
        if count_down(&mut self.faults.lock().calls_until_crash) {
            self.crash();
        }
        self.look(call)
    }

    fn file(&self, path: &str, inode: Inode) -> Box<dyn File> {
        Box::new(OpenFile { process: self.clone(), path: path.into(), inode })
    }
}

impl FileSystem for Process {
    fn create(&self, path: &str) -> io::Result<Box<dyn File>> {
        let file = self.file(path, self.change(|medium| medium.find_or_create(path))?);
        file.set_len(0)?;
        Ok(file)
    }

    fn open(&self, path: &str, _writable: bool) -> io::Result<Box<dyn File>> {
        Ok(self.file(path, self.look(|medium| medium.find(path))?))
    }

    fn create_folder(&self, path: &str) -> io::Result<()> {
        self.change(|medium| medium.find_or_create(path).map(drop))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.look(|medium| medium.list(folder))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(|medium| medium.rename(from, to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.change(|medium| medium.remove(path))
    }

    fn try_lock(&self, _path: &str) -> io::Result<Option<Lock>> {
        Ok(Some(Box::new(())))
    }

    /// Jobs and their answers overtake each other as threads would, but in an order that the seed decides.
    fn offload(&self, _pool: Pool, job: Job) {
        let millis = self.faults.lock().rng.choice([0, 0, 1, 2, 3, 30]).unwrap();
        tokio::spawn(async move {
            tokio::time::sleep(Duration::from_millis(millis)).await;
            job();
        });
    }
}

struct OpenFile {
    process: Process,
    path: String,
    inode: Inode,
}

impl File for OpenFile {
    fn len(&self) -> io::Result<u64> {
        self.process.look(|medium| Ok(medium.bytes(self.inode).len() as u64))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.process.look(|medium| {
            let bytes = medium.bytes(self.inode).get(offset as usize..offset as usize + buffer.len());
            buffer.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
            Ok(())
        })
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.process.change(|medium| medium.write(self.inode, offset as usize, bytes))
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.process.change(|medium| {
            medium.set_len(self.inode, len as usize);
            Ok(())
        })
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        self.process.change(|medium| medium.allocate(self.inode, len as usize))
    }

    fn stamp(&self) -> io::Result<Stamp> {
        Ok((self.inode as u64, self.len()?, 0, 0))
    }

    fn is_cached(&self, range: std::ops::Range<u64>) -> bool {
        !range.start.is_multiple_of(13)
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn sync(&self) -> io::Result<()> {
        self.process.change(|medium| {
            let mut faults = self.process.faults.lock();
            assert!(!faults.has_failed_sync, "a sync followed one that had failed");
            faults.has_failed_sync = count_down(&mut faults.syncs_until_failure);
            if faults.has_failed_sync {
                medium.fail_sync(self.inode);
                return Err(io::Error::other("the sync failed"));
            }
            medium.sync(self.inode, &self.path);
            Ok(())
        })
    }
}
