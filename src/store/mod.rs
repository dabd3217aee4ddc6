//! The store: the one interface to streams, whatever keeps them.
//!
//! ```text
//!   Store        append, open, delete, list                      mod.rs  read/  listing.rs
//!     |          create, trim, change settings                   creation.rs  settings.rs
//!     |          keep snapshots and compacted forms              snapshots.rs  key_compaction/  attachments.rs
//!     |          do the work that falls due                      upkeep.rs
//!     |          export and import                               archive/
//!     |  proposals go down, and answers come back once committed proposal.rs
//!   Backend      the seam                                        backend.rs
//!     |-- Local  one process decides; memory alone, or a disk    local/  disk/  bucket/
//!     `-- Nats   many nodes share a JetStream cluster            nats/
//!
//!   Both sides share the cache of streams in memory              cache/  context.rs
//! ```
//!
//! Each operation is written once, above the seam. It finds its stream, does the work that needs no state (such as
//! parsing JSON), and hands the backend a proposal. The backend decides that in order with the stream's other changes,
//! commits the change, updates the cache, and answers. A read makes no proposal, but finding its stream can wait for a
//! commit: it expires a stream whose time has come, and in a cluster it waits for one replicated write. A [`Reader`]
//! takes recent bytes from the cache, and asks the backend for older ones.
//!
//! # Invariants
//!
//! - Nothing is acknowledged or shown to a reader before it is committed. That includes refusals and "duplicate"
//!   answers, which may rest on changes that are still being committed.
//! - A change holds its data and all of its effects, and commits as one.
//! - A commit outlives its caller: dropping a future here never leaves a change half made. In a cluster, a dropped
//!   creation can leave a claim or a catalog entry behind, which maintenance removes.
//! - Only the changes of one stream have an order, and those of a fork with those of its source.
//! - A body above 256 KiB is parsed and cut into chunks on a worker thread, so that it holds up neither a lock nor a
//!   network thread.
//!
//! # Locks
//!
//! Above the seam, requests lock only a stream or one small table, such as the budget of pinned chunks. Such a lock is
//! held briefly, one at a time, and never across an `await`. `local` and `nats` each state the order of their own locks.

mod append_ends;
pub mod archive;
mod attachments;
mod backend;
pub mod bucket;
mod cache;
mod chunk;
mod clock;
mod context;
mod cores;
mod creation;
pub mod disk;
mod error;
mod key_compaction;
mod listed;
mod listing;
mod local;
pub mod nats;
mod proposal;
mod read;
mod settings;
#[cfg(test)]
mod simulator;
mod snapshots;
mod upkeep;
mod usage;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

pub use self::backend::Backend;
use self::cache::Stream;
use self::chunk::PreparedChunks;
pub use self::context::Limits;
use self::context::Observer;
use self::cores::Cores;
pub use self::disk::FileRange;
use self::error::BEING_IMPORTED;
pub use self::error::Error;
use self::key_compaction::Rebuilds;
pub use self::listed::Listed;
use self::listing::Listing;
use self::proposal::{AppendOutcome, ProposedAppend, ProposedDelete};
pub use self::read::{Identity, Message, Messages, PageReader, Piece, PinnedBytes, Reader, Selected, Selector};
pub use self::snapshots::NewSnapshot;
pub use self::upkeep::TrimPoint;
use self::usage::Commits;
pub use self::usage::{BucketRequests, Usage};
use crate::protocol::{AppendRequest, Appended, Name, Offset, Payload, Refusal, Timestamp};

/// A body above this size is parsed and cut into chunks on a worker thread.
const LARGE_BODY_BYTES: usize = 256 << 10;
/// How long an append waits for an earlier one of its producer, which it may have overtaken.
const GAP_TIMEOUT: Duration = Duration::from_millis(500);
/// How many appends may wait like that at once.
const MAX_GAP_WAITERS: usize = 1024;
/// How often an append starts again because its stream was deleted and created anew under it.
const MAX_APPEND_ATTEMPTS: usize = 8;

pub struct Store {
    backend: Backend,
    gap_waiters: Semaphore,
    tasks: Mutex<JoinSet<()>>,
    rebuilds: Rebuilds,
    pub commits: Commits,
    pub bucket_requests: BucketRequests,
    /// For all heavy work, that of the layers above too.
    pub cores: Cores,
}

impl Store {
    /// Starts the backend's background tasks, which run until [`Self::close`].
    pub fn start(backend: Backend, trim_point: TrimPoint) -> Arc<Self> {
        let store = Self::new(backend);
        let weak = Arc::downgrade(&store);
        let upkeep = move |stream| {
            let store = weak.upgrade();
            async move { store.ok_or(Error::Stopping)?.do_upkeep(stream, trim_point).await }.boxed()
        };
        store.backend.spawn_tasks(&mut store.tasks.lock(), Some(Box::new(upkeep)));
        store
    }

    /// The same without retention and the other upkeep, which would change streams while they are exported or imported.
    pub fn start_without_upkeep(backend: Backend) -> Arc<Self> {
        let store = Self::new(backend);
        store.backend.spawn_tasks(&mut store.tasks.lock(), None);
        store
    }

    fn new(backend: Backend) -> Arc<Self> {
        Arc::new(Self {
            gap_waiters: Semaphore::new(MAX_GAP_WAITERS),
            tasks: Mutex::default(),
            rebuilds: Rebuilds::default(),
            commits: backend.context().commits.clone(),
            cores: Cores::default(),
            bucket_requests: backend.bucket().map(|bucket| bucket.requests().clone()).unwrap_or_default(),
            backend,
        })
    }

    /// Appends, closes, or both.
    pub async fn append(&self, name: &Name, mut request: AppendRequest) -> Result<Appended, Error> {
        for _ in 0..MAX_APPEND_ATTEMPTS {
            let stream = self.find_to_change(name).await?;
            let (payload, chunks) = if request.body.len() > LARGE_BODY_BYTES {
                let (request, stream) = (request.clone(), stream.clone());
                self.cores.run(move || with_chunks(request.payload(&stream.config))).await?
            } else {
                (request.payload(&stream.config), PreparedChunks::default())
            };
            let max_producers = self.backend.context().limits.producers_per_stream;
            let proposal = ProposedAppend { request, stream: stream.config.id, payload, chunks, max_producers };

            let mut outcome = self.backend.submit(&stream, &proposal).await;
            if is_gap(&outcome)
                && let Ok(_permit) = self.gap_waiters.try_acquire()
            {
                outcome = Box::pin(self.submit_once_gap_closes(&stream, &proposal)).await;
            }
            match outcome? {
                AppendOutcome::Committed(answer) => return Ok(answer),
                AppendOutcome::Repeated(answer) => {
                    self.backend.touch(&stream);
                    return Ok(answer);
                }
                AppendOutcome::StreamReplaced => request = proposal.request,
            }
        }
        Err(Error::Overloaded)
    }

    async fn submit_once_gap_closes(
        &self,
        stream: &Arc<Stream>,
        proposal: &ProposedAppend,
    ) -> Result<AppendOutcome, Error> {
        let deadline = Instant::now() + GAP_TIMEOUT;
        self.backend.follow(stream);
        loop {
            let changed = stream.changed.notified();
            let outcome = self.backend.submit(stream, proposal).await;
            if !is_gap(&outcome) || Instant::now() >= deadline || timeout_at(deadline, changed).await.is_err() {
                return outcome;
            }
        }
    }

    /// Opens a stream for reading. This alone does not count as a read for a sliding TTL.
    pub async fn open(&self, name: &Name) -> Result<Reader, Error> {
        self.backend.context().note_read();
        Ok(Reader::new(self.backend.clone(), self.find_live(name).await?))
    }

    pub async fn delete(&self, name: &Name) -> Result<(), Error> {
        self.delete_if(name, None).await
    }

    /// With `only_at`, it is refused unless that is the stream's tail.
    pub async fn delete_if(&self, name: &Name, only_at: Option<Offset>) -> Result<(), Error> {
        let stream = match self.find_to_change(name).await {
            Err(error) if error == BEING_IMPORTED => self.find_even_if_being_imported(name).await?,
            found => found?,
        };
        let extras = self.backend.submit(&stream, &ProposedDelete { only_at }).await?;
        if !extras.is_empty() {
            Box::pin(self.delete_attachments(extras.attachments().cloned().collect())).await;
        }
        Ok(())
    }

    /// Must succeed before a document gets retention, or a record that earlier releases would misread.
    pub async fn allow_later_documents(&self) -> Result<(), Error> {
        self.backend.allow_imports_and_documents().await
    }

    pub fn list(&self, prefix: &str) -> Listing<'_> {
        Listing::new(&self.backend, prefix)
    }

    async fn find_live(&self, name: &Name) -> Result<Arc<Stream>, Error> {
        let stream = self.backend.find(name).await?.ok_or(Refusal::NotFound)?;
        let inner = stream.lock();
        inner.committed.live()?;
        if inner.state.is_being_imported() {
            return Err(BEING_IMPORTED);
        }
        drop(inner);
        Ok(stream)
    }

    async fn find_even_if_being_imported(&self, name: &Name) -> Result<Arc<Stream>, Error> {
        let stream = self.backend.find(name).await?.ok_or(Refusal::NotFound)?;
        stream.lock().committed.live()?;
        Ok(stream)
    }

    async fn find_to_change(&self, name: &Name) -> Result<Arc<Stream>, Error> {
        match self.backend.guess(name) {
            Some(stream) => Ok(stream),
            None => self.find_live(name).await,
        }
    }
}

/// Observing changes, health, and stopping.
impl Store {
    pub fn now(&self) -> Timestamp {
        self.backend.context().clock.now()
    }

    pub fn observe(&self, observer: Observer) {
        if self.backend.context().observer.set(observer).is_err() {
            tracing::error!("the store has an observer already");
        }
    }

    /// Whether other processes use the same streams.
    pub fn is_shared(&self) -> bool {
        self.backend.is_shared()
    }

    /// From now on the observer hears of other processes' changes too, though of some only half a minute late. `prefix` is
    /// that of a feature's reserved streams, or empty for the users' streams.
    pub async fn observe_remote_changes(&self, prefix: &str) -> Result<(), Error> {
        self.backend.observe_remote_changes(prefix).await
    }

    /// Completes when the observer may have missed some of those changes for good.
    pub async fn missed_remote_changes(&self) {
        self.backend.missed_remote_changes().await;
    }

    pub async fn usage(&self) -> Result<Usage, Error> {
        let (stored, context) = (self.backend.stored_bytes().await?, self.backend.context());
        let (memory_bytes, cached_streams) = (context.cache.bytes(), context.cache.count());
        let bucket = self.backend.bucket().map(|bucket| bucket.usage()).unwrap_or_default();
        Ok(Usage { memory_bytes, memory_limit: context.limits.memory, cached_streams, stored, bucket })
    }

    /// Fails as the creation of a small stream would, if the store is full, has failed, or cannot be reached.
    pub fn check_writable(&self) -> Result<(), Error> {
        self.backend.check_writable()
    }

    pub fn check_reachable(&self) -> Result<(), Error> {
        self.backend.check_reachable()
    }

    /// Why writes have stopped for good, if they have.
    pub fn failure(&self) -> Option<Error> {
        self.backend.failure()
    }

    /// Makes every wait for data return, now and from now on.
    pub fn end_live_reads(&self) {
        self.backend.context().end_live_reads();
    }

    pub fn is_ending_live_reads(&self) -> bool {
        self.backend.context().is_ending_live_reads()
    }

    /// If there is a bucket, this refuses further writes, and waits until the bucket has the earlier ones. It comes before
    /// [`Self::close`], and has a time limit of its own.
    pub async fn flush(&self) -> Result<(), Error> {
        self.backend.flush().await
    }

    /// Refuses further writes, finishes those under way, and saves everything.
    pub async fn close(&self) -> Result<(), Error> {
        let closed = self.backend.close().await;
        self.tasks.lock().abort_all();
        closed
    }
}

fn with_chunks(payload: Result<Payload, Refusal>) -> (Result<Payload, Refusal>, PreparedChunks) {
    let chunks = payload.as_ref().map(PreparedChunks::new).unwrap_or_default();
    (payload, chunks)
}

/// Whether an append was refused for want of an earlier one, which may still be on its way.
fn is_gap(outcome: &Result<AppendOutcome, Error>) -> bool {
    matches!(outcome, Err(Error::Refused(refusal)) if refusal.is_gap())
}
