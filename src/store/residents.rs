//! The streams that are in memory, by name, and the choice of which must leave.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use indexmap::IndexMap;
use parking_lot::{Mutex, RwLock};

use super::stream::{Meter, Stream};
use crate::protocol::Name;

/// A stream that is here overrides what the index says of its name, even if it was deleted.
#[derive(Default)]
pub struct Residents {
    streams: RwLock<IndexMap<Name, Arc<Stream>>>,
    pins: Mutex<HashMap<Name, usize>>,
    /// Where eviction goes on from.
    hand: AtomicUsize,
    pub meter: Meter,
}

/// Keeps a name from being evicted. What the index said of the name after it was pinned thus holds for
/// as long as the name is not resident.
pub struct Pin<'a> {
    residents: &'a Residents,
    name: Name,
}

impl Residents {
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

    pub fn pin(&self, name: &Name) -> Pin<'_> {
        *self.pins.lock().entry(name.clone()).or_default() += 1;
        Pin { residents: self, name: name.clone() }
    }

    /// Looks at up to `steps` streams in turn while memory is above `target`. One that was used since its
    /// last turn is spared. Any other loses its saved bytes, and leaves unless something refers to it.
    /// The list of the next checkpoint is such a reference, so a stream with unsaved changes stays.
    pub fn evict(&self, target: usize, steps: usize, mut on_leaving: impl FnMut(&Stream)) {
        let mut streams = self.streams.write();
        for _ in 0..steps {
            let excess = self.bytes().saturating_sub(target);
            if excess == 0 || streams.is_empty() {
                return;
            }
            let index = (self.hand.load(Relaxed) + 1) % streams.len();
            self.hand.store(index, Relaxed);
            let stream = &streams[index];
            if stream.used.swap(false, Relaxed) {
                continue;
            }
            let mut inner = stream.lock();
            let saved = 0..inner.saved;
            inner.recent.drop_within(&saved, excess);
            stream.reweigh(&mut inner);
            drop(inner);
            if self.bytes() > target && Arc::strong_count(stream) == 1 && !self.pins.lock().contains_key(&stream.name) {
                on_leaving(stream);
                streams.swap_remove_index(index);
            }
        }
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let mut pins = self.residents.pins.lock();
        match pins.get_mut(&self.name) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(pins.remove(&self.name)),
        }
    }
}
