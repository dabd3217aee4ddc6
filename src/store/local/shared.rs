//! The state that the local backend's requests and tasks share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::journal::Journal;
use super::timers::Timers;
use crate::protocol::{Name, StreamId};
use crate::store::clock::{Clock, WallClock};
use crate::store::context::{Context, Limits};
use crate::store::disk::{Disk, DiskError};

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
    pub journal: Mutex<Journal>,
    pub needs_commit: Notify,
    pub needs_space: Notify,
    pub needs_maintenance: Notify,
    /// Wakes the writers that the journal could not take.
    pub may_have_space: Notify,
    /// Held for each checkpoint and compaction, so that closing can wait for the one under way.
    pub maintenance: tokio::sync::Mutex<()>,
    /// Whether the directory's format is known to allow extras.
    pub allows_extras: AtomicBool,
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
    pub fn new(disk: Arc<Disk>, journal: Journal) -> Self {
        Self {
            disk,
            journal: Mutex::new(journal),
            needs_commit: Notify::new(),
            needs_space: Notify::new(),
            needs_maintenance: Notify::new(),
            may_have_space: Notify::new(),
            maintenance: tokio::sync::Mutex::new(()),
            allows_extras: false.into(),
        }
    }

    /// After a failed sync nobody knows what the disk holds, and trying again could falsely succeed.
    pub fn stop_writes(&self, error: &DiskError) {
        if self.journal.lock().failed.replace(error.clone()).is_none() {
            tracing::error!("writes are refused until the server is restarted: {error}");
        }
        self.may_have_space.notify_waiters();
    }
}
