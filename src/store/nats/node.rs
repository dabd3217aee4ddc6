//! The state that one node's requests and tasks share.

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::address::{Address, class, hash};
use super::catalog::Catalog;
use super::connection::Connection;
use super::errors::NO_QUORUM;
use super::queue::Queues;
use super::settings::Settings;
use super::shard::Shard;
use crate::protocol::{Name, StreamId};
use crate::store::context::Context;
use crate::store::error::Error;

/// A handle on this process's part in the cluster, which is cheap to clone.
#[derive(Clone)]
pub struct Node(Arc<NodeState>);

pub struct NodeState {
    pub context: Context,
    pub(super) settings: Settings,
    pub(super) connection: Arc<Connection>,
    /// Set once they are known to exist.
    pub(super) shards: OnceLock<Vec<Shard>>,
    pub(super) catalog: Catalog,
    pub(super) queues: Queues,
    /// Held while a record is put in the cache, so that the latest record of a name wins.
    pub(super) installing: Mutex<()>,
    /// The greatest id that this node has given a stream.
    pub(super) last_id: Mutex<StreamId>,
    /// How many streams this node follows for their live readers.
    pub(super) feeds: AtomicUsize,
    /// Whether the cluster's format is known to allow extras.
    pub(super) allows_extras: AtomicBool,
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
            queues: Queues::default(),
            installing: Mutex::default(),
            last_id: Mutex::default(),
            feeds: AtomicUsize::new(0),
            allows_extras: false.into(),
            recovered: Notify::new(),
        }))
    }

    pub(super) fn address<'a>(&'a self, name: &'a Name) -> Result<Address<'a>, Error> {
        let (shards, hash) = (self.shards.get().ok_or(NO_QUORUM)?, hash(name));
        let shard = &shards[(hash % shards.len() as u128) as usize];
        Ok(Address { name, shard, key: format!("{}.{hash:032x}", class(name.as_str())) })
    }

    /// When a request that begins now stops waiting for the cluster.
    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.settings.timeout
    }

    /// Completes when the cluster answers again after a disruption.
    pub async fn missed_remote_changes(&self) {
        self.recovered.notified().await;
    }
}
