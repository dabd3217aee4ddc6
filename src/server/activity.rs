//! Whether a connection has requests under way, and how long it may go without.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

#[derive(Clone, Copy)]
pub struct Timeouts {
    /// For a new connection to deliver the head of a request.
    pub header: Duration,
    /// For a used connection to deliver the head of its next.
    pub idle: Duration,
    /// For a reader to take the next part of a response.
    pub send: Duration,
}

pub struct Activity {
    pub timeouts: Timeouts,
    opened: Instant,
    /// How many requests are under way, and when one last ended.
    requests: Mutex<(usize, Option<Instant>)>,
}

impl Activity {
    pub fn new(timeouts: Timeouts) -> Arc<Self> {
        Arc::new(Self { timeouts, opened: Instant::now(), requests: Mutex::default() })
    }

    pub async fn idle_too_long(&self, is_over_limit: bool) {
        sleep_until(self.opened + self.timeouts.header).await;
        if !is_over_limit {
            self.idle_since_before(self.timeouts.idle).await;
        }
    }

    /// Completes once no request has been under way for `span`, or if there never was one.
    pub async fn idle_since_before(&self, span: Duration) {
        loop {
            let now = Instant::now();
            let look_again = match *self.requests.lock() {
                (0, None) => return,
                (0, Some(ended)) if ended + span <= now => return,
                (0, Some(ended)) => ended + span,
                _ => now + span,
            };
            sleep_until(look_again).await;
        }
    }
}

/// Counts a request as under way until its response has been sent.
pub struct Busy(Arc<Activity>);

impl Busy {
    pub fn new(activity: &Arc<Activity>) -> Self {
        activity.requests.lock().0 += 1;
        Self(activity.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut requests = self.0.requests.lock();
        *requests = (requests.0 - 1, Some(Instant::now()));
    }
}
