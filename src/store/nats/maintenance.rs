//! Expiring streams and running their upkeep on time, and giving their space back.
//!
//! Every node does this for every stream, and each step may be repeated. A node also scans all names, at one a second,
//! and in that way finishes whatever a dead node has left undone.

use std::ops::Bound;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{MissedTickBehavior, interval};

use super::address::Address;
use super::cached_head::Found;
use super::catalog::with_random_delay;
use super::node::Node;
use super::record::{self, Data, Head, Record};
use super::schedule::PURGE_PERIOD_MILLIS;
use crate::protocol::Name;
use crate::store::context::Upkeep;
use crate::store::error::Error;

const TICK: Duration = Duration::from_millis(250);
const TICKS_PER_SCANNED_NAME: u32 = 4;
const STREAMS_AT_ONCE: usize = 64;
const FAILURE_PAUSE_SECONDS: u64 = 5;
/// How often a stream with retention is looked at, in case its writer has died.
const RETENTION_CHECK_SECONDS: u64 = 60;

impl Node {
    pub(super) async fn maintain_forever(&self, upkeep: &Upkeep) {
        let (mut ticks, mut under_way, mut last_scanned) = (interval(TICK), FuturesUnordered::new(), None);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut count = 0;
        loop {
            tokio::select! {
                Some(()) = under_way.next() => {}
                _ = ticks.tick() => {
                    count = (count + 1) % TICKS_PER_SCANNED_NAME;
                    if count == 0 {
                        last_scanned = self.scan_next(last_scanned.take());
                    }
                }
            }
            while under_way.len() < STREAMS_AT_ONCE
                && let Some(name) = self.catalog.take_due(self.context.clock.now())
            {
                under_way.push(self.maintain_or_retry(name, upkeep));
            }
        }
    }

    /// Schedules the name after the last, and returns it.
    fn scan_next(&self, last: Option<Name>) -> Option<Name> {
        let next = self.catalog.names(last.as_ref().map_or(Bound::Unbounded, Bound::Excluded), "", 1).pop()?;
        self.catalog.schedule(&next, self.context.clock.now());
        Some(next)
    }

    async fn maintain_or_retry(&self, name: Name, upkeep: &Upkeep) {
        match self.maintain(&name, upkeep).await {
            // The stream was deleted or trimmed meanwhile, and whoever did that comes back to it.
            Ok(()) | Err(Error::Refused(_) | Error::Stopping) => {}
            Err(error) => {
                if !matches!(error, Error::Unreachable(_) | Error::Unconfirmed { .. }) {
                    tracing::error!("the stream {name} could not be expired, trimmed or compacted: {error}");
                }
                self.catalog.schedule(&name, self.context.clock.now().plus_seconds(FAILURE_PAUSE_SECONDS));
            }
        }
    }

    async fn maintain(&self, name: &Name, upkeep: &Upkeep) -> Result<(), Error> {
        // Reading a stream expires it if its time has come.
        let (Found { head, stream }, now) = (self.read_confirmed(name).await?, self.context.clock.now());
        let Some(stream) = stream else { return self.purge_deleted(name).await };
        let has_retention = head.record.state.lifetime(&stream.config).has_retention();
        let check_at = has_retention.then(|| now.plus_seconds(RETENTION_CHECK_SECONDS));
        let is_due = self.due(&head).is_some_and(|due| due <= now);
        self.due(&head)
            .into_iter()
            .chain(check_at)
            .min()
            .inspect(|&due| self.catalog.schedule(name, with_random_delay(due.max(now))));
        if is_due {
            upkeep(stream).await?;
            if now.0 % PURGE_PERIOD_MILLIS > 2 * TICK.as_millis() as u64 {
                return Ok(());
            }
        }
        self.check_forks(&head).await?;
        self.pass_claim_on(&head).await?;
        self.purge_unneeded(&self.address(name)?, &head).await
    }

    /// Removes all that is left of a stream. JetStream removes the fence by itself later.
    async fn purge_deleted(&self, name: &Name) -> Result<(), Error> {
        let Some(entry) = self.catalog.entry(name, self.deadline()).await? else { return Ok(()) };
        let (Found { head, stream: None }, address) = (self.fence(name).await?, self.address(name)?) else {
            return Ok(());
        };
        self.pass_claim_on(&head).await?;
        address.shard.purge(&address.subject("*"), head.seq, self.deadline()).await?;
        self.catalog.remove(name, entry, self.deadline()).await
    }

    /// Purges the records before the first that anybody can read, with their blobs. The blobs go first, since only the
    /// records lead to them.
    async fn purge_unneeded(&self, address: &Address<'_>, head: &Head) -> Result<(), Error> {
        let ([unneeded, _], subject) = (head.state().unneeded(), address.records());
        let Some(oldest) = address.shard.read(&subject, 0, 1, self.deadline()).await?.pop() else { return Ok(()) };
        let (kept, mut earlier_blob) = match head.config().map_or(0, |config| config.own_start()) {
            own_start if unneeded.end <= own_start && unneeded.end < head.record.start => (head.first(), None),
            _ if unneeded.end >= head.record.start => (head.seq, head.record.earlier_blob),
            _ => match self.seek(address, head, unneeded.end, None, self.deadline()).await? {
                Some((seq, record)) => (seq, record.earlier_blob),
                None => return Ok(()),
            },
        };
        if oldest.seq >= kept {
            return Ok(());
        }
        while let Some(seq) = earlier_blob.filter(|&seq| seq >= oldest.seq) {
            let stored =
                address.shard.read(&subject, seq, 1, self.deadline()).await?.pop().filter(|stored| stored.seq == seq);
            let Some(stored) = stored else { break };
            let record: Record = record::decode(&stored.payload)?;
            if let Data::Blob(blob) = &record.data {
                self.purge_blob(address, blob).await?;
            }
            earlier_blob = record.earlier_blob;
        }
        // Whatever is no later than the record before the stream's creation belongs to an earlier one.
        if oldest.seq < head.first()
            && let Some(first) = address.shard.read(&subject, head.first(), 1, self.deadline()).await?.pop()
            && first.seq == head.first()
        {
            let before = record::decode::<Record>(&first.payload)?.previous;
            address.shard.purge(&address.subject("*"), before, self.deadline()).await?;
        }
        address.shard.purge(&subject, kept, self.deadline()).await
    }
}
