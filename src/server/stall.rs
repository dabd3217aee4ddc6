//! Dropping readers that have stopped reading.
//!
//! hyper asks a body for more only when the socket can take it, so a stalled body never runs and cannot time
//! itself out. Instead it notes in its task when it last handed something over, and the task ends itself if
//! that was too long ago. That task is the connection in HTTP/1.1, and the one response in HTTP/2.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::future::select;
use hyper::body::{Frame, SizeHint};
use hyper::rt::Executor;
use tokio::time::{Instant, sleep_until};

use super::wake_filter::poll_when_woken;

/// Larger pieces are handed over in parts, so that a slow reader is seen to make progress.
const PART_BYTES: usize = 256 << 10;

tokio::task_local! {
    /// When a part was handed over, unless the next has been asked for since.
    static HANDED_OVER: Cell<Option<Instant>>;
}

/// Runs `work` until it is done, or until a [`Watched`] body within it has not been read for `timeout`.
pub async fn unless_stalled(timeout: Duration, work: Pin<&mut impl Future>) {
    // Pinned where they are made, since each connection would otherwise hold copies of them.
    let stall = pin!(async {
        loop {
            let now = Instant::now();
            match HANDED_OVER.with(Cell::get) {
                Some(since) if since + timeout <= now => break,
                since => sleep_until(since.unwrap_or(now) + timeout).await,
            }
        }
        tracing::debug!("a reader was dropped because it took nothing for {timeout:?}");
    });
    HANDED_OVER.scope(Cell::new(None), select(work, poll_when_woken(stall))).await;
}

/// Spawns the tasks of HTTP/2 responses, and holds how long each may stall.
#[derive(Clone, Copy)]
pub struct StallGuard(pub Duration);

impl<F: Future + Send + 'static> Executor<F> for StallGuard {
    fn execute(&self, work: F) {
        let (timeout, mut work) = (self.0, Box::pin(work));
        tokio::spawn(async move { unless_stalled(timeout, pin!(&mut work)).await });
    }
}

/// A response body, which holds on to `T` until it has been sent.
pub struct Watched<T> {
    body: Body,
    rest: Bytes,
    _held: T,
}

impl<T> Watched<T> {
    pub fn new(body: Body, held: T) -> Self {
        Self { body, rest: Bytes::new(), _held: held }
    }
}

impl<T: Unpin> HttpBody for Watched<T> {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        note(None);
        if self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(context)).map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(piece))) => self.rest = piece,
                Some(Ok(Err(trailers))) => return Poll::Ready(Some(Ok(trailers))),
                Some(Err(error)) => return Poll::Ready(Some(Err(error))),
                None => return Poll::Ready(None),
            }
        }
        note(Some(Instant::now()));
        let part =
            if self.rest.len() > PART_BYTES { self.rest.split_to(PART_BYTES) } else { std::mem::take(&mut self.rest) };
        Poll::Ready(Some(Ok(Frame::data(part))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.body.size_hint().exact();
        exact.map_or_else(SizeHint::new, |len| SizeHint::with_exact(len + self.rest.len() as u64))
    }
}

impl<T> Drop for Watched<T> {
    fn drop(&mut self) {
        note(None);
    }
}

/// A body that is dropped along with its task has no task left to tell.
fn note(handed_over: Option<Instant>) {
    HANDED_OVER.try_with(|cell| cell.set(handed_over)).unwrap_or_default();
}
