//! Finding streams, their names and their older bytes: in the cache, or else on the disk.

use std::ops::{Bound, Range};
use std::sync::Arc;

use bytes::Bytes;

use super::shared::{Durable, Local};
use crate::protocol::{Config, Life, Name, Position, StreamId};
use crate::store::cache::{Reuse, Stream};
use crate::store::chunk::Chunk;
use crate::store::disk::{DiskError, FileRange, Pool, Saved, StoredStream, damaged_index};
use crate::store::error::Error;
use crate::store::listed::{ExaminedNames, Listed};
use crate::store::proposal::{Created, ProposedCreate};
use crate::yielding::yield_now;

/// More than one, so that loading streams cannot outrun evicting them.
const EVICTION_STEPS_PER_LOAD: usize = 8;
/// How often a read looks again because compaction has moved its run while it was being fetched from the bucket.
const MAX_READ_ATTEMPTS: usize = 4;

impl Local {
    /// The stream that has or last had this name, once its expiry, creation or deletion is committed.
    pub async fn find(&self, name: &Name) -> Result<Option<Arc<Stream>>, Error> {
        let stream = match self.context.cache.get(name) {
            Some(stream) => stream,
            // The rare paths are boxed, since every request would otherwise pay for their size.
            None => match Box::pin(self.load(name)).await? {
                Some(stream) => stream,
                None => return Ok(None),
            },
        };
        let is_unsettled = {
            let inner = stream.lock();
            let is_live = inner.state.view.life == Life::Live && inner.committed.life == Life::Live;
            let may_expire = inner.state.lifetime(&stream.config).expiry.is_some();
            (inner.pending > 0 && !is_live) || (may_expire && stream.has_expired(&inner, self.context.clock.moment()))
        };
        if is_unsettled {
            Box::pin(self.expire_if_due(&stream)).await?;
        }
        Ok(Some(stream))
    }

    pub async fn create(&self, name: &Name, proposal: &ProposedCreate) -> Result<Created, Error> {
        // Whichever stream has the name is now loaded, and stays in the cache until the creation is decided.
        let _pin = self.context.cache.pin(name);
        self.find(name).await?;
        self.create_unless_cached(name, proposal).await
    }

    /// Brings a stream into the cache, after those of its ancestors that are not there.
    async fn load(&self, name: &Name) -> Result<Option<Arc<Stream>>, Error> {
        let Some(durable) = &self.durable else { return Ok(None) };
        let (mut pins, mut lineage, mut next) = (Vec::new(), Vec::new(), Some(name.clone()));
        while let Some(name) = next.take() {
            pins.push(self.context.cache.pin(&name));
            if self.context.cache.contains(&name) {
                break;
            }
            if let Some(stored) = durable.disk.load_in_batch(name.clone()).await? {
                next = stored.0.source_name().cloned();
                lineage.push((name, stored));
            }
        }
        lineage.iter().for_each(|(_, (config, state))| state.load_offset_ids(config, durable.last_restore));
        let stream = self.insert_loaded(name, lineage)?;
        self.evict(EVICTION_STEPS_PER_LOAD * pins.len());
        Ok(stream)
    }

    /// Puts stored streams in the cache. `name` comes first in `lineage`, and each is followed by its source.
    pub(super) fn insert_loaded(
        &self,
        name: &Name,
        mut lineage: Vec<(Name, StoredStream)>,
    ) -> Result<Option<Arc<Stream>>, DiskError> {
        let (_no_creation, cache) = (self.last_id.lock(), &self.context.cache);
        // Another request may have been faster, and what it loaded may have changed since.
        if let Some(first_cached) = lineage.iter().position(|(name, _)| cache.contains(name)) {
            lineage.truncate(first_cached);
        }
        for (name, (config, state)) in lineage.into_iter().rev() {
            let (source, due) = (self.cached_source(&name, &config)?, state.due(&config, self.context.clock.moment()));
            let stream = cache.new_stream(name, config, state, source);
            let mut inner = stream.lock();
            cache.insert(&stream);
            self.timers.set(due, &stream.name, &mut inner);
        }
        Ok(cache.get(name))
    }

    pub(super) fn cached_source(&self, name: &Name, config: &Config) -> Result<Option<Arc<Stream>>, DiskError> {
        let Some(fork) = &config.fork else { return Ok(None) };
        let is_source = |source: &Arc<Stream>| fork.ancestors.last().is_some_and(|end| end.id == source.config.id);
        let source = self.context.cache.get(&fork.request.source).filter(is_source);
        source.map(Some).ok_or_else(|| damaged_index(format!("the source of the fork {name} is missing")))
    }

    /// This is half of the cache's size, since the index and the changes that wait for a checkpoint need the rest.
    fn cache_target(&self) -> usize {
        self.context.limits.memory / 2
    }

    /// Returns whether memory was above its target.
    pub(super) fn evict(&self, steps: usize) -> bool {
        let target = self.cache_target();
        let is_above = self.context.cache.bytes() > target;
        if is_above {
            self.context.cache.evict(target, steps, |name, inner| self.timers.set(None, name, inner));
        }
        is_above
    }

    pub async fn read(&self, stream: &Stream, range: Range<Position>, reuse: Reuse) -> Result<Vec<Chunk>, Error> {
        let (Some(durable), id) = (&self.durable, stream.config.id) else { return Ok(Vec::new()) };
        let (chunks, is_from_bucket) = read_saved(durable, id, range).await?;
        let is_worth_keeping = |chunk: &&Chunk| {
            reuse == Reuse::FromCache
                || is_from_bucket
                || !durable.disk.gives_file_ranges()
                || (chunk.data.len() as u64) < durable.disk.layout().large_bytes()
        };
        if chunks.iter().any(|chunk| is_worth_keeping(&chunk)) {
            self.evict(EVICTION_STEPS_PER_LOAD * chunks.len());
            if self.context.cache.bytes() <= self.cache_target() {
                let inner = &mut *stream.lock();
                chunks.iter().filter(is_worth_keeping).for_each(|chunk| inner.recent.insert_saved(chunk));
                stream.reweigh(inner);
            }
        }
        Ok(chunks)
    }

    pub fn file_range(
        &self,
        stream: &Stream,
        range: Range<Position>,
        previous: Option<&FileRange>,
    ) -> Option<FileRange> {
        self.durable.as_ref()?.disk.file_range(stream.config.id, range, previous)
    }

    pub async fn read_file_range(&self, range: FileRange) -> Result<Bytes, Error> {
        let durable = self.durable.as_ref().ok_or(Error::Internal("a store without a disk has no files"))?;
        Ok(durable.disk.run(Pool::Read, move |disk| disk.read_file_range(&range)).await?)
    }

    /// Nobody else changes the files, so this can only be damage.
    pub fn missing_byte(name: &Name, position: Position) -> Error {
        damaged_index(format!("byte {position} of the stream {name} is missing")).into()
    }

    pub async fn list(&self, from: Bound<Name>, prefix: &str, most: usize) -> Result<ExaminedNames, Error> {
        // A name leaves `unindexed` only once the index has it, so looking there first misses none.
        let mut found: ExaminedNames = {
            let unindexed = self.unindexed.lock();
            let names = unindexed.range((from.as_ref(), Bound::Unbounded)).map(|(name, _)| name);
            let names = names.take_while(|name| name.as_str().starts_with(prefix)).take(most);
            names.map(|name| (name.clone(), None)).collect()
        };
        let cached = |name: &Name| self.context.cache.peek(name).map(|stream| Listed::of(&stream));
        found.iter_mut().for_each(|(name, listed)| *listed = cached(name));
        let Some(durable) = &self.durable else {
            yield_now().await;
            return Ok(found);
        };
        let (prefix, saved) = (prefix.to_owned(), durable.journal.lock().saved);
        for (name, (config, state)) in
            durable.disk.run(Pool::Lookup, move |disk| disk.list(&from, &prefix, most)).await?
        {
            state.load_offset_ids(&config, durable.last_restore);
            let listed = match cached(&name) {
                None if durable.journal.lock().saved == saved => Some(Listed::new(&name, config, &state, state.view)),
                // A checkpoint has ended meanwhile, so the stream may have changed and been evicted since.
                None => self.load(&name).await?.map(|stream| Listed::of(&stream)),
                listed => listed,
            };
            found.insert(name, listed);
        }
        Ok(found)
    }
}

/// The saved chunks that hold the start of a range, and whether they came from the bucket.
async fn read_saved(durable: &Durable, id: StreamId, range: Range<Position>) -> Result<(Vec<Chunk>, bool), Error> {
    for _ in 0..MAX_READ_ATTEMPTS {
        let range = range.clone();
        match (durable.disk.run(Pool::Read, move |disk| disk.read(id, range)).await?, &durable.bucket) {
            (Saved::OnDisk(chunks), _) => return Ok((chunks, false)),
            (Saved::InBucket(_), None) => break,
            (Saved::InBucket(runs), Some(bucket)) => {
                if let Some(chunks) = Box::pin(bucket.read(&runs)).await? {
                    return Ok((chunks, true));
                }
            }
        }
    }
    Err(Error::Busy("the data is being moved; try again"))
}
