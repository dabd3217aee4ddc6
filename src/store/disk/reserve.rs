//! The reserve: a file that holds disk space back for the checkpoint that a full disk needs.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::error::DiskError;
use super::files::{Directory, Handle};
use super::format::RESERVE_FILE;

pub struct Reserve {
    /// Locked while the space is lent, so that the log does not take it.
    pub file: Mutex<Handle>,
    pub is_whole: AtomicBool,
}

impl Reserve {
    pub fn open(directory: &Directory) -> Result<Self, DiskError> {
        let file = match directory.open(RESERVE_FILE, true) {
            Err(DiskError::Damaged { .. }) => directory.create(RESERVE_FILE)?,
            opened => opened?,
        };
        Ok(Self { file: Mutex::new(file), is_whole: AtomicBool::new(false) })
    }

    /// Does `work`, and again with ever more of the reserve's space while the disk is full. What it does not
    /// use is taken back at once, before another program can have it.
    pub fn lend_if_full<T>(&self, mut work: impl FnMut() -> Result<T, DiskError>) -> Result<T, DiskError> {
        let mut outcome = work();
        if !matches!(outcome, Err(DiskError::Full { .. })) {
            return outcome;
        }
        let file = self.file.lock();
        self.is_whole.store(false, Relaxed);
        let held = file.len()?;
        for kept in [held - held / 8, held / 2, 0] {
            file.set_len(kept)?;
            // Some file systems hand out freed blocks only once their release is on disk.
            file.sync()?;
            outcome = work();
            if !matches!(outcome, Err(DiskError::Full { .. })) {
                break;
            }
        }
        if let Err(error) = resize(&file, held) {
            tracing::debug!("the reserve stays short for now: {error}");
        }
        outcome
    }
}

/// Grows in steps, and keeps those that fit.
pub fn resize(reserve: &Handle, len: u64) -> Result<(), DiskError> {
    let mut held = reserve.len()?;
    if len < held {
        reserve.set_len(len)?;
    }
    while held < len {
        let next = len.min(held + len.div_ceil(32));
        if let Err(error) = reserve.allocate(next) {
            // A failed allocation keeps what it got, which would leave the disk without a byte.
            reserve.set_len(held)?;
            return Err(error);
        }
        held = next;
    }
    Ok(())
}
