//! The state that one node's requests and tasks share.

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::address::{Address, class, hash};
use super::catalog::Catalog;
use super::connection::Connection;
use super::errors::{NO_QUORUM, UPGRADE_BLOCKED};
use super::queue::Queues;
use super::settings::Settings;
use super::shard::Shard;
use crate::protocol::{Name, StreamId};
use crate::store::context::Context;
use crate::store::error::Error;

const MAX_REVIEWED_NAMES: usize = 4096;

/// A handle on this process's part in the cluster, which is cheap to clone.
#[derive(Clone)]
pub struct Node(Arc<NodeState>);

pub struct NodeState {
    pub context: Context,
    pub(super) settings: Settings,
    pub(super) connection: Arc<Connection>,
    /// Set once they are known to exist.
    pub(super) shards: OnceLock<Vec<Shard>>,
    /// Whether they are not set because a node of an earlier release has been seen.
    pub(super) is_upgrade_blocked: AtomicBool,
    pub(super) catalog: Catalog,
    pub(super) queues: Queues,
    /// Held while a record is put in the cache, so that the latest record of a name wins.
    pub(super) installing: Mutex<()>,
    /// The greatest id that this node has given a stream.
    pub(super) last_id: Mutex<StreamId>,
    /// How many streams this node follows for their live readers.
    pub(super) feeds: AtomicUsize,
    /// Held while this node is the coordinator.
    pub(super) coordinating: tokio::sync::Mutex<()>,
    /// The names without a stream for which this node has lately asked for a task.
    pub(super) reviewed_names: Cache<Name, ()>,
    /// Set once a listing has worked, which after an upgrade takes a while.
    pub(super) can_list: AtomicBool,
    /// Says that the observer cannot be told of every change that it has missed.
    pub(super) has_missed_changes: Notify,
    /// Tells those who rely on republished records that some may have been lost.
    pub(super) recovered: Notify,
}

impl Deref for Node {
    type Target = NodeState;

    fn deref(&self) -> &NodeState {
        &self.0
    }
}

impl Node {
    pub(super) fn new(context: Context, settings: Settings, connection: Arc<Connection>) -> Self {
        Self(Arc::new(NodeState {
            context,
            catalog: Catalog::new(Shard::new(&connection, &settings.prefix, "names")),
            settings,
            connection,
            shards: OnceLock::new(),
            is_upgrade_blocked: false.into(),
            queues: Queues::default(),
            installing: Mutex::default(),
            last_id: Mutex::default(),
            feeds: AtomicUsize::new(0),
            coordinating: Default::default(),
            reviewed_names: Cache::new(MAX_REVIEWED_NAMES),
            can_list: false.into(),
            has_missed_changes: Notify::new(),
            recovered: Notify::new(),
        }))
    }

    pub(super) fn provisioned_shards(&self) -> Result<&Vec<Shard>, Error> {
        self.shards.get().ok_or_else(|| if self.is_upgrade_blocked.load(Relaxed) { UPGRADE_BLOCKED } else { NO_QUORUM })
    }

    pub(super) fn address<'a>(&'a self, name: &'a Name) -> Result<Address<'a>, Error> {
        let (shards, hash) = (self.provisioned_shards()?, hash(name));
        let shard = &shards[(hash % shards.len() as u128) as usize];
        Ok(Address { name, shard, key: format!("{}.{hash:032x}", class(name.as_str())) })
    }

    /// When a request that begins now stops waiting for the cluster.
    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.settings.timeout
    }

    pub async fn missed_remote_changes(&self) {
        self.has_missed_changes.notified().await;
    }
}
