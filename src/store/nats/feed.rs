//! Hearing of other nodes' writes. JetStream republishes each record once it is committed.
//!
//! It does so at most once. A record has the whole state, though, so the next one makes up for a lost one. A feed that
//! has heard nothing for a while also reads the last record.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::Message;
use futures_util::StreamExt;
use tokio::time::{Instant, sleep_until};

use super::address::Address;
use super::cached_head::{CachedHead, with_cached_head};
use super::draft::read_recording_millis;
use super::errors::{NO_QUORUM, UNREADABLE};
use super::node::Node;
use super::reply::Stored;
use crate::protocol::Life;
use crate::store::cache::Stream;
use crate::store::error::Error;

/// How long a feed hears nothing before it reads the last record.
const LEAST_QUIET: Duration = Duration::from_secs(2);
/// With many feeds, each asks less often.
const QUIET_PER_FEED: Duration = Duration::from_millis(4);
/// A feed outlasts its readers, since those who long-poll come back.
const LINGER: Duration = Duration::from_secs(10);

impl Node {
    /// Keeps a stream up to date for as long as it has live readers, and a little longer.
    pub fn follow(&self, stream: &Arc<Stream>) {
        if with_cached_head(stream, |cached| std::mem::replace(&mut cached.has_feed, true)) == Some(false) {
            let (node, stream) = (self.clone(), stream.clone());
            tokio::spawn(async move {
                node.feeds.fetch_add(1, Relaxed);
                if let Err(error) = node.feed(&stream).await {
                    tracing::error!("the readers of the stream {} hear of no other node: {error}", stream.name);
                }
                node.feeds.fetch_sub(1, Relaxed);
            });
        }
    }

    async fn feed(&self, stream: &Arc<Stream>) -> Result<(), Error> {
        let address = self.address(&stream.name)?;
        let subject = format!("{}.live.{}", self.settings.prefix, address.key);
        let mut records = self.connection.client.subscribe(subject).await.map_err(|_| Error::Stopping)?;
        // The barrier follows the subscription to the leader, so nothing falls between the first look and the first record.
        let mut outcome = address.shard.barrier(self.deadline()).await.map(drop);
        let (mut ask_at, mut followed_at) = (Instant::now(), Instant::now());
        loop {
            outcome.unwrap_or_else(|error| tracing::debug!("the feed of the stream {} lags: {error}", stream.name));
            let (now, quiet) = (Instant::now(), LEAST_QUIET.max(QUIET_PER_FEED * self.feeds.load(Relaxed) as u32));
            let is_followed = {
                let inner = &mut *stream.lock();
                if inner.committed.life != Life::Live || (inner.followers == 0 && now > followed_at + LINGER) {
                    inner.backend_data::<CachedHead>().into_iter().for_each(|cached| cached.has_feed = false);
                    return Ok(());
                }
                inner.followers > 0
            };
            if is_followed {
                followed_at = now;
                self.touch(stream);
            }
            let touch_interval = read_recording_millis(&stream.config, &stream.lock().state);
            let wake_at =
                ask_at.min(now + touch_interval.map_or(LINGER, |millis| Duration::from_millis(millis.max(50))));
            outcome = tokio::select! {
                record = records.next() => self.hear(&address, record.ok_or(Error::Stopping)?).await,
                () = self.recovered.notified() => self.refresh(&address, false, self.deadline()).await.map(drop),
                () = sleep_until(wake_at) => match wake_at == ask_at {
                    true => self.refresh(&address, false, self.deadline()).await.map(drop),
                    false => {
                        outcome = Ok(());
                        continue;
                    }
                },
            };
            ask_at = Instant::now() + if outcome.is_ok() { quiet } else { LEAST_QUIET / 4 };
        }
    }

    async fn hear(&self, address: &Address<'_>, message: Message) -> Result<(), Error> {
        let seq = message.headers.as_ref().and_then(|headers| headers.get_last("Nats-Sequence")?.as_str().parse().ok());
        let (stored, deadline) = (
            Stored { seq: seq.ok_or(UNREADABLE)?, subject: address.records(), payload: message.payload },
            self.deadline(),
        );
        if self.cached(address.name).is_some_and(|known| known.head.seq >= stored.seq) {
            return Ok(());
        }
        let head = self.head_from(address, &stored, deadline).await?.ok_or(NO_QUORUM)?;
        self.install_with_ancestors(address, head, deadline).await.map(drop)
    }
}
