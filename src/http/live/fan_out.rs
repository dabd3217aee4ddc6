//! Fan-out: sharing work between the live readers of one stream.
//!
//! The first reader to wake after an append reads or encodes it, and leaves the result here. The other readers find
//! it, and send the same bytes. Only the last few items are kept, and only while a stream has more than one reader.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::store::Identity;

const KEPT_ITEMS: usize = 8;
/// The newest item is kept whatever its size.
const KEPT_BYTES: usize = 256 << 10;

/// The shared items, oldest first, each with its size in bytes.
type Items<T> = Arc<Mutex<VecDeque<(T, usize)>>>;
/// For each stream, how many readers it has and what they share.
type Streams<T> = Arc<Mutex<HashMap<Identity, (usize, Items<T>)>>>;

pub struct FanOut<T>(Streams<T>);

impl<T> Default for FanOut<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T> FanOut<T> {
    pub fn join(&self, id: Identity) -> FanOutHandle<T> {
        let mut streams = self.0.lock();
        let (readers, items) = streams.entry(id.clone()).or_default();
        *readers += 1;
        FanOutHandle { streams: self.0.clone(), id, items: items.clone() }
    }
}

/// One reader's access to the items of its stream.
pub struct FanOutHandle<T> {
    streams: Streams<T>,
    id: Identity,
    items: Items<T>,
}

impl<T: Clone> FanOutHandle<T> {
    pub fn find(&self, fits: impl Fn(&T) -> bool) -> Option<T> {
        self.items.lock().iter().rev().map(|(item, _)| item).find(|item| fits(item)).cloned()
    }

    pub fn has_other_readers(&self) -> bool {
        // One reference is the map's, and one is this reader's.
        Arc::strong_count(&self.items) > 2
    }

    pub fn share(&self, item: &T, size: usize) {
        if !self.has_other_readers() {
            return;
        }
        let mut items = self.items.lock();
        while items.len() >= KEPT_ITEMS || items.iter().map(|(_, size)| size).sum::<usize>() > KEPT_BYTES {
            items.pop_front();
        }
        items.push_back((item.clone(), size));
    }

    /// Frees the items of a stream that has gone quiet.
    pub fn clear(&self) {
        *self.items.lock() = VecDeque::new();
    }
}

impl<T> Drop for FanOutHandle<T> {
    fn drop(&mut self) {
        let mut streams = self.streams.lock();
        match streams.get_mut(&self.id) {
            Some((readers, _)) if *readers > 1 => *readers -= 1,
            _ => drop(streams.remove(&self.id)),
        }
    }
}
