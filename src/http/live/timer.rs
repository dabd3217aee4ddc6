//! The timer of a live reader.
//!
//! A reader's deadline moves later with every event, and resetting one of tokio's timers takes a lock. So this timer
//! stays as it is, and is reset only if it fires before the current deadline.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Poll, ready};

use tokio::time::{Instant, Sleep, sleep_until};

#[derive(Default)]
pub struct Timer(Option<Pin<Box<Sleep>>>);

impl Timer {
    /// Runs `work`, and returns `None` if the deadline comes first.
    pub fn timeout_at<F: Future>(
        &mut self,
        deadline: Instant,
        mut work: Pin<&mut F>,
    ) -> impl Future<Output = Option<F::Output>> {
        poll_fn(move |context| {
            if let Poll::Ready(done) = work.as_mut().poll(context) {
                return Poll::Ready(Some(done));
            }
            let timer = self.0.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
            loop {
                if timer.deadline() <= deadline {
                    ready!(timer.as_mut().poll(context));
                }
                if timer.deadline() == deadline {
                    return Poll::Ready(None);
                }
                timer.as_mut().reset(deadline);
            }
        })
    }
}
