//! Telling the store's observer of other nodes' writes.
//!
//! JetStream republishes each record at most once. To make up for any that were lost, the node also reads each shard on
//! from where it last did, after a disruption and at intervals. That costs as much as was written, and nothing for idle
//! streams.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep, timeout};

use super::address::{USERS, class};
use super::node::Node;
use super::record;
use super::reply::Seq;
use super::shard::Shard;
use crate::protocol::Name;
use crate::store::error::Error;

const REVIEW_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// The last record of a deleted stream lasts for ten minutes. After a longer gap than this, deletions may have been missed.
const LONGEST_GAP: Duration = Duration::from_secs(300);
const MESSAGES_AT_ONCE: usize = 2000;

impl Node {
    /// From now on the store's observer hears of every node's writes to the streams of a feature, or else of users.
    pub async fn observe_remote_changes(&self, prefix: &str) -> Result<(), Error> {
        let (class, shards) = (class(prefix).to_owned(), self.provisioned_shards()?);
        let starts = try_join_all(shards.iter().map(|shard| self.present_end_of(shard))).await?;
        let subject = format!("{}.live.{class}.*", self.settings.prefix);
        let (mut records, node) =
            (self.connection.client.subscribe(subject).await.map_err(|_| Error::Stopping)?, self.clone());
        tokio::spawn(async move {
            let hear = async {
                while let Some(record) = records.next().await {
                    node.report(&record.payload);
                }
            };
            tokio::join!(hear, node.review_forever(&class, starts));
        });
        Ok(())
    }

    /// While storage is full, the last probe that was stored is about the last message.
    async fn present_end_of(&self, shard: &Shard) -> Result<Seq, Error> {
        match shard.barrier(self.deadline()).await? {
            Some(seq) => Ok(seq),
            None => Ok(shard.last(&shard.probes(), self.deadline()).await?.map_or(0, |probe| probe.seq)),
        }
    }

    fn report(&self, record: &[u8]) {
        if let Ok(name) = record::decode::<Name>(record) {
            self.context.tell_observer(&name);
        }
    }

    /// The first review comes soon, since the subscription may not have reached every leader at once.
    async fn review_forever(&self, class: &str, mut read_to: Vec<Seq>) {
        let (mut reviewed_at, mut pause) = (Instant::now(), RETRY_PAUSE);
        loop {
            drop(timeout(pause, self.recovered.notified()).await);
            let (started, shards) = (Instant::now(), self.shards.get().into_iter().flatten());
            let reviews = shards.zip(&mut read_to).map(|(shard, read_to)| self.review(shard, class, read_to));
            if try_join_all(reviews).await.is_err() {
                pause = Duration::ZERO;
                sleep(RETRY_PAUSE).await;
                continue;
            }
            if std::mem::replace(&mut reviewed_at, started).elapsed() > LONGEST_GAP {
                self.has_missed_changes.notify_one();
            }
            pause = REVIEW_INTERVAL;
        }
    }

    async fn review(&self, shard: &Shard, class: &str, read_to: &mut Seq) -> Result<(), Error> {
        let (goal, own) =
            (shard.barrier(self.deadline()).await?.unwrap_or(Seq::MAX), format!("{}.{class}.", shard.subjects));
        // JetStream would go through the subjects of all users' streams to match a filter for them.
        let filter = if class == USERS { format!("{}.>", shard.subjects) } else { format!("{own}*.r") };
        while *read_to < goal {
            let found = shard.read(&filter, *read_to + 1, MESSAGES_AT_ONCE, self.deadline()).await?;
            let Some(last) = found.last() else { break };
            let records =
                found.iter().filter(|stored| stored.subject.starts_with(&own) && stored.subject.ends_with(".r"));
            records.for_each(|stored| self.report(&stored.payload));
            *read_to = last.seq;
        }
        Ok(())
    }
}
