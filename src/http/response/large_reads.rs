//! Limits on large reads, so that they neither delay other requests nor fill the memory.
//!
//! A reader that is catching up could keep a worker thread for as long as its socket takes data, and an append would
//! wait behind every such reader. So large reads yield after every 128 KiB, and wait in one queue that resumes one
//! of them for each pass of the scheduler. That costs them little when the server has no other work.
//!
//! A large read also holds its next bytes in memory until its socket takes them. So each needs a permit, of which
//! there are `--max-large-reads`. A page that is assembled message by message is held whole, so those share a budget of
//! memory instead.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use super::problem::Problem;
use crate::store::Error;

/// A page or an event above this size is a large read.
pub const SMALL_BYTES: u64 = 64 << 10;
/// How much a page hands to its socket before it yields. That is also the size of one write.
pub const YIELD_BYTES: u64 = 128 << 10;
/// This is long enough for a burst of readers that arrive together to be served.
const PERMIT_TIMEOUT: Duration = Duration::from_secs(5);
const ASSEMBLED_BYTES: usize = 128 << 20;

/// Hands out the permits for large reads. Clones share them.
#[derive(Clone)]
pub struct LargeReads {
    queue: mpsc::Sender<oneshot::Sender<()>>,
    permits: Arc<Semaphore>,
    memory: Arc<Semaphore>,
}

impl LargeReads {
    /// Starts the task that resumes the reads which have yielded.
    pub fn start(permits: usize) -> Self {
        let (queue, mut waiting) = mpsc::channel(permits);
        tokio::spawn(async move {
            while let Some(resume) = waiting.recv().await {
                drop(resume);
                crate::yielding::yield_now().await;
            }
        });
        Self { queue, permits: Arc::new(Semaphore::new(permits)), memory: Arc::new(Semaphore::new(ASSEMBLED_BYTES)) }
    }

    pub async fn acquire(&self) -> Result<LargeReadPermit, Problem> {
        match timeout(PERMIT_TIMEOUT, self.permits.clone().acquire_owned()).await {
            Ok(Ok(permit)) => Ok(LargeReadPermit { queue: self.queue.clone(), _permit: permit }),
            _ => Err(Problem::unavailable("TOO_MANY_LARGE_READS", "the server is at its --max-large-reads; try again")),
        }
    }

    /// Acquires a permit only if `len` bytes make a large read.
    pub async fn acquire_for(&self, len: u64) -> Result<Option<LargeReadPermit>, Problem> {
        if len > SMALL_BYTES { self.acquire().await.map(Some) } else { Ok(None) }
    }

    /// Waits for a share of the budget for assembled pages.
    pub async fn reserve_memory(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Error> {
        let share = self.memory.clone().acquire_many_owned(bytes.min(ASSEMBLED_BYTES) as u32);
        let share = timeout(PERMIT_TIMEOUT, share).await.ok().and_then(Result::ok);
        share.ok_or(Error::Busy("too many large messages are being read; try again"))
    }

    pub fn try_reserve_memory(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.memory.clone().try_acquire_many_owned(bytes.min(ASSEMBLED_BYTES) as u32).ok()
    }

    pub fn try_acquire(&self) -> Option<LargeReadPermit> {
        Some(LargeReadPermit { _permit: self.permits.clone().try_acquire_owned().ok()?, queue: self.queue.clone() })
    }
}

pub struct LargeReadPermit {
    queue: mpsc::Sender<oneshot::Sender<()>>,
    _permit: OwnedSemaphorePermit,
}

impl LargeReadPermit {
    /// Lets other requests run, and the large reads that yielded earlier. The queue does not wait for a read that it
    /// has resumed, so a stalled reader delays nobody.
    pub async fn yield_now(&self) {
        let (resume, resumed) = oneshot::channel();
        match self.queue.try_send(resume) {
            Ok(()) => resumed.await.unwrap_or_default(),
            Err(_) => crate::yielding::yield_now().await,
        }
    }
}

/// A body of bytes that are already in memory. It keeps the permit until the socket has taken them.
pub fn body_with_permit(content: Bytes, permit: Option<LargeReadPermit>) -> Body {
    let Some(permit) = permit else { return content.into() };
    // The closure owns the permit, and lives as long as the body.
    Body::from_stream(stream::iter([content]).map(move |content| Ok::<_, Infallible>((content, &permit).0)))
}
