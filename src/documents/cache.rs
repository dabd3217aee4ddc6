//! The heads of the documents that are in use, and whose turn it is to write to each.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, sleep, timeout};

use super::error::Error;
use super::head::Head;
use crate::store::Identity;

/// The head that was kept last stays whatever its size.
const MAX_BYTES: i64 = 64 << 20;
const IDLE_AFTER: Duration = Duration::from_secs(10);
const TURN_TIMEOUT: Duration = Duration::from_secs(30);
const SLOT_BYTES: usize = 512;

pub struct Cache {
    slots: Arc<Mutex<IndexMap<Identity, Slot>>>,
    bytes: Gauge,
}

/// Dropping one that is in use only costs time, since every append is conditional.
struct Slot {
    head: Option<Arc<Head>>,
    turn: Arc<tokio::sync::Mutex<()>>,
    used: Instant,
    weight: i64,
    bytes: Gauge,
}

impl Slot {
    fn set(&mut self, head: Option<Arc<Head>>) {
        let weight = (SLOT_BYTES + head.as_ref().map_or(0, |head| head.heap_bytes())) as i64;
        self.bytes.inc_by(weight - self.weight);
        (self.head, self.weight) = (head, weight);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.bytes.dec_by(self.weight);
    }
}

impl Cache {
    pub fn start(bytes: Gauge) -> Self {
        let slots: Arc<Mutex<IndexMap<Identity, Slot>>> = Arc::default();
        let swept = slots.clone();
        tokio::spawn(async move {
            loop {
                sleep(IDLE_AFTER / 4).await;
                let slots = &mut *swept.lock();
                slots.retain(|_, slot| slot.used.elapsed() < IDLE_AFTER);
                slots.shrink_to(2 * slots.len());
            }
        });
        Self { slots, bytes }
    }

    /// It may be behind the log.
    pub fn head(&self, id: &Identity) -> Option<Arc<Head>> {
        self.with_slot(id, |slot| slot.head.clone())
    }

    pub fn keep(&self, id: &Identity, head: Head) -> Arc<Head> {
        let head = Arc::new(head);
        self.with_slot(id, |slot| slot.set(Some(head.clone())));
        head
    }

    /// Held to write or to load, so that nobody repeats that work in vain.
    pub async fn turn(&self, id: &Identity) -> Result<OwnedMutexGuard<()>, Error> {
        timeout(TURN_TIMEOUT, self.with_slot(id, |slot| slot.turn.clone()).lock_owned()).await.map_err(|_| Error::Busy)
    }

    fn with_slot<T>(&self, id: &Identity, visit: impl FnOnce(&mut Slot) -> T) -> T {
        let (slots, used) = (&mut *self.slots.lock(), Instant::now());
        let slot = slots.entry(id.clone()).or_insert_with(|| {
            let mut slot = Slot { head: None, turn: Arc::default(), used, weight: 0, bytes: self.bytes.clone() };
            slot.set(None);
            slot
        });
        slot.used = used;
        let visited = visit(slot);
        while self.bytes.get() > MAX_BYTES && slots.len() > 1 {
            let victim = fastrand::usize(..slots.len());
            if slots.get_index_of(id) != Some(victim) {
                slots.swap_remove_index(victim);
            }
        }
        visited
    }
}
