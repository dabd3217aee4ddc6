//! The cache: the streams that are in memory, by name.
//!
//! A cached [`Stream`] has its state, its most recent bytes, and a `Notify` on which its live readers wait. Readers work
//! from the cache on every backend, and ask the backend only for older bytes. The backend fills the cache, keeps it up
//! to date, and decides when to evict.
//!
//! # Invariants
//!
//! - On the local backend, a cached stream overrides whatever the index has under its name, even if it has been
//!   deleted. In a cluster it may be out of date, so that backend checks it against JetStream before it answers.
//! - A stream that anything refers to is never evicted. Readers, forks and unsaved changes all hold a reference, so
//!   there are never two copies of one stream that could disagree.
//! - Eviction drops only bytes that the backend has saved.
//!
//! # Locks
//!
//! The map's lock may be taken while a stream is locked. Eviction needs the opposite order, so it only tries a stream's
//! lock, and passes over a stream that is busy.

mod pinned;
mod recent;
mod stream;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use indexmap::IndexMap;
use parking_lot::{Mutex, RwLock};

pub use self::pinned::{ChunkPin, PinNeed, PinnedChunks};
pub use self::recent::Reuse;
use self::stream::Meter;
pub use self::stream::{BackendData, Inner, Stream};
use crate::protocol::{Config, Name, State};

#[derive(Default)]
pub struct Cache {
    streams: RwLock<IndexMap<Name, Arc<Stream>>>,
    pins: Mutex<HashMap<Name, usize>>,
    /// The index of the stream that eviction looked at last.
    cursor: AtomicUsize,
    meter: Meter,
}

/// Keeps a name from being evicted. A stream cannot then be changed, saved and evicted unnoticed, so what the backend
/// said of the name after it was pinned holds for as long as the name is not cached.
pub struct NamePin<'a> {
    cache: &'a Cache,
    name: Name,
}

impl Cache {
    /// Makes a stream whose memory counts towards this cache. It is not found until it is inserted.
    pub fn new_stream(&self, name: Name, config: Config, state: State, source: Option<Arc<Stream>>) -> Arc<Stream> {
        Stream::new(name, config, state, source, self.meter.clone())
    }

    pub fn get(&self, name: &Name) -> Option<Arc<Stream>> {
        let stream = self.peek(name)?;
        stream.used.store(true, Relaxed);
        Some(stream)
    }

    /// Does not count as a use.
    pub fn peek(&self, name: &Name) -> Option<Arc<Stream>> {
        self.streams.read().get(name).cloned()
    }

    pub fn contains(&self, name: &Name) -> bool {
        self.streams.read().contains_key(name)
    }

    pub fn all(&self) -> Vec<Arc<Stream>> {
        self.streams.read().values().cloned().collect()
    }

    pub fn insert(&self, stream: &Arc<Stream>) {
        self.streams.write().insert(stream.name.clone(), stream.clone());
    }

    pub fn remove(&self, name: &Name) {
        self.streams.write().swap_remove(name);
    }

    pub fn count(&self) -> usize {
        self.streams.read().len()
    }

    pub fn bytes(&self) -> usize {
        self.meter.load(Relaxed)
    }

    pub fn pin(&self, name: &Name) -> NamePin<'_> {
        *self.pins.lock().entry(name.clone()).or_default() += 1;
        NamePin { cache: self, name: name.clone() }
    }

    /// Looks at up to `steps` streams while memory is above `target`, by the second-chance algorithm. A stream that was
    /// used since the last look is spared. Any other loses its saved bytes, and leaves unless something refers to it.
    pub fn evict(&self, target: usize, steps: usize, mut on_eviction: impl FnMut(&Name, &mut Inner)) {
        let mut streams = self.streams.write();
        for _ in 0..steps {
            let excess = self.bytes().saturating_sub(target);
            if excess == 0 || streams.is_empty() {
                return;
            }
            let index = (self.cursor.load(Relaxed) + 1) % streams.len();
            self.cursor.store(index, Relaxed);
            let stream = &streams[index];
            if stream.used.swap(false, Relaxed) {
                continue;
            }
            let Some(mut inner) = stream.try_lock() else { continue };
            let saved = 0..inner.saved;
            inner.recent.drop_within(&saved, excess);
            stream.reweigh(&mut inner);
            if self.bytes() > target && Arc::strong_count(stream) == 1 && !self.pins.lock().contains_key(&stream.name) {
                on_eviction(&stream.name, &mut inner);
                drop(inner);
                streams.swap_remove_index(index);
            }
        }
    }
}

impl Drop for NamePin<'_> {
    fn drop(&mut self) {
        let mut pins = self.cache.pins.lock();
        match pins.get_mut(&self.name) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(pins.remove(&self.name)),
        }
    }
}
