//! The queues of a node's requests, one for each stream that has any.

use std::collections::{HashMap, VecDeque};

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::cached_head::Found;
use super::draft::Draft;
use super::errors::NO_QUORUM;
use crate::protocol::Name;
use crate::store::error::Error;

/// A request with more data than this has a round to itself, and its data becomes a blob.
pub const ROUND_BYTES: usize = 256 << 10;
const ROUND_JOBS: usize = 1024;
const MAX_QUEUED_JOBS: usize = 64 << 10;

/// A queue exists exactly as long as a task runs its rounds.
#[derive(Default)]
pub struct Queues(Mutex<HashMap<Name, Queue>>);

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    /// How many conflicts in a row another node has last reported for this stream.
    remote_conflicts: u32,
}

/// One request in a queue.
pub struct Job {
    /// The most data that it adds, or `None` if it only reads.
    pub bytes: Option<usize>,
    pub deadline: Instant,
    pub work: Box<dyn Work>,
}

pub trait Work: Send {
    /// It may be called again, on a later draft.
    fn decide(&mut self, draft: &mut Draft);
    fn finish(self: Box<Self>, outcome: Result<Found, Error>);
}

/// Work that sends its last decision to a caller.
pub struct Decide<T, F> {
    pub decide: F,
    pub decided: Result<T, Error>,
    pub answer: oneshot::Sender<Result<(T, Found), Error>>,
}

impl<T: Send, F: FnMut(&mut Draft) -> Result<T, Error> + Send> Work for Decide<T, F> {
    fn decide(&mut self, draft: &mut Draft) {
        self.decided = (self.decide)(draft);
    }

    fn finish(self: Box<Self>, outcome: Result<Found, Error>) {
        let Self { decided, answer, .. } = *self;
        // Its caller may have left.
        drop(answer.send(outcome.and_then(|found| Ok((decided?, found)))));
    }
}

impl Queues {
    pub fn are_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// Returns whether the queue is new, in which case the caller must start a task for it.
    pub fn push(&self, name: &Name, job: Job) -> Result<bool, Error> {
        let (queues, mut is_new) = (&mut *self.0.lock(), false);
        let queue = queues.entry(name.clone()).or_insert_with(|| {
            is_new = true;
            Queue::default()
        });
        if queue.jobs.len() >= MAX_QUEUED_JOBS {
            return Err(Error::Overloaded);
        }
        queue.jobs.push_back(job);
        Ok(is_new)
    }

    /// The jobs of the next round. If none is waiting, this removes the queue and returns `None`.
    pub fn take_round(&self, name: &Name) -> Option<Vec<Job>> {
        let (queues, now) = (&mut *self.0.lock(), Instant::now());
        let Some(queue) = queues.get_mut(name).filter(|queue| !queue.jobs.is_empty()) else {
            queues.remove(name);
            return None;
        };
        let (mut jobs, mut bytes) = (Vec::new(), 0);
        let fits = |job: &Job, count: usize, bytes: usize| {
            count == 0 || (count < ROUND_JOBS && bytes + job.bytes.unwrap_or(0) <= ROUND_BYTES)
        };
        while let Some(job) = queue.jobs.pop_front_if(|job| fits(job, jobs.len(), bytes)) {
            if job.deadline <= now {
                job.work.finish(Err(NO_QUORUM));
            } else {
                bytes += job.bytes.unwrap_or(0);
                jobs.push(job);
            }
        }
        Some(jobs)
    }

    pub fn note_remote_conflicts(&self, name: &Name, conflicts: u32) {
        if let Some(queue) = self.0.lock().get_mut(name) {
            queue.remote_conflicts = queue.remote_conflicts.max(conflicts);
        }
    }

    pub fn take_remote_conflicts(&self, name: &Name) -> u32 {
        self.0.lock().get_mut(name).map_or(0, |queue| std::mem::take(&mut queue.remote_conflicts))
    }
}
