//! Draining: the time between a signal to stop and the stop itself, in which proxied responses may finish, while new
//! ones and any `PUT` or `POST` to a stream are refused.

use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::watch;

use super::response::Problem;

#[derive(Default)]
pub struct Drain {
    has_begun: AtomicBool,
    /// Each piece of unfinished work holds a receiver.
    work: watch::Sender<()>,
}

/// The drain is not over while one of these exists.
pub struct DrainGuard {
    _receiver: watch::Receiver<()>,
}

impl Drain {
    /// Returns how much work is unfinished.
    pub fn begin(&self) -> usize {
        self.has_begun.store(true, Ordering::SeqCst);
        self.work.receiver_count()
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun.load(Ordering::SeqCst)
    }

    /// Refuses new work once the drain has begun.
    pub fn admit(&self) -> Result<(), Problem> {
        if self.has_begun() {
            Err(Problem::unavailable("STOPPING", "the server is stopping; try again"))
        } else {
            Ok(())
        }
    }

    /// Admits work that the drain must wait for.
    pub fn hold(&self) -> Result<DrainGuard, Problem> {
        // The guard comes first, so that a drain which begins meanwhile either counts this work or refuses it.
        let guard = DrainGuard { _receiver: self.work.subscribe() };
        self.admit().map(|()| guard)
    }

    pub async fn finished(&self) {
        self.work.closed().await;
    }
}
