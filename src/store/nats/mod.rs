//! The backend on a NATS JetStream cluster. A node holds nothing but caches, and any node serves any stream.
//!
//! Streams are hashed over a fixed number of JetStream streams, each called a `shard`, in which a stream has a subject
//! of its own (`address`). Each message there is a `record`: some data, and the stream's whole state after it. So loading
//! a stream reads one message (`loading`), and `reading` finds an offset by searching the shard's sequence numbers.
//!
//! All that a node is asked of one stream waits in that stream's `queue`. A `round` takes the waiting requests, decides
//! them on a `draft` of the last record that the node knows, and has the result committed (`commit`), on condition that
//! this record is still the last. If it is not, the round decides again on the later one. A round that changes nothing
//! instead proves that its record is current, by reading it again while a quorum stores an empty message, called a
//! barrier. Each shard's `batch_publisher` sends the records of many streams together.
//!
//! What is too large for a record goes into `blobs`, and `tables` keeps many producers or forks from making every record
//! large. A `feed` keeps a stream with live readers up to date, and `observing` does the same for subscriptions. The
//! `catalog` has all names in order, for each `listing`.
//!
//! Nothing is done for an idle stream. Each record's `bookkeeping` says what the stream will need, and `schedule` puts a
//! task for that in the catalog before the record is committed. One node, the `coordinator`, does the tasks when they fall
//! due (`maintenance`): expiry, upkeep, `packing` of small records, and `purging`. It also spreads the shards' `leaders`.
//! Creating a stream and changing a fork (`forks`) take several messages, and a task finishes what a dead node has left.
//!
//! `provision` makes or upgrades the JetStream streams, and `permissions` checks what the account may do with them.
//!
//! # Invariants
//!
//! - JetStream does all the ordering. A node with a stale cache can lose time, but cannot commit on stale state.
//! - The cache holds committed records only, and a record never replaces a later one there.
//! - The catalog may have too many names, and never too few.
//! - Whatever a stream will need is in a task before the record that causes it is committed.
//! - A source may keep too much for its forks, and never too little.
//!
//! # Lock order
//!
//! `NodeState::installing` comes first, and then either the cache's map or one stream. No further lock is taken under
//! those of the queues or the last id. None of these is held across an `await`. Three async locks are held while JetStream
//! answers, in this order: `NodeState::coordinating`, `Catalog::recent`, and each `Shard::barrier`.

mod address;
mod batch_publisher;
mod blobs;
mod bookkeeping;
mod cached_head;
mod catalog;
mod commit;
mod connection;
mod coordinator;
mod creation;
mod draft;
mod enqueue;
mod errors;
mod feed;
mod forks;
mod health;
mod leaders;
mod listing;
mod loading;
mod maintenance;
mod node;
mod observing;
mod operations;
mod packing;
mod permissions;
mod provision;
mod purging;
mod queue;
mod reading;
mod record;
mod reply;
mod round;
mod schedule;
mod settings;
mod shard;
mod tables;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use self::connection::Connection;
pub use self::node::Node;
pub use self::settings::{Credentials, Settings, Tls};
use super::clock::{Clock, WallClock};
use super::context::{Context, Limits, Upkeep};

/// How long start-up waits for the cluster, before the node serves without it.
const START_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// How long a node that stops waits to hand the coordination over. Otherwise its successor waits a few seconds.
const RESIGN_TIMEOUT: Duration = Duration::from_secs(1);

impl Node {
    /// Fails only for what waiting cannot cure.
    pub async fn connect(settings: Settings, limits: Limits, clock: WallClock) -> Result<Self, String> {
        let connection = Connection::connect(&settings).await?;
        let node = Self::new(Context::new(limits, Clock::new(clock, false)), settings, connection);
        node.provision_until(Instant::now() + START_TIMEOUT).await?;
        if node.shards.get().is_some() {
            node.try_listing().await;
        }
        Ok(node)
    }

    /// Does all of the node's background work.
    pub async fn run(self, upkeep: Option<Upkeep>) {
        while self.shards.get().is_none() {
            if let Err(cause) = self.provision_until(Instant::now() + 4 * START_TIMEOUT).await {
                tracing::error!("the cluster cannot be used: {cause}");
                sleep(START_TIMEOUT).await;
            }
        }
        self.recovered.notify_waiters();
        let get_ready = async {
            while !self.can_list.load(Relaxed) && !self.try_listing().await {
                sleep(RETRY_PAUSE).await;
            }
        };
        tokio::join!(
            get_ready,
            self.probe_shards_forever(),
            self.hear_of_contention(),
            self.coordinate_when_needed(upkeep)
        );
    }

    /// Lets the rounds under way finish, and refuses every change after them.
    pub async fn close(&self) {
        while !self.queues.are_empty() {
            sleep(Duration::from_millis(10)).await;
        }
        self.context.stop_accepting_changes();
        self.catalog.has_new_task.notify_one();
        drop(timeout(RESIGN_TIMEOUT, self.coordinating.lock()).await);
    }
}
