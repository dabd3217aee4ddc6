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
//! A `feed` keeps a stream with live readers up to date. The `catalog` has all names in order, for listings. Creating a
//! stream, changing a fork (`forks`) and giving space back (`maintenance`) each take several messages, and are done in
//! steps that any node can repeat.
//!
//! # Invariants
//!
//! - JetStream does all the ordering. A node with a stale cache can lose time, but cannot commit on stale state.
//! - The cache holds committed records only, and a record never replaces a later one there.
//! - The catalog may have too many names, and never too few.
//! - A source may keep too much for its forks, and never too little.
//!
//! # Lock order
//!
//! `NodeState::installing` comes first, and then either the cache's map or one stream. No further lock is taken under
//! those of the queues, the catalog's names or the last id. None of these is held across an `await`. Two async locks
//! are held while JetStream answers, and never together: `Catalog::read_to`, which comes before the catalog's names,
//! and each `Shard::barrier`.

mod address;
mod batch_publisher;
mod cached_head;
mod catalog;
mod commit;
mod connection;
mod creation;
mod draft;
mod enqueue;
mod errors;
mod feed;
mod forks;
mod health;
mod loading;
mod maintenance;
mod node;
mod operations;
mod provision;
mod queue;
mod reading;
mod record;
mod reply;
mod round;
mod schedule;
mod settings;
mod shard;

use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::time::{Instant, sleep};

use self::connection::Connection;
pub use self::node::Node;
pub use self::settings::{Credentials, Settings, Tls};
use super::clock::{Clock, WallClock};
use super::context::{Context, Limits, Upkeep};

/// How long start-up waits for the cluster, before the node serves without it.
const START_TIMEOUT: Duration = Duration::from_secs(15);

impl Node {
    /// Fails only for what waiting cannot cure.
    pub async fn connect(settings: Settings, limits: Limits, clock: WallClock) -> Result<Self, String> {
        let connection = Connection::connect(&settings).await?;
        let node = Self::new(Context::new(limits, Clock::new(clock, false)), settings, connection);
        node.provision_until(Instant::now() + START_TIMEOUT).await?;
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
        tokio::join!(
            self.probe_shards_forever(),
            self.hear_of_contention(),
            OptionFuture::from(upkeep.as_ref().map(|upkeep| self.maintain_forever(upkeep))),
            self.catalog.follow(self.settings.timeout),
        );
    }

    /// Lets the rounds under way finish, and refuses every change after them.
    pub async fn close(&self) {
        while !self.queues.are_empty() {
            sleep(Duration::from_millis(10)).await;
        }
        self.context.stop_accepting_changes();
    }
}
