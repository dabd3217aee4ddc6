//! The state that the local backend's requests and tasks share.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::journal::Journal;
use super::timers::Timers;
use crate::protocol::{Name, StreamId};
use crate::store::bucket::Bucket;
use crate::store::clock::{Clock, WallClock};
use crate::store::context::{Context, Limits};
use crate::store::disk::{Disk, DiskError, Version};

pub struct Local {
    pub context: Context,
    /// The id of the newest stream. Its lock also keeps two streams from taking one name.
    pub(super) last_id: Mutex<StreamId>,
    pub(super) timers: Timers,
    /// The streams that no checkpoint has put in the index yet, which without a disk is all of them.
    pub(super) unindexed: Mutex<BTreeMap<Name, StreamId>>,
    pub(super) durable: Option<Durable>,
}

/// The disk, what is on its way there, and the signals between the tasks that drive it.
pub struct Durable {
    pub disk: Arc<Disk>,
    pub bucket: Option<Arc<Bucket>>,
    /// The id of the last restore that may have lost appends, or zero.
    pub last_restore: StreamId,
    pub journal: Mutex<Journal>,
    pub needs_commit: Notify,
    pub needs_space: Notify,
    pub needs_maintenance: Notify,
    /// Wakes the writers that the journal could not take.
    pub may_have_space: Notify,
    /// Held for each checkpoint and compaction, so that closing can wait for the one under way.
    pub maintenance: tokio::sync::Mutex<()>,
    /// The directory's format is known to have at least this version.
    pub known_version: Mutex<Version>,
}

impl Local {
    pub fn new(limits: Limits, clock: WallClock, durable: Option<Durable>) -> Self {
        Self {
            context: Context::new(limits, Clock::new(clock, true)),
            last_id: Mutex::default(),
            timers: Timers::default(),
            unindexed: Mutex::default(),
            durable,
        }
    }

    pub fn is_durable(&self) -> bool {
        self.durable.is_some()
    }
}

impl Durable {
    pub fn new(disk: Arc<Disk>, bucket: Option<Arc<Bucket>>, journal: Journal) -> Result<Self, DiskError> {
        Ok(Self {
            last_restore: disk.last_restore()?,
            disk,
            bucket,
            journal: Mutex::new(journal),
            needs_commit: Notify::new(),
            needs_space: Notify::new(),
            needs_maintenance: Notify::new(),
            may_have_space: Notify::new(),
            maintenance: tokio::sync::Mutex::new(()),
            known_version: Mutex::new(Version::First),
        })
    }

    /// After a failed sync nobody knows what the disk holds, and trying again could falsely succeed.
    pub fn stop_writes(&self, error: &DiskError) {
        match (self.journal.lock().failed.replace(error.clone()), error) {
            (None, DiskError::Fenced(cause)) => tracing::error!("{cause}"),
            (None, _) => tracing::error!("writes are refused until the server is restarted: {error}"),
            _ => {}
        }
        self.may_have_space.notify_waiters();
    }
}
