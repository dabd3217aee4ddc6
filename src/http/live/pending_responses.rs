//! Tracks the writes whose responses have not been sent yet.
//!
//! Per Resource Events must not notify anybody of a write before its writer has the response. So a reader of that
//! protocol watches its stream's name here, and waits for the pending responses before each notification. Only
//! watched names are tracked, so a server without such readers pays one atomic load for each write.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::protocol::Name;

/// A writer whose connection is stuck delays notifications by no more than this.
const MAX_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct PendingResponses {
    /// For each watched name, the number of watchers and the responses that are pending.
    watched: Mutex<HashMap<Name, (usize, Arc<Tracker>)>>,
    is_in_use: AtomicBool,
}

#[derive(Default)]
struct Tracker {
    /// Writes are numbered in order. This holds the next number, and those whose responses are pending.
    numbers: Mutex<(u64, BTreeSet<u64>)>,
    sent: Notify,
}

impl PendingResponses {
    /// Call this before the write is decided, so that no reader can see the write first.
    pub fn register(&self, name: &Name) -> Option<Arc<PendingResponse>> {
        if !self.is_in_use.load(Ordering::Acquire) {
            return None;
        }
        let tracker = self.watched.lock().get(name)?.1.clone();
        let number = {
            let (next, pending) = &mut *tracker.numbers.lock();
            pending.insert(*next);
            std::mem::replace(next, *next + 1)
        };
        Some(Arc::new(PendingResponse { tracker, number }))
    }

    pub fn watch(self: &Arc<Self>, name: &Name) -> ResponseWatch {
        let mut watched = self.watched.lock();
        let (watchers, tracker) = watched.entry(name.clone()).or_default();
        *watchers += 1;
        self.is_in_use.store(true, Ordering::Release);
        ResponseWatch { responses: self.clone(), name: name.clone(), tracker: tracker.clone() }
    }
}

/// This travels in the extensions of a response, and is dropped once the response is written to the socket.
pub struct PendingResponse {
    tracker: Arc<Tracker>,
    number: u64,
}

impl Drop for PendingResponse {
    fn drop(&mut self) {
        self.tracker.numbers.lock().1.remove(&self.number);
        self.tracker.sent.notify_waiters();
    }
}

pub struct ResponseWatch {
    responses: Arc<PendingResponses>,
    name: Name,
    tracker: Arc<Tracker>,
}

impl ResponseWatch {
    /// Waits for the responses that are pending now, and not for later ones.
    pub async fn all_sent(&self) {
        let next = self.tracker.numbers.lock().0;
        let wait = async {
            loop {
                let sent = self.tracker.sent.notified();
                if self.tracker.numbers.lock().1.first().is_none_or(|&oldest| oldest >= next) {
                    return;
                }
                sent.await;
            }
        };
        timeout(MAX_WAIT, wait).await.unwrap_or_default();
    }
}

impl Drop for ResponseWatch {
    fn drop(&mut self) {
        let mut watched = self.responses.watched.lock();
        match watched.get_mut(&self.name) {
            Some((watchers, _)) if *watchers > 1 => *watchers -= 1,
            _ => drop(watched.remove(&self.name)),
        }
        self.responses.is_in_use.store(!watched.is_empty(), Ordering::Release);
    }
}
