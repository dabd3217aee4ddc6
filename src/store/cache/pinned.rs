//! Keeping a page's bytes alive while it is being sent.
//!
//! A response promises its length in its headers. If retention dropped the page's bytes while a slow reader was still
//! receiving them, the response would break off. So a page pins its chunks first. All pins share one budget, in which
//! a chunk counts once, however many pages hold it.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

/// The budget is a quarter of the cache, and at least this.
const MIN_BUDGET_BYTES: usize = 8 << 20;

/// How much a page needs a pin, which decides how much of the budget may be in use when it gets one.
#[derive(Clone, Copy)]
pub enum PinNeed {
    /// Only a trim or a deletion can take the bytes away. This may use half of the budget.
    Low,
    /// Retention may drop the bytes at any moment, but the page can be made shorter. This may use the whole budget.
    High,
    /// The same, but the page cannot be shorter, since this is its first append. This may use twice the budget.
    Essential,
}

pub struct PinnedChunks {
    budget: usize,
    registry: Arc<Mutex<Registry>>,
}

#[derive(Default)]
struct Registry {
    /// The number of pins on each buffer, by its address. That cannot be reused while a pin holds the buffer.
    pins: HashMap<usize, usize>,
    bytes: usize,
}

/// Holds one chunk's bytes, and their share of the budget.
pub struct ChunkPin {
    registry: Arc<Mutex<Registry>>,
    data: Bytes,
}

impl PinnedChunks {
    pub fn new(cache_bytes: usize) -> Self {
        Self { budget: (cache_bytes / 4).max(MIN_BUDGET_BYTES), registry: Arc::default() }
    }

    /// Returns `None` if the budget is spent.
    pub fn pin(&self, data: Bytes, need: PinNeed) -> Option<ChunkPin> {
        let budget = match need {
            PinNeed::Low => self.budget / 2,
            PinNeed::High => self.budget,
            PinNeed::Essential => self.budget * 2,
        };
        let (mut registry, address) = (self.registry.lock(), data.as_ptr().addr());
        match registry.pins.get_mut(&address) {
            Some(pins) => *pins += 1,
            None => {
                registry.bytes = Some(registry.bytes + data.len()).filter(|&bytes| bytes <= budget)?;
                registry.pins.insert(address, 1);
            }
        }
        Some(ChunkPin { registry: self.registry.clone(), data })
    }
}

impl Drop for ChunkPin {
    fn drop(&mut self) {
        let (mut registry, address) = (self.registry.lock(), self.data.as_ptr().addr());
        match registry.pins.get_mut(&address) {
            Some(pins) if *pins > 1 => *pins -= 1,
            _ => {
                registry.pins.remove(&address);
                registry.bytes -= self.data.len();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_counts_once_and_the_budget_comes_back() {
        let (pinned, chunk) = (PinnedChunks::new(0), || Bytes::from(vec![0; MIN_BUDGET_BYTES / 2]));
        let shared = chunk();
        let pins: Vec<_> = (0..10).map(|_| pinned.pin(shared.clone(), PinNeed::Low).unwrap()).collect();
        assert!(pinned.pin(chunk(), PinNeed::Low).is_none());
        let _second_half = pinned.pin(chunk(), PinNeed::High).unwrap();
        assert!(pinned.pin(chunk(), PinNeed::High).is_none());
        drop(pins);
        assert!(pinned.pin(chunk(), PinNeed::High).is_some());
    }
}
