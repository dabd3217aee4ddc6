//! One JetStream stream, and what can be relied on when it is read and written.
//!
//! - A publish that gets no answer may have been stored.
//! - A refusal for lack of space comes from the leader alone, which counts the messages that it has yet to commit.
//! - A direct get is answered by any replica, which may lag. What it returns is committed, though.
//! - Any other get is answered by whoever takes itself for the leader, which a deposed one does for some seconds.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_nats::{HeaderMap, Subject};
use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::batch_publisher::{BatchPublisher, Condition, Delivery, Outgoing};
use super::connection::{ATTEMPT_TIMEOUT, Connection, MAX_REPLIES};
use super::errors::NO_QUORUM;
use super::reply::{Reply, Seq, Stored};
use crate::store::error::Error;

const REPLICA_TIMEOUT: Duration = Duration::from_millis(500);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const READ_BYTES: usize = 1 << 20;
/// A follower can be a moment behind its leader.
const REPLICA_ATTEMPTS: usize = 4;
const END_OF_BATCH: u16 = 204;

pub struct Shard {
    connection: Arc<Connection>,
    pub name: String,
    /// What all of its subjects start with.
    pub subjects: String,
    /// When the last barrier that passed was sent, and its message.
    barrier: tokio::sync::Mutex<Option<(Instant, Option<Seq>)>>,
    heard_at: Mutex<Instant>,
    disruptions: AtomicU64,
    /// The disruptions, with those of the connection, after which sliding TTLs have been restarted.
    pub handled_disruptions: AtomicU64,
    pub publisher: BatchPublisher,
}

impl Shard {
    pub fn new(connection: &Arc<Connection>, prefix: &str, label: &str) -> Self {
        Self {
            connection: connection.clone(),
            name: format!("{prefix}_{label}"),
            subjects: format!("{prefix}.{label}"),
            barrier: Default::default(),
            heard_at: Mutex::new(Instant::now()),
            disruptions: AtomicU64::new(0),
            handled_disruptions: connection.disruptions().into(),
            publisher: BatchPublisher::start(connection.clone()),
        }
    }

    /// The subject of a request to JetStream about this shard.
    pub fn api(&self, request: &str) -> String {
        format!("{}.{request}.{}", self.connection.api_prefix, self.name)
    }

    pub fn probes(&self) -> String {
        format!("{}.probe", self.subjects)
    }

    pub fn silence(&self) -> Duration {
        self.heard_at.lock().elapsed()
    }

    /// Grows whenever its leader may have changed.
    pub fn disruptions(&self) -> u64 {
        self.disruptions.load(Relaxed)
    }

    /// Waits before a retry, and fails if the deadline has passed.
    pub async fn pause(&self, deadline: Instant) -> Result<(), Error> {
        sleep_until(deadline.min(Instant::now() + RETRY_PAUSE)).await;
        if Instant::now() < deadline { Ok(()) } else { Err(NO_QUORUM) }
    }

    /// Makes one attempt to publish. No answer, or no delivery, counts as a disruption, since the leader may have
    /// changed.
    pub async fn publish_once(
        &self,
        subject: &str,
        condition: Option<Condition>,
        payload: Bytes,
        deadline: Instant,
    ) -> Result<Delivery, Error> {
        let delivery = self
            .publisher
            .publish_once(Outgoing { subject: Subject::from(subject), condition, payload }, deadline)
            .await?;
        if matches!(delivery, Delivery::Undelivered | Delivery::Unanswered) {
            self.disruptions.fetch_add(1, Relaxed);
        }
        Ok(delivery)
    }

    /// For a message that does no harm if it is stored twice. None if its condition does not hold.
    pub async fn put(
        &self,
        subject: &str,
        condition: Option<Condition>,
        payload: Bytes,
        deadline: Instant,
    ) -> Result<Option<Seq>, Error> {
        loop {
            match self.publish_once(subject, condition, payload.clone(), deadline).await? {
                Delivery::Stored(seq) => return Ok(Some(seq)),
                Delivery::Rejected => return Ok(None),
                Delivery::Undelivered | Delivery::Unanswered => self.pause(deadline).await?,
            }
        }
    }

    /// Completes once a quorum has stored a message that was sent after this was called. Concurrent callers share one
    /// such message. Full storage must not stop reads, so the quorum then commits a purge instead, and this returns `None`.
    pub async fn barrier(&self, deadline: Instant) -> Result<Option<Seq>, Error> {
        let asked_at = Instant::now();
        let mut last = timeout_at(deadline, self.barrier.lock()).await.map_err(|_| NO_QUORUM)?;
        if let Some((_, seq)) = last.filter(|(sent_at, _)| *sent_at > asked_at) {
            return Ok(seq);
        }
        let sent_at = Instant::now();
        let seq = match self.put(&self.probes(), None, Bytes::new(), deadline).await {
            // A leader says that by itself, even if it is cut off, so it proves nothing.
            Err(Error::Full(_)) => self.purge_old_probes(deadline).await.map(|()| None)?,
            outcome => outcome?,
        };
        (*last, *self.heard_at.lock()) = (Some((sent_at, seq)), Instant::now());
        Ok(seq)
    }

    /// JetStream answers once a quorum has committed the purge, which needs no space.
    async fn purge_old_probes(&self, deadline: Instant) -> Result<(), Error> {
        loop {
            let until = deadline.min(Instant::now() + ATTEMPT_TIMEOUT);
            if let Ok(Reply { error: None, .. }) =
                self.call("PURGE", json!({ "filter": self.probes(), "keep": 1 }), until).await
            {
                return Ok(());
            }
            self.disruptions.fetch_add(1, Relaxed);
            self.pause(deadline).await?;
        }
    }

    /// A subject's last message, as far as one server knows.
    pub async fn last(&self, subject: &str, deadline: Instant) -> Result<Option<Stored>, Error> {
        self.get(json!({ "last_by_subj": subject }), false, deadline).await
    }

    /// The same, but no older than any that was committed before this was called.
    pub async fn last_confirmed(&self, subject: &str, deadline: Instant) -> Result<Option<Stored>, Error> {
        self.get(json!({ "last_by_subj": subject }), true, deadline).await
    }

    /// With `confirms`, this sends the query, waits for a barrier, and takes the latest answer. A leader that is cut
    /// off cannot commit the barrier. A deposed one that has come back may answer too, but by then so has the true
    /// leader.
    async fn get(&self, query: Value, confirms: bool, deadline: Instant) -> Result<Option<Stored>, Error> {
        let (subject, query) = (self.api("STREAM.MSG.GET"), Bytes::from(query.to_string()));
        loop {
            let _permit = timeout_at(deadline, self.connection.api_requests.acquire()).await.map_err(|_| NO_QUORUM)?;
            let (disruptions, until) = (self.disruptions(), deadline.min(Instant::now() + ATTEMPT_TIMEOUT));
            if let Some(mut replies) =
                self.connection.request(subject.clone(), HeaderMap::new(), query.clone(), until).await
            {
                if confirms {
                    self.barrier(deadline).await?;
                }
                let first = replies.next(until).await;
                let answers = first.into_iter().chain(std::iter::from_fn(|| replies.next_buffered()));
                let found = answers.filter_map(|reply| Reply::of(&reply)?.into_found());
                let latest = found.max_by_key(|found| found.as_ref().map(|stored| stored.seq));
                if let Some(latest) = latest.filter(|_| !confirms || self.disruptions() == disruptions) {
                    return Ok(latest);
                }
            }
            self.pause(deadline).await?;
        }
    }

    /// Up to `most` of a subject's messages from `from` on, with none left out in between.
    pub async fn read(&self, subject: &str, from: Seq, most: usize, deadline: Instant) -> Result<Vec<Stored>, Error> {
        match self.read_from_a_replica(subject, from, most).await {
            found if found.is_empty() => Ok(self
                .get(json!({ "seq": from.max(1), "next_by_subj": subject }), false, deadline)
                .await?
                .into_iter()
                .collect()),
            found => Ok(found),
        }
    }

    pub async fn read_from_a_replica(&self, subject: &str, from: Seq, most: usize) -> Vec<Stored> {
        let (most, mut query) = (most.min(MAX_REPLIES - 1), json!({ "seq": from.max(1), "next_by_subj": subject }));
        if most > 1 {
            (query["batch"], query["max_bytes"]) = (most.into(), READ_BYTES.into());
        }
        self.get_directly(query, most).await.0
    }

    /// The message of a subject that only ever has that one.
    pub async fn only(&self, subject: &str, deadline: Instant) -> Result<Option<Stored>, Error> {
        match self.get_directly(json!({ "last_by_subj": subject }), 1).await.0.pop() {
            Some(found) => Ok(Some(found)),
            None => self.last(subject, deadline).await,
        }
    }

    /// The last message of each of the subjects that has any, no older than this call. The answer also has the last probe,
    /// which shows whether its replica has come as far as a barrier. Returns `None` if no replica gives such an answer.
    pub async fn last_of_each(
        &self,
        mut subjects: Vec<String>,
        deadline: Instant,
    ) -> Result<Option<Vec<Stored>>, Error> {
        let Some(barrier) = self.barrier(deadline).await? else { return Ok(None) };
        let permits = self.connection.listed_records.acquire_many(subjects.len() as u32);
        let _permits = timeout_at(deadline, permits).await.map_err(|_| NO_QUORUM)?;
        subjects.push(self.probes());
        for _ in 0..REPLICA_ATTEMPTS {
            let (mut found, is_whole) = self.get_directly(json!({ "multi_last": subjects }), MAX_REPLIES).await;
            let probe = found.iter().position(|stored| stored.subject == self.probes() && stored.seq >= barrier);
            if let Some(probe) = probe.filter(|_| is_whole) {
                found.swap_remove(probe);
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Asks any replica for up to `most` messages, and says whether it has ended a batch with none left over.
    async fn get_directly(&self, query: Value, most: usize) -> (Vec<Stored>, bool) {
        let (soon, mut found) = (|| Instant::now() + REPLICA_TIMEOUT, Vec::<Stored>::new());
        let request =
            self.connection.request(self.api("DIRECT.GET"), HeaderMap::new(), query.to_string().into(), soon());
        let Some(mut replies) = request.await else { return (found, false) };
        while found.len() < most
            && let Some(reply) = replies.next(soon()).await
        {
            let text = |name: &str| Some(reply.headers.as_ref()?.get_last(name)?.as_str());
            let number = |name: &str| text(name)?.parse().ok();
            // Each names the one before it, so that one which was lost on the way is noticed.
            let follows = number("Nats-Last-Sequence").unwrap_or(0) == found.last().map_or(0, |last| last.seq);
            match (reply.status, number("Nats-Sequence").zip(text("Nats-Subject"))) {
                (None, Some((seq, subject))) if follows => {
                    found.push(Stored { seq, subject: subject.into(), payload: reply.payload })
                }
                (status, _) => {
                    return (
                        found,
                        follows
                            && status.is_some_and(|it| it.as_u16() == END_OF_BATCH)
                            && number("Nats-Num-Pending") == Some(0),
                    );
                }
            }
        }
        (found, false)
    }

    /// Removes the messages before `before` whose subjects match.
    pub async fn purge(&self, filter: &str, before: Seq, deadline: Instant) -> Result<(), Error> {
        // Nothing comes before 0 or 1, and JetStream would take either as a request to purge everything.
        if before <= 1 {
            return Ok(());
        }
        match self.call("PURGE", json!({ "filter": filter, "seq": before }), deadline).await? {
            Reply { error: None, .. } => Ok(()),
            Reply { error: Some(_), .. } => Err(NO_QUORUM),
        }
    }

    pub async fn purge_all(&self, filter: &str, deadline: Instant) -> Result<(), Error> {
        self.purge(filter, Seq::MAX >> 1, deadline).await
    }

    /// One request to the stream's API.
    pub async fn call(&self, verb: &str, body: Value, deadline: Instant) -> Result<Reply, Error> {
        let subject = self.api(&format!("STREAM.{verb}"));
        let mut replies = self
            .connection
            .request(subject, HeaderMap::new(), body.to_string().into(), deadline)
            .await
            .ok_or(NO_QUORUM)?;
        replies.next(deadline).await.as_ref().and_then(Reply::of).ok_or(NO_QUORUM)
    }
}
