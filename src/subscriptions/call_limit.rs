//! How many webhook calls may be under way, in all and to each receiver.
//!
//! A receiver is a scheme, host and port. One of its concurrent calls counts against one pool of permits, and any
//! further ones against a second. So if slow receivers use up the second pool, every other receiver can still have one
//! call under way.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const FIRST_CALLS: usize = 128;
const FURTHER_CALLS: usize = 128;
const FURTHER_CALLS_PER_RECEIVER: usize = 63;

pub struct CallLimit {
    all: Permits,
    /// Only the receivers with a call that is waiting or under way, and how many such calls each has.
    receivers: Mutex<HashMap<String, (Permits, usize)>>,
}

#[derive(Clone)]
struct Permits {
    first: Arc<Semaphore>,
    further: Arc<Semaphore>,
}

impl Permits {
    fn new(first: usize, further: usize) -> Self {
        Self { first: Arc::new(Semaphore::new(first)), further: Arc::new(Semaphore::new(further)) }
    }
}

/// The right to make one call.
pub struct CallPermit<'a> {
    limit: &'a CallLimit,
    receiver: String,
    permits: [Option<OwnedSemaphorePermit>; 2],
}

impl CallLimit {
    pub fn new() -> Self {
        Self { all: Permits::new(FIRST_CALLS, FURTHER_CALLS), receivers: Mutex::default() }
    }

    pub async fn acquire(&self, receiver: String) -> CallPermit<'_> {
        let own = {
            let mut receivers = self.receivers.lock();
            let new = || (Permits::new(1, FURTHER_CALLS_PER_RECEIVER), 0);
            let (own, calls) = receivers.entry(receiver.clone()).or_insert_with(new);
            *calls += 1;
            own.clone()
        };
        // This exists before the wait, so that a cancelled wait is uncounted too.
        let mut permit = CallPermit { limit: self, receiver, permits: [None, None] };
        let both = async |own: Arc<Semaphore>, all: Arc<Semaphore>| {
            [own.acquire_owned().await.ok(), all.acquire_owned().await.ok()]
        };
        permit.permits = tokio::select! {
            biased;
            permits = both(own.first, self.all.first.clone()) => permits,
            permits = both(own.further, self.all.further.clone()) => permits,
        };
        permit
    }
}

impl Drop for CallPermit<'_> {
    fn drop(&mut self) {
        let mut receivers = self.limit.receivers.lock();
        let Some((_, calls)) = receivers.get_mut(&self.receiver) else { return };
        *calls -= 1;
        if *calls == 0 {
            receivers.remove(&self.receiver);
        }
    }
}
