//! The path that every change takes: decide it, log it and apply it under the stream's lock, then wait for its commit.

use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use parking_lot::MutexGuard;
use tokio::time::{Instant, timeout_at};

use super::capture;
use super::journal::{Commit, Journal};
use super::shared::Local;
use crate::protocol::{Append, Change, Life, Moment, Name, State};
use crate::store::cache::{Inner, Stream};
use crate::store::chunk::{self, PreparedChunks};
use crate::store::disk::{EarlyWrite, Layout, Record};
use crate::store::error::Error;
use crate::store::proposal::{Created, NewStream, Proposal, ProposedCreate};

/// How long a write waits for space in the log before it is refused.
const SPACE_TIMEOUT: Duration = Duration::from_secs(30);
/// An append is very large at this many times the least size of a large one.
const VERY_LARGE: u64 = 8;

/// A stream with its lock held.
pub struct Locked<'a> {
    stream: &'a Arc<Stream>,
    inner: MutexGuard<'a, Inner>,
}

/// A stream that is about to change, and those of its ancestors that may change with it, nearest first.
pub struct Lineage<'a> {
    target: Locked<'a>,
    ancestors: Vec<Locked<'a>>,
}

impl<'a> Locked<'a> {
    pub fn new(stream: &'a Arc<Stream>) -> Self {
        Self { stream, inner: stream.lock() }
    }

    /// Locks a stream, if there is one, and then each of its ancestors.
    fn with_ancestors(stream: Option<&'a Arc<Stream>>) -> Vec<Self> {
        std::iter::successors(stream, |stream| stream.source.as_ref()).map(Self::new).collect()
    }

    /// Where a large append's bytes can go, so that they are written once. That takes a second sync, which a lone writer
    /// would have to wait for by itself. For that writer it pays only with a very large append.
    fn plan_early_write(
        &self,
        journal: &mut Journal,
        append: &Append,
        chunks: &PreparedChunks,
        layout: Layout,
    ) -> Option<Arc<EarlyWrite>> {
        let len = append.payload.data.len() as u64;
        if journal.has_lone_writer() && len < VERY_LARGE * layout.large_bytes() {
            return None;
        }
        journal.early.note_demand(len, layout);
        journal.early.plan(self.stream.config.id, chunks.placed(self.inner.state.view.tail, append.at).collect())
    }

    /// An append changes nothing about what a fork needs of its source, so it locks no ancestors.
    pub fn for_change(self, change: &Change) -> Lineage<'a> {
        let source = self.stream.source.as_ref().filter(|_| !matches!(change, Change::Append(_)));
        Lineage { target: self, ancestors: Self::with_ancestors(source) }
    }
}

impl Local {
    pub async fn submit<P: Proposal>(&self, stream: &Arc<Stream>, proposal: &P) -> Result<P::Answer, Error> {
        self.write(|| {
            let (target, moment) = (Locked::new(stream), self.context.clock.moment());
            let (answer, change) = proposal.decide(&stream.config, &target.inner.state, moment)?;
            let commit =
                change.map(|change| self.accept(target.for_change(&change), &change, proposal.chunks(), moment));
            Ok((answer, commit.transpose()?))
        })
        .await
    }

    /// Creates a stream, unless the cache has one of the name. The index must have none that the cache lacks.
    pub(super) async fn create_unless_cached(&self, name: &Name, proposal: &ProposedCreate) -> Result<Created, Error> {
        self.write(|| {
            let mut last_id = self.last_id.lock();
            if let Some(existing) = self.context.cache.get(name) {
                let state = &existing.lock().state;
                if state.view.life != Life::Absent {
                    return Ok((proposal.confirm(&existing.config, state)?, None));
                }
            }
            let contents = proposal.contents()?;
            let source = contents.source.as_ref().map(|(source, _)| source);
            let (ancestors, moment) = (Locked::with_ancestors(source), self.context.clock.moment());
            let source_state = ancestors.first().map(|source| &source.inner.state);
            let NewStream { config, change, answer } =
                proposal.decide(source_state, last_id.next(moment.now), moment.now)?;
            *last_id = config.id;
            // Nobody else has the new stream yet, so it is safe to lock it after its source.
            let stream = self.context.cache.new_stream(name.clone(), config, State::absent(), source.cloned());
            let lineage = Lineage { target: Locked::new(&stream), ancestors };
            Ok((answer, Some(self.accept(lineage, &change, &contents.chunks, moment)?)))
        })
        .await
    }

    /// Deletes a stream if its time has come. In any case this waits until what has been decided is committed.
    pub(super) async fn expire_if_due(&self, stream: &Arc<Stream>) -> Result<(), Error> {
        self.write(|| {
            let (target, moment, change) = (Locked::new(stream), self.context.clock.moment(), &Change::Delete);
            if !stream.has_expired(&target.inner, moment) {
                return Ok(((), None));
            }
            Ok(((), Some(self.accept(target.for_change(change), change, PreparedChunks::NONE, moment)?)))
        })
        .await
    }

    /// Runs `decide`, again whenever the log had no space for its change, and answers once that change is committed.
    /// An answer without a change, such as a refusal, waits for everything that had been decided before it.
    async fn write<T>(&self, decide: impl Fn() -> Result<(T, Option<Commit>), Error>) -> Result<T, Error> {
        let Some(durable) = &self.durable else { return decide().map(|(answer, _)| answer) };
        let mut deadline = None;
        loop {
            let may_have_space = durable.may_have_space.notified();
            let (answer, commit) = match decide() {
                Ok((answer, commit)) => (Ok(answer), commit),
                Err(refusal @ Error::Refused(_)) => (Err(refusal), None),
                Err(Error::Overloaded) => {
                    durable.needs_space.notify_one();
                    durable.needs_maintenance.notify_one();
                    let deadline = *deadline.get_or_insert_with(|| Instant::now() + SPACE_TIMEOUT);
                    let obstacle = || self.bucket()?.obstacle(durable.journal.lock().end(), false);
                    timeout_at(deadline, may_have_space).await.map_err(|_| obstacle().unwrap_or(Error::Overloaded))?;
                    continue;
                }
                Err(error) => return Err(error),
            };
            let commit = commit.unwrap_or_else(|| durable.journal.lock().last_commit());
            return commit.wait().await.and(answer);
        }
    }

    /// Logs and applies a change, unless there is no space for it, and releases the locks.
    fn accept(
        &self,
        mut lineage: Lineage,
        change: &Change,
        chunks: &PreparedChunks,
        moment: Moment,
    ) -> Result<Commit, Error> {
        // Closing takes the journal's lock after it has set this flag, so its checkpoint misses no change.
        let check_running = || if self.context.is_stopping() { Err(Error::Stopping) } else { Ok(()) };
        let Some(durable) = &self.durable else {
            check_running()?;
            self.check_memory(change)?;
            lineage.apply_to_states(change, None, moment);
            self.apply_to_cache(lineage, change, chunks, moment);
            return Ok(Commit::default());
        };
        let (name, layout) = (&lineage.target.stream.name, durable.disk.layout());
        let large = match change {
            // A bucket gets the log, so the log must have the bytes.
            _ if durable.bucket.is_some() => None,
            Change::Append(append) if append.payload.data.len() as u64 >= layout.large_bytes() => Some(append),
            _ => None,
        };
        let prepared = large.filter(|_| chunks.is_empty()).map(|append| PreparedChunks::new(&append.payload));
        let (chunks, mut record, mut early) = (prepared.as_ref().unwrap_or(chunks), Record::new(name, change)?, None);
        let (is_first_of_batch, commit) = {
            let journal = &mut *durable.journal.lock();
            check_running()?;
            if let Some(bucket) = durable.bucket.as_ref().filter(|_| journal.failed.is_none()) {
                bucket.admit(journal.end(), change.frees_space())?;
            }
            if let Some(append) = large {
                early = lineage.target.plan_early_write(journal, append, chunks, layout);
                if let Some(write) = &early {
                    record = Record::with_early_runs(name, append, &write.runs())?;
                }
            }
            let is_first = journal.log(&record, change, early.as_ref())?;
            lineage.apply_to_states(change, Some(journal), moment);
            (is_first, journal.last_commit())
        };
        self.apply_to_cache(lineage, change, chunks, moment);
        if let Some(write) = early {
            durable.disk.begin_early_write(write);
        }
        if is_first_of_batch {
            durable.needs_commit.notify_one();
        }
        Ok(commit)
    }

    fn check_memory(&self, change: &Change) -> Result<(), Error> {
        let added = change.append().map_or(0, |append| append.payload.data.len());
        let grows = added > 0 || matches!(change, Change::Create { .. });
        if grows { self.check_memory_for(added) } else { Ok(()) }
    }

    pub(super) fn check_memory_for(&self, added: usize) -> Result<(), Error> {
        if self.context.cache.bytes() + added <= self.context.limits.memory {
            return Ok(());
        }
        let limit = ByteSize(self.context.limits.memory as u64);
        let advice = "delete or trim some, raise the limit, or use --data-dir";
        Err(Error::Full(format!("the streams fill the {limit} of --max-memory; {advice}").into()))
    }

    /// The part of applying a change that needs no shared lock: its bytes, its stream's name, and the timers.
    pub(super) fn apply_to_cache(&self, lineage: Lineage, change: &Change, chunks: &PreparedChunks, moment: Moment) {
        let Lineage { mut target, ancestors } = lineage;
        if let Some(append) = change.append().filter(|append| !append.payload.data.is_empty()) {
            let start = target.inner.state.view.tail - append.payload.data.len() as u64;
            target.inner.recent.push(start, append, chunks);
        }
        chunk::imported_by(change).for_each(|chunk| target.inner.recent.push_imported(chunk));
        if matches!(change, Change::Create { .. }) {
            self.context.cache.insert(target.stream);
            self.unindexed.lock().insert(target.stream.name.clone(), target.stream.config.id);
        }
        for Locked { stream, mut inner } in std::iter::once(target).chain(ancestors) {
            self.timers.no_later_than(inner.state.due(&stream.config, moment), &stream.name, &mut inner);
            if self.is_durable() {
                stream.reweigh(&mut inner);
            } else {
                self.commit_in_memory(Locked { stream, inner }, change.frees_space());
            }
        }
    }

    /// Without a disk a change is committed at once, and what it frees need not wait for a checkpoint.
    fn commit_in_memory(&self, Locked { stream, mut inner }: Locked, frees_space: bool) {
        if frees_space {
            for range in inner.state.unneeded() {
                inner.recent.drop_within(&range, usize::MAX);
            }
        }
        stream.reweigh(&mut inner);
        inner.show_state();
        if inner.committed.life == Life::Absent {
            // The cache comes last, since from then on a new stream can take the name without this one's lock.
            self.unindexed.lock().remove(&stream.name);
            self.context.cache.remove(&stream.name);
        }
        drop(inner);
        self.context.announce(stream);
    }

    /// Restarts a sliding TTL. It costs no write of its own, since the next checkpoint saves it.
    pub fn touch(&self, stream: &Arc<Stream>) {
        let (mut inner, moment) = (stream.lock(), self.context.clock.moment());
        inner.state.touch(moment);
        if !self.save_later(stream, &mut inner, moment) {
            self.context.clock.restart_sliding_ttls();
        }
    }

    /// Has a checkpoint save a change that is not logged. Returns false if checkpoints are too far behind for that.
    pub(super) fn save_later(&self, stream: &Arc<Stream>, inner: &mut Inner, moment: Moment) -> bool {
        let Some(durable) = &self.durable else { return true };
        // A deleted stream's name may have a new owner, whose entry in the index this one must not replace.
        if capture::is_dirty(inner) || inner.state.view.life != Life::Live {
            return true;
        }
        let mut journal = durable.journal.lock();
        let has_space = !journal.is_far_behind();
        if has_space {
            journal.add_dirty(stream, inner, moment);
        }
        has_space
    }
}

impl Lineage<'_> {
    /// Applies a change to its stream's state, and passes what follows from it up the chain of ancestors. Those that
    /// it does not reach are unlocked. With a journal, each stream that changes joins the open batch and the next
    /// checkpoint.
    pub fn apply_to_states(&mut self, change: &Change, mut journal: Option<&mut Journal>, moment: Moment) {
        // Returns what the stream needed of its source before the update, and what it needs now.
        let mut update = |Locked { stream, inner }: &mut Locked, update_state: &dyn Fn(&mut State)| {
            if let Some(journal) = &mut journal {
                journal.add_dirty(stream, inner, moment);
            }
            let old_claim = inner.state.claim(&stream.config);
            update_state(&mut inner.state);
            if let Some(journal) = &mut journal {
                inner.pending += 1;
                journal.show_after_commit(stream, &inner.state);
            }
            (old_claim, inner.state.claim(&stream.config))
        };
        let (mut claims, mut changed) = (update(&mut self.target, &|state| state.apply(change)), 0);
        while let Some(source) = self.ancestors.get_mut(changed).filter(|_| claims.0 != claims.1) {
            claims = update(source, &|state| state.replace_claim(claims.0, claims.1));
            changed += 1;
        }
        self.ancestors.truncate(changed);
    }
}
