//! Finding out whether the cluster answers, by writing a probe to each shard once a second.

use std::ops::Bound;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::errors::NO_QUORUM;
use super::node::Node;
use super::shard::Shard;
use crate::store::error::Error;

const PROBE_PAUSE: Duration = Duration::from_secs(1);
/// A node is not ready once every shard has been silent for this long...
const SILENCE_OF_ALL: Duration = Duration::from_secs(3);
/// ...or any one shard for this long, which outlasts an election.
const SILENCE_OF_ANY: Duration = Duration::from_secs(15);

impl Node {
    pub(super) fn all_shards(&self) -> impl Iterator<Item = &Shard> {
        self.shards.get().into_iter().flatten().chain([&self.catalog.shard])
    }

    pub fn check_reachable(&self) -> Result<(), Error> {
        self.provisioned_shards()?;
        let is_reachable = self.all_shards().any(|shard| shard.silence() < SILENCE_OF_ALL)
            && self.all_shards().all(|shard| shard.silence() < SILENCE_OF_ANY);
        if is_reachable { Ok(()) } else { Err(NO_QUORUM) }
    }

    pub fn check_ready(&self) -> Result<(), Error> {
        self.check_reachable()?;
        if self.can_list.load(Relaxed) {
            Ok(())
        } else {
            Err(Error::Busy("the list of streams is being brought up to date"))
        }
    }

    /// Returns whether streams can be listed.
    pub(super) async fn try_listing(&self) -> bool {
        let can_list = self.catalog.names(Bound::Unbounded, "", 1, self.settings.timeout).await.is_ok();
        self.can_list.store(can_list, Relaxed);
        can_list
    }

    pub(super) async fn probe_shards_forever(&self) {
        join_all(self.all_shards().map(|shard| self.probe_forever(shard))).await;
    }

    /// While writes fail, reads go unrecorded, so sliding TTLs restart after any disruption. This is called after each
    /// probe, and before anything is decided about a stream, which may be sooner. Returns the count of disruptions.
    pub(super) fn handle_disruptions(&self, shard: &Shard) -> u64 {
        let count = self.connection.disruptions() + shard.disruptions();
        if shard.handled_disruptions.load(Acquire) != count {
            self.context.clock.restart_sliding_ttls();
            shard.handled_disruptions.fetch_max(count, Release);
        }
        count
    }

    /// A probe is a write, so it takes a quorum.
    async fn probe_forever(&self, shard: &Shard) {
        const PROBES_PER_PURGE: u32 = 60;
        let (mut disruptions, mut was_silent) = (self.handle_disruptions(shard), false);
        for count in (0..PROBES_PER_PURGE).cycle() {
            let outcome = shard.barrier(self.deadline()).await;
            match (std::mem::replace(&mut was_silent, outcome.is_err()), &outcome) {
                (false, Err(_)) => tracing::warn!("the JetStream stream {} does not answer", shard.name),
                (true, Ok(_)) => tracing::info!("the JetStream stream {} answers again", shard.name),
                _ => {}
            }
            let now = self.handle_disruptions(shard);
            if std::mem::replace(&mut disruptions, now) != now && outcome.is_ok() {
                self.recovered.notify_waiters();
            }
            // Storage is full, so reads go unrecorded too.
            if matches!(outcome, Ok(None)) {
                self.context.clock.restart_sliding_ttls();
            }
            if let (Ok(Some(seq)), 1) = (outcome, count)
                && let Err(error) = shard.purge(&shard.probes(), seq, self.deadline()).await
            {
                tracing::debug!("old probes stay for now: {error}");
            }
            sleep(PROBE_PAUSE).await;
        }
    }
}
