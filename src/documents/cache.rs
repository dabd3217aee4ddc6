//! The cache of document heads, with a lock and perhaps a merger for each document.
//!
//! A head is evicted once it has been idle for a while. When the cache is over its size, random heads are evicted.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, sleep, timeout};

use super::error::Error;
use super::head::Head;
use super::merge::Merger;
use crate::store::Identity;

/// The head that was used last is never evicted, even if it alone is larger than this.
const MAX_BYTES: i64 = 128 << 20;
const IDLE_AFTER: Duration = Duration::from_secs(10);
const LOCK_TIMEOUT: Duration = Duration::from_secs(30);
const OVERHEAD_BYTES: usize = 512;

pub struct Cache {
    documents: Arc<Mutex<IndexMap<Identity, Cached>>>,
    bytes: Gauge,
}

/// Evicting a document while its lock is held is safe. Two writers may then race, and the conditional append picks one.
struct Cached {
    head: Option<Arc<Head>>,
    lock: Arc<tokio::sync::Mutex<Option<Merger>>>,
    merger_bytes: usize,
    used: Instant,
    weight: i64,
    bytes: Gauge,
}

impl Cached {
    fn set(&mut self, head: Option<Arc<Head>>) {
        let weight = (OVERHEAD_BYTES + self.merger_bytes + head.as_ref().map_or(0, |head| head.heap_bytes())) as i64;
        self.bytes.inc_by(weight - self.weight);
        (self.head, self.weight) = (head, weight);
    }
}

impl Drop for Cached {
    fn drop(&mut self) {
        self.bytes.dec_by(self.weight);
    }
}

impl Cache {
    pub fn start(bytes: Gauge) -> Self {
        let documents: Arc<Mutex<IndexMap<Identity, Cached>>> = Arc::default();
        let swept = documents.clone();
        tokio::spawn(async move {
            loop {
                sleep(IDLE_AFTER / 4).await;
                let documents = &mut *swept.lock();
                documents.retain(|_, cached| cached.used.elapsed() < IDLE_AFTER);
                documents.shrink_to(2 * documents.len());
            }
        });
        Self { documents, bytes }
    }

    /// The cached head may be behind the log, so the caller must compare it with the tail.
    pub fn head(&self, id: &Identity) -> Option<Arc<Head>> {
        self.with_cached(id, |cached| cached.head.clone())
    }

    pub fn insert(&self, id: &Identity, head: Head) -> Arc<Head> {
        let head = Arc::new(head);
        self.with_cached(id, |cached| cached.set(Some(head.clone())));
        head
    }

    pub fn set_merger_bytes(&self, id: &Identity, bytes: usize) {
        self.with_cached(id, |cached| {
            cached.merger_bytes = bytes;
            cached.set(cached.head.clone());
        });
    }

    /// A task holds this lock to write, to merge or to load the head, so that other tasks do not repeat that work.
    pub async fn lock(&self, id: &Identity) -> Result<OwnedMutexGuard<Option<Merger>>, Error> {
        timeout(LOCK_TIMEOUT, self.with_cached(id, |cached| cached.lock.clone()).lock_owned())
            .await
            .map_err(|_| Error::Busy)
    }

    fn with_cached<T>(&self, id: &Identity, visit: impl FnOnce(&mut Cached) -> T) -> T {
        let (documents, used) = (&mut *self.documents.lock(), Instant::now());
        let cached = documents.entry(id.clone()).or_insert_with(|| {
            let mut cached = Cached {
                head: None,
                lock: Arc::default(),
                merger_bytes: 0,
                used,
                weight: 0,
                bytes: self.bytes.clone(),
            };
            cached.set(None);
            cached
        });
        cached.used = used;
        let visited = visit(cached);
        while self.bytes.get() > MAX_BYTES && documents.len() > 1 {
            let victim = fastrand::usize(..documents.len());
            if documents.get_index_of(id) != Some(victim) {
                documents.swap_remove_index(victim);
            }
        }
        visited
    }
}
