//! Turning records into cached streams. Records come from rounds and feeds in any order, and the latest counts.

use std::sync::Arc;

use tokio::time::Instant;

use super::address::Address;
use super::cached_head::{CachedHead, Found, with_cached_head};
use super::node::Node;
use super::record::{Data, Head, Record};
use super::reply::Stored;
use crate::protocol::{Config, Life, Name, State};
use crate::store::cache::Stream;
use crate::store::chunk::Chunk;
use crate::store::error::Error;

/// More than one, so that loading streams cannot outrun evicting them.
const EVICTION_STEPS: usize = 8;

impl Node {
    /// What the cache has under a name, which may be out of date by any amount.
    pub(super) fn cached(&self, name: &Name) -> Option<Found> {
        let stream = self.context.cache.get(name)?;
        Some(Found { head: with_cached_head(&stream, |cached| cached.head.clone())?, stream: Some(stream) })
    }

    /// Reads the last record of a name into the cache. If it `confirms`, that is no older than this call.
    pub(super) async fn refresh(
        &self,
        address: &Address<'_>,
        confirms: bool,
        deadline: Instant,
    ) -> Result<Found, Error> {
        let known = self.cached(address.name);
        let known_seq = known.as_ref().map_or(0, |known| known.head.seq);
        let mut head = self.fetch(address, confirms, deadline).await?;
        if head.seq < known_seq && !confirms {
            head = self.fetch(address, true, deadline).await?;
        }
        // The stream has been deleted and forgotten while this node was not looking.
        if let Some(Found { head: known, stream: Some(stream) }) = known.filter(|_| head.seq < known_seq) {
            if head.id() == known.id() {
                tracing::error!("JetStream has lost acknowledged messages of the stream {}", address.name);
            }
            let _installing = self.installing.lock();
            if self.context.cache.peek(address.name).is_some_and(|cached| Arc::ptr_eq(&cached, &stream)) {
                self.remove_from_cache(&stream);
            }
        }
        self.install_with_ancestors(address, head, deadline).await
    }

    async fn fetch(&self, address: &Address<'_>, confirms: bool, deadline: Instant) -> Result<Head, Error> {
        let (shard, subject) = (address.shard, address.records());
        loop {
            let last = if confirms {
                shard.last_confirmed(&subject, deadline).await
            } else {
                shard.last(&subject, deadline).await
            };
            let Some(stored) = last? else { return Ok(Head::none(address.name)) };
            match self.head_from(address, &stored, deadline).await? {
                Some(head) => return Ok(head),
                None => shard.pause(deadline).await?,
            }
        }
    }

    /// Returns `None` if what its tables follow from has been replaced since.
    pub(super) async fn head_from(
        &self,
        address: &Address<'_>,
        stored: &Stored,
        deadline: Instant,
    ) -> Result<Option<Head>, Error> {
        let record = Record::decode(&stored.payload)?;
        let tables = self.load_tables(address, (stored.seq, &record), deadline).await?;
        Ok(tables.map(|tables| Head { seq: stored.seq, record, tables }))
    }

    /// A fork reads through its source, so the ancestors that are not cached are loaded first.
    pub(super) async fn install_with_ancestors(
        &self,
        address: &Address<'_>,
        head: Head,
        deadline: Instant,
    ) -> Result<Found, Error> {
        let is_cached = self.cached(address.name).filter(|known| known.head.id() == head.id());
        let (mut lineage, mut source) = (Vec::<Head>::new(), is_cached.and_then(|known| known.stream?.source.clone()));
        while source.is_none()
            && let Some(fork) = lineage.last().unwrap_or(&head).config()
            && let Some(name) = fork.source_name()
        {
            source = self.cached(name).filter(|known| is_source_of(&known.head, fork)).and_then(|known| known.stream);
            if source.is_none() {
                let address = self.address(name)?;
                let mut ancestor = Box::pin(self.fetch(&address, false, deadline)).await?;
                if !is_source_of(&ancestor, fork) {
                    ancestor = Box::pin(self.fetch(&address, true, deadline)).await?;
                }
                // The fork has been deleted since, as its readers will learn.
                if !is_source_of(&ancestor, fork) {
                    break;
                }
                lineage.push(ancestor);
            }
        }
        let steps = EVICTION_STEPS * (lineage.len() + 1);
        let source = lineage.into_iter().rev().fold(source, |source, ancestor| self.install(ancestor, source).stream);
        let found = self.install(head, source);
        self.context.cache.evict(self.context.limits.memory, steps, |_, _| {});
        Ok(found)
    }

    fn install(&self, mut head: Head, source: Option<Arc<Stream>>) -> Found {
        let (_installing, cache) = (self.installing.lock(), &self.context.cache);
        let cached = match self.cached(&head.record.name) {
            Some(known) if known.head.seq >= head.seq => return known,
            Some(Found { head: known, stream: Some(stream) }) if known.id() != head.id() => {
                self.remove_from_cache(&stream);
                None
            }
            known => known.and_then(|known| known.stream),
        };
        let Some(config) = head.config() else { return Found { head: Arc::new(head), stream: None } };
        let is_new = cached.is_none();
        let stream = cached
            .unwrap_or_else(|| cache.new_stream(head.record.name.clone(), config.clone(), State::absent(), source));

        let mut inner = stream.lock();
        if let Data::Inline(pieces) = &mut head.record.data {
            let mut start = head.record.start;
            for piece in std::mem::take(pieces) {
                let chunk = Chunk { start, data: piece.data, boundaries: piece.boundaries };
                inner.recent.push_chunk(&chunk);
                start = chunk.end();
            }
        }
        (head.record.producers, head.record.forks) = Default::default();
        let (head, view) = (Arc::new(head), inner.committed);
        (inner.state, inner.saved) = (head.record.state.clone(), head.record.state.view.tail);
        inner.show_state();
        match inner.backend_data::<CachedHead>() {
            Some(cached) => cached.head = head.clone(),
            None => inner.set_backend_data(CachedHead { head: head.clone(), has_feed: false, read_to: None }),
        }
        stream.reweigh(&mut inner);
        let has_news = inner.committed != view;
        drop(inner);
        if is_new {
            cache.insert(&stream);
        } else if has_news {
            stream.changed.notify_waiters();
        }
        Found { head, stream: Some(stream) }
    }

    fn remove_from_cache(&self, stream: &Stream) {
        self.context.cache.remove(&stream.name);
        let mut inner = stream.lock();
        (inner.state.view.life, inner.committed.life) = (Life::Absent, Life::Absent);
        drop(inner);
        stream.changed.notify_waiters();
    }
}

fn is_source_of(head: &Head, fork: &Config) -> bool {
    fork.ancestors().last().is_some_and(|end| head.id() == Some(end.id) && head.record.state.view.tail >= end.position)
}
