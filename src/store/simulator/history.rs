//! What a client has done and seen, by which a store is judged that may have lost its last changes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

use super::observation::Observation;
use super::operation::Operation;
use super::start_store;
use crate::protocol::{Name, Offset, Refusal, Start, StreamId, Timestamp};
use crate::store::{Backend, Error, Limits, Store};

/// Enough to tell two random bodies apart.
const COMPARED_BYTES: u64 = 12;

/// An offset that the store has given out.
struct Given {
    name: Name,
    stream: StreamId,
    offset: Offset,
    bytes_before: Bytes,
    /// How many operations had been done by then, or `None` once the last of those has been lost.
    after_operations: Option<usize>,
}

pub struct History {
    /// The stores' clock.
    millis: Arc<AtomicU64>,
    /// Each with its time.
    operations: Vec<(u64, Operation)>,
    /// The states that a restore may go back to, each with the number of operations that led to it.
    pub restorable: Vec<(usize, Vec<Option<Observation>>)>,
    given: Vec<Given>,
}

impl History {
    pub fn new(millis: Arc<AtomicU64>) -> Self {
        Self { millis, operations: Vec::new(), restorable: Vec::new(), given: Vec::new() }
    }

    pub fn add(&mut self, operation: Operation) {
        self.operations.push((self.millis.load(Relaxed), operation));
    }

    pub fn add_restorable(&mut self, observations: Vec<Option<Observation>>) {
        self.restorable.push((self.operations.len(), observations));
    }

    /// Forgets all but the first `count` operations, and returns a memory store that has had those.
    pub async fn go_back_to(&mut self, count: usize) -> Arc<Store> {
        self.operations.truncate(count);
        self.restorable.retain(|(operations, _)| *operations <= count);
        self.given
            .iter_mut()
            .for_each(|given| given.after_operations = given.after_operations.filter(|it| *it <= count));
        let (millis, latest) = (self.millis.clone(), Arc::new(AtomicU64::new(0)));
        let replayed_to = latest.clone();
        latest.store(self.operations.first().map_or(u64::MAX, |(time, _)| *time), Relaxed);
        let clock = Box::new(move || Timestamp(millis.load(Relaxed).min(latest.load(Relaxed))));
        let mirror = start_store(Backend::in_memory(Limits { memory: usize::MAX / 2, producers_per_stream: 2 }, clock));
        for (time, operation) in &self.operations {
            replayed_to.store(*time, Relaxed);
            operation.run(&mirror).await.unwrap();
        }
        replayed_to.store(u64::MAX, Relaxed);
        mirror
    }

    /// Notes a stream's tail as a reader would.
    pub async fn note_tail(&mut self, store: &Arc<Store>, name: &Name) -> Result<(), Error> {
        let mut reader = store.open(name).await?;
        let view = reader.view();
        let bytes_before =
            reader.read_all(view.tail.saturating_sub(COMPARED_BYTES).max(view.earliest)..view.tail).await?;
        let (stream, offset) = (reader.config().original_id(), reader.config().offset(view.tail));
        self.given.push(Given {
            name: name.clone(),
            stream,
            offset,
            bytes_before,
            after_operations: Some(self.operations.len()),
        });
        Ok(())
    }

    /// Every offset must still follow the same bytes, or be refused as gone. Returns how many are lost.
    pub async fn check_offsets(&self, store: &Arc<Store>) -> u32 {
        let mut lost = 0;
        for Given { name, stream, offset, bytes_before, after_operations } in &self.given {
            let Ok(mut reader) = store.open(name).await else { continue };
            let (view, is_same) = (reader.view(), reader.config().original_id() == *stream);
            match reader.config().position(Start::At(*offset), view) {
                Ok(end) if end >= view.earliest + bytes_before.len() as u64 && is_same => {
                    let found = reader.read_all(end - bytes_before.len() as u64..end).await;
                    assert!(
                        found.is_err() || found.as_ref() == Ok(bytes_before),
                        "{offset} of {name} follows other bytes"
                    );
                }
                Err(Refusal::OffsetLost { .. }) if after_operations.is_none() => lost += 1,
                Err(refusal) => assert!(!is_same, "{offset} of {name} is refused: {refusal}"),
                Ok(_) => {}
            }
        }
        lost
    }
}
