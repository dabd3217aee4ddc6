//! Finding the messages that a later one with the same key has superseded, in linear time and little memory.
//!
//! Messages are numbered as they come, and a map holds the latest number for each key. When that map is full, it is
//! written to a temporary attachment as a spill, and starts again. A spill is split into partitions by the keys' first
//! bytes. At the end, each partition is read back from all spills and put through the map by itself.
//!
//! Beside the map, memory holds one bit for each message. A partition fits the map's usual size up to 14 million keys.

use std::collections::HashMap;

use bytes::Bytes;

use crate::protocol::{Key, Position};
use crate::store::Store;
use crate::store::attachments::NewAttachment;
use crate::store::cache::Stream;
use crate::store::error::Error;
use crate::yielding::yield_now;

/// With one more batch, this many keys fit a map of 2^18 entries, which takes 6.6 MB. Tests use less, to reach the spills.
const KEYS_IN_MEMORY: usize = if cfg!(test) { 8 } else { 220_000 };
const PARTITIONS: usize = 64;
/// A key, and the number of its latest message.
const ENTRY_BYTES: usize = size_of::<Key>() + size_of::<u64>();

/// A set of message numbers.
#[derive(Default)]
pub struct Superseded(Vec<u64>);

impl Superseded {
    pub fn contains(&self, number: u64) -> bool {
        self.0.get((number / 64) as usize).is_some_and(|bits| bits >> (number % 64) & 1 == 1)
    }

    fn insert(&mut self, number: u64) {
        let index = (number / 64) as usize;
        self.0.resize(self.0.len().max(index + 1), 0);
        self.0[index] |= 1 << (number % 64);
    }
}

pub struct SupersededFinder<'a> {
    store: &'a Store,
    stream: &'a Stream,
    count: u64,
    latest: HashMap<Key, u64>,
    superseded: Superseded,
    attachment: Option<NewAttachment>,
    /// For each spill, where each of its partitions starts in the attachment, and where the last one ends.
    spills: Vec<Vec<Position>>,
}

impl<'a> SupersededFinder<'a> {
    pub fn new(store: &'a Store, stream: &'a Stream) -> Self {
        let (latest, superseded) = Default::default();
        Self { store, stream, count: 0, latest, superseded, attachment: None, spills: Vec::new() }
    }

    /// Takes the keys of the next messages.
    pub async fn add(&mut self, keys: Vec<Option<Key>>) -> Result<(), Error> {
        for key in keys {
            key.inspect(|&key| self.note(key, self.count));
            self.count += 1;
        }
        if self.latest.len() >= KEYS_IN_MEMORY { self.write_spill().await } else { Ok(()) }
    }

    fn note(&mut self, key: Key, number: u64) {
        self.latest.insert(key, number).inspect(|&earlier| self.superseded.insert(earlier));
    }

    async fn write_spill(&mut self) -> Result<(), Error> {
        let mut latest = std::mem::take(&mut self.latest);
        let split = move || {
            let mut partitions = vec![Vec::new(); PARTITIONS];
            for (key, number) in latest.drain() {
                partitions[usize::from(key[0]) % PARTITIONS].extend(key.into_iter().chain(number.to_le_bytes()));
            }
            (latest, partitions.iter().map(Vec::len).collect::<Vec<_>>(), Bytes::from(partitions.concat()))
        };
        let (lengths, spill);
        (self.latest, lengths, spill) = self.store.cores.run(split).await?;
        let mut bounds = vec![self.attachment.as_ref().map_or(0, |attachment| attachment.len)];
        for (index, len) in lengths.into_iter().enumerate() {
            bounds.push(bounds[index] + len as Position);
        }
        self.spills.push(bounds);
        self.store.write_to_attachment(self.stream, &mut self.attachment, spill).await
    }

    pub async fn finish(&mut self) -> Result<Superseded, Error> {
        if let Some(name) = self.attachment.as_ref().map(|attachment| attachment.name.clone()) {
            if !self.latest.is_empty() {
                self.write_spill().await?;
            }
            let (mut reader, spills) = (self.store.open(&name).await?, std::mem::take(&mut self.spills));
            for partition in 0..PARTITIONS {
                for bounds in &spills {
                    let entries = reader.read_all(bounds[partition]..bounds[partition + 1]).await?;
                    for entry in entries.as_chunks::<ENTRY_BYTES>().0 {
                        let parts = entry.first_chunk().zip(entry.last_chunk());
                        parts.inspect(|&(key, number)| self.note(*key, u64::from_le_bytes(*number)));
                    }
                    yield_now().await;
                }
                self.latest.clear();
            }
        }
        Ok(std::mem::take(&mut self.superseded))
    }

    pub async fn delete_spills(self) {
        self.store.delete_attachments(self.attachment.into_iter().map(|attachment| attachment.name).collect()).await;
    }
}
