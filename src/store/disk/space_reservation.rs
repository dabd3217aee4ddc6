//! Disk space: taken before writes are accepted, so that a full disk is a refusal and never a dead end.
//!
//! Space comes back only through a checkpoint, which itself needs space. So the reserve file holds as
//! much as the log does, and more, and is given up when a checkpoint or compaction finds the disk full.
//! Appends are refused until it is whole again. Deletes and trims go on, in a margin of the log.

use std::sync::atomic::Ordering::Relaxed;

use super::data_directory::Disk;
use super::error::DiskError;
use super::files::Handle;
use super::format::LogPosition;
use super::reserve::resize;

/// The most that is held back for the growth of the index.
const MAX_INDEX_RESERVE: u64 = 128 << 20;

/// The log space to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpaceRequest {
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
pub struct LogSpace {
    pub prepared: LogPosition,
    /// How far changes that do not free space may reach.
    pub for_data: LogPosition,
    /// Why there is less than was requested.
    pub shortage: Option<DiskError>,
}

impl LogSpace {
    pub fn run_short(&mut self, cause: DiskError) {
        (self.for_data, self.shortage) = (0, Some(cause));
    }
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
    pub fn reserve_space(&self, request: SpaceRequest) -> Result<LogSpace, DiskError> {
        let reserve = self.reserve.file.lock();
        let margin = self.layout.log_file_bytes / 4;
        let shortage = match self.resize_log(&reserve, request, margin) {
            Err(error @ DiskError::Sync { .. }) => return Err(error),
            outcome => outcome.err(),
        };
        let prepared = self.log.prepared();
        Ok(LogSpace { prepared, for_data: if self.has_reserve() { prepared - margin } else { 0 }, shortage })
    }

    fn resize_log(&self, reserve: &Handle, request: SpaceRequest, margin: u64) -> Result<(), DiskError> {
        self.log.recycle(request.saved, request.keep + margin)?;
        let beyond_log = self.layout.segment_bytes() + (self.index.file_bytes()? / 2).min(MAX_INDEX_RESERVE);
        let resized = resize(reserve, self.log.bytes() + beyond_log);
        self.reserve.is_whole.store(resized.is_ok(), Relaxed);
        resized?;
        while request.may_grow && self.log.prepared() < request.reach + margin {
            resize(reserve, self.log.bytes() + self.layout.log_file_bytes + beyond_log)?;
            self.log.add_file()?;
        }
        Ok(())
    }
}
