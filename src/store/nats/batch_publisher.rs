//! Group commit for a shard: a lone message leaves at once, and whatever arrives meanwhile leaves together.
//!
//! JetStream syncs on every replica for each entry of its Raft log, and makes an entry of the few messages that it has
//! waiting. An atomic batch is one entry, though, and has one answer. It fails whole, so its messages are then sent singly.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_nats::{HeaderMap, StatusCode, Subject, header};
use bytes::Bytes;
use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::connection::{ATTEMPT_TIMEOUT, Connection};
use super::errors::full;
use super::reply::{Reply, Seq};
use crate::store::error::Error;

const MAX_QUEUED: usize = 4096;
/// The longest that messages without an answer delay the next ones.
const LONGEST_WAIT: Duration = Duration::from_millis(50);
/// After this many messages at once, the publisher pauses for half the time that they took, so that the writers who were
/// just answered can join the next batch.
const BUSY_AT_MESSAGES: usize = 8;
/// Within JetStream's limits for a batch, and for an entry.
const BATCH_MESSAGES: usize = 256;
const BATCH_BYTES: usize = 128 << 10;

/// The subject has another last message, or one is about to be committed.
const CONFLICTS: [u32; 2] = [10071, 10164];
/// JetStream's error codes for a batch that is incomplete, and for too many batches under way.
const BATCH_FAILURES: [u32; 2] = [10176, 10210];
/// Batches are off, or must be smaller.
const BATCH_REFUSALS: [u32; 2] = [10174, 10199];
/// A limit of the account or the stream is reached.
const SHORTAGES: [u32; 2] = [10002, 10077];
/// A limit of the server that answered is reached. Another server may take the lead from it.
const LOCAL_SHORTAGES: [u32; 2] = [10023, 10047];

/// What became of one attempt to publish.
#[derive(Clone, Copy)]
pub enum Delivery {
    Stored(Seq),
    /// Its condition did not hold, for the server that answered first.
    Rejected,
    /// It was certainly not stored.
    Undelivered,
    /// It may have been stored.
    Unanswered,
}

pub struct Outgoing {
    pub subject: Subject,
    pub condition: Option<Condition>,
    pub payload: Bytes,
}

#[derive(Clone, Copy)]
pub struct Condition {
    /// The message is stored only if this is its subject's last.
    pub after: Seq,
    /// Whether JetStream removes it by itself, long after any request that could have seen what came before it.
    pub expires: bool,
}

impl Outgoing {
    fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        if let Some(Condition { after, expires }) = self.condition {
            headers.insert(header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, after.to_string());
            if expires {
                headers.insert(header::NATS_MESSAGE_TTL, "10m");
            }
        }
        headers
    }
}

type Queued = (Outgoing, oneshot::Sender<Result<Delivery, Error>>);

pub struct BatchPublisher {
    queue: mpsc::Sender<Queued>,
    target: Arc<Target>,
}

struct Target {
    connection: Arc<Connection>,
    is_replicated: AtomicBool,
    may_batch: AtomicBool,
}

impl BatchPublisher {
    pub fn start(connection: Arc<Connection>) -> Self {
        let (queue, jobs) = mpsc::channel(MAX_QUEUED);
        let target = Arc::new(Target { connection, is_replicated: true.into(), may_batch: false.into() });
        tokio::spawn(run(target.clone(), jobs));
        Self { queue, target }
    }

    pub fn configure(&self, is_replicated: bool, allows_batches: bool) {
        self.target.is_replicated.store(is_replicated, Relaxed);
        // Without replicas there is no Raft log to spare, and JetStream would stage each batch in a file.
        self.target.may_batch.store(is_replicated && allows_batches, Relaxed);
    }

    /// Stores the message at most once, if it has a condition.
    pub async fn publish_once(&self, message: Outgoing, deadline: Instant) -> Result<Delivery, Error> {
        let (answer, answered) = oneshot::channel();
        let Ok(Ok(())) = timeout_at(deadline, self.queue.send((message, answer))).await else {
            return Ok(Delivery::Undelivered);
        };
        timeout_at(deadline, answered).await.ok().and_then(Result::ok).unwrap_or(Ok(Delivery::Unanswered))
    }
}

async fn run(target: Arc<Target>, mut queue: mpsc::Receiver<Queued>) {
    let mut jobs = Vec::new();
    while let count @ 1.. = queue.recv_many(&mut jobs, MAX_QUEUED).await {
        let (began, most) = (Instant::now(), if target.may_batch.load(Relaxed) { BATCH_MESSAGES } else { 1 });
        let wanted = jobs.drain(..).filter(|(_, answer)| !answer.is_closed());
        let deliveries = batches(wanted, most).into_iter().map(|batch| deliver(target.clone(), batch));
        // Those that are not done by then go on in their task.
        drop(timeout(LONGEST_WAIT, tokio::spawn(join_all(deliveries))).await);
        if count >= BUSY_AT_MESSAGES {
            // The process may have been paused meanwhile.
            sleep(began.elapsed().min(LONGEST_WAIT) / 2).await;
        }
    }
}

fn batches(jobs: impl Iterator<Item = Queued>, most: usize) -> Vec<Vec<Queued>> {
    let (mut batches, mut bytes) = (Vec::<Vec<Queued>>::new(), 0);
    for job in jobs {
        bytes += job.0.payload.len();
        match batches.last_mut().filter(|batch| batch.len() < most && bytes <= BATCH_BYTES) {
            Some(batch) => batch.push(job),
            None => {
                bytes = job.0.payload.len();
                batches.push(vec![job]);
            }
        }
    }
    batches
}

async fn deliver(target: Arc<Target>, batch: Vec<Queued>) {
    let (messages, answers): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
    let count = messages.len() as u64;
    let singly = || join_all(messages.chunks(1).map(|one| publish(&target, one)));
    let outcomes = match publish(&target, &messages).await {
        Ok(Delivery::Stored(first)) => (first..first + count).map(|seq| Ok(Delivery::Stored(seq))).collect(),
        Err(_) if count > 1 => singly().await,
        // The true leader may have stored what a deposed one rejected, so no failure now means that nothing was stored.
        Ok(Delivery::Rejected) if count > 1 => {
            let in_doubt = |outcome| match outcome {
                Ok(Delivery::Undelivered) | Err(_) => Ok(Delivery::Unanswered),
                answered => answered,
            };
            singly().await.into_iter().map(in_doubt).collect()
        }
        outcome => vec![outcome; messages.len()],
    };
    // Some callers may have left.
    answers.into_iter().zip(outcomes).for_each(|(answer, outcome)| drop(answer.send(outcome)));
}

/// Stores all of the messages in a row, or none. The number that comes back is the first one's.
async fn publish(
    Target { connection, is_replicated, may_batch }: &Target,
    messages: &[Outgoing],
) -> Result<Delivery, Error> {
    let (until, count) = (Instant::now() + ATTEMPT_TIMEOUT, messages.len() as u64);
    let batch = (count > 1).then(|| format!("{:x}", fastrand::u64(..)));
    let mut replies = None;
    for (number, message) in (1..).zip(messages) {
        let (subject, mut headers, payload) = (message.subject.clone(), message.headers(), message.payload.clone());
        if let Some(batch) = &batch {
            headers.insert(header::NATS_BATCH_ID, batch.as_str());
            headers.insert(header::NATS_BATCH_SEQUENCE, number.to_string());
            if number == count {
                headers.insert(header::NATS_BATCH_COMMIT, "1");
            }
        }
        if number == count {
            replies = connection.request(subject, headers, payload, until).await;
        } else if !connection.publish(subject, headers, payload, until).await {
            break;
        }
    }
    let Some(mut replies) = replies else { return Ok(Delivery::Undelivered) };
    let Some(reply) = replies.next(until).await else { return Ok(Delivery::Unanswered) };
    Ok(match Reply::of(&reply) {
        Some(Reply { error: Some(error), .. }) => match error.err_code {
            code if CONFLICTS.contains(&code) || BATCH_FAILURES.contains(&code) => Delivery::Rejected,
            code if BATCH_REFUSALS.contains(&code) => {
                if may_batch.swap(false, Relaxed) {
                    tracing::warn!("a shard gets no more batches, which slows its appends: {}", error.description);
                }
                Delivery::Rejected
            }
            code if SHORTAGES.contains(&code) || (LOCAL_SHORTAGES.contains(&code) && !is_replicated.load(Relaxed)) => {
                return Err(full(&error.description));
            }
            _ => {
                tracing::debug!("JetStream refused a message: {}", error.description);
                Delivery::Unanswered
            }
        },
        Some(Reply { seq: Some(last), count: stored, .. }) if stored.unwrap_or(1) == count && last >= count => {
            Delivery::Stored(last - (count - 1))
        }
        _ if reply.status == Some(StatusCode::NO_RESPONDERS) => Delivery::Undelivered,
        _ => Delivery::Unanswered,
    })
}
