//! Loading streams from the index for many requests at once.
//!
//! Waking a thread for a lookup, and being woken by it, takes several times as long as the lookup itself. So the
//! requests that arrive together share those moves.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::data_directory::{Disk, WaitingLoad};
use super::error::DiskError;
use super::files::Pool;
use super::format::StoredStream;
use crate::protocol::Name;

/// More would leave the pool's other threads idle while one waits for the disk.
const LOADS_PER_JOB: usize = 16;

impl Disk {
    pub async fn load_in_batch(self: &Arc<Self>, name: Name) -> Result<Option<StoredStream>, DiskError> {
        let permit = self.permits[Pool::Lookup as usize].clone().acquire_owned().await;
        let (answer, answered) = oneshot::channel();
        let is_first = {
            let mut waiting = self.waiting_loads.lock();
            waiting.push(WaitingLoad { name, answer, _permit: permit.ok() });
            waiting.len() == 1
        };
        if is_first {
            // This is a task of its own, since the first caller may go away.
            tokio::spawn(self.clone().start_waiting_loads());
        }
        answered.await.unwrap_or(Err(DiskError::Interrupted))
    }

    async fn start_waiting_loads(self: Arc<Self>) {
        let mut waiting = std::mem::take(&mut *self.waiting_loads.lock());
        while !waiting.is_empty() {
            let (disk, loads) = (self.clone(), waiting.split_off(waiting.len().saturating_sub(LOADS_PER_JOB)));
            let job = move || {
                // An answer wakes its request's thread, which may take the core. So all lookups come first.
                let found: Vec<_> = loads.iter().map(|load| disk.load(&load.name)).collect();
                loads.into_iter().zip(found).for_each(|(load, found)| drop(load.answer.send(found)));
            };
            self.directory.offload(Pool::Lookup, Box::new(job));
        }
    }
}
