//! Disk space: taken before writes are accepted, so that a full disk is a refusal and never a dead end.
//!
//! Space comes back only through a checkpoint, which itself needs space. So the reserve file holds as
//! much as the log does, and more, and is given up when a checkpoint or compaction finds the disk full.
//! Appends are refused until it is whole again. Deletes and trims go on, in a margin of the log.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::directory::{Directory, Handle};
use super::format::{LogPosition, RESERVE_FILE};
use super::{Disk, DiskError};

/// The most that is held back for the growth of the index.
const MAX_INDEX_RESERVE: u64 = 128 << 20;

/// The log space to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    /// Nothing before this is needed.
    pub saved: LogPosition,
    /// Files are added to get this far, if the log `may_grow`.
    pub reach: LogPosition,
    pub may_grow: bool,
    /// Files that exist anyway are kept up to here.
    pub keep: LogPosition,
}

/// The log space that there is.
#[derive(Clone, Debug, Default)]
pub struct Room {
    pub prepared: LogPosition,
    /// How far changes that do not free space may reach.
    pub for_data: LogPosition,
    /// Why there is less than was planned.
    pub shortage: Option<DiskError>,
}

impl Room {
    pub fn run_short(&mut self, cause: DiskError) {
        (self.for_data, self.shortage) = (0, Some(cause));
    }
}

pub struct Reserve {
    /// Locked while the space is lent, so that the log does not take it.
    file: Mutex<Handle>,
    is_whole: AtomicBool,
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
fn resize(reserve: &Handle, len: u64) -> Result<(), DiskError> {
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

impl Disk {
    /// How far the log should be prepared while writes have come as far as `position`.
    pub fn look_ahead(&self, position: LogPosition) -> LogPosition {
        position + self.layout.log_file_bytes
    }

    pub fn has_reserve(&self) -> bool {
        self.reserve.is_whole.load(Relaxed)
    }

    /// Fails only if a sync did. Any other trouble is a shortage, which may pass.
    pub fn make_room(&self, plan: Plan) -> Result<Room, DiskError> {
        let reserve = self.reserve.file.lock();
        let margin = self.layout.log_file_bytes / 4;
        let shortage = match self.follow_plan(&reserve, plan, margin) {
            Err(error @ DiskError::Sync { .. }) => return Err(error),
            outcome => outcome.err(),
        };
        let prepared = self.log.prepared();
        Ok(Room { prepared, for_data: if self.has_reserve() { prepared - margin } else { 0 }, shortage })
    }

    fn follow_plan(&self, reserve: &Handle, plan: Plan, margin: u64) -> Result<(), DiskError> {
        self.log.recycle(plan.saved, plan.keep + margin)?;
        let beyond_log = self.layout.segment_bytes() + (self.index.file_bytes()? / 2).min(MAX_INDEX_RESERVE);
        let resized = resize(reserve, self.log.bytes() + beyond_log);
        self.reserve.is_whole.store(resized.is_ok(), Relaxed);
        resized?;
        while plan.may_grow && self.log.prepared() < plan.reach + margin {
            resize(reserve, self.log.bytes() + self.layout.log_file_bytes + beyond_log)?;
            self.log.add_file()?;
        }
        Ok(())
    }
}
