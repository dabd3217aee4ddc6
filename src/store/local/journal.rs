//! The journal: what has been decided but not yet synced or checkpointed, and how much more of it fits.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::sync::Notify;

use super::capture;
use super::early_space::EarlySpace;
use crate::protocol::{Change, Moment, SharedExtras, State, View};
use crate::store::cache::{Inner, Stream};
use crate::store::disk::{DiskError, EarlyWrite, Frame, LogPosition, LogSpace, Record, Run};
use crate::store::error::Error;

/// After this many batches of one change in a row, the writer is taken to be alone.
const LONE_BATCHES: usize = 8;
const UNCONFIRMED: Error = Error::Unconfirmed {
    cause: "the disk has not confirmed a write in time, and may still do so; retry with producer headers",
    is_transient: false,
};

/// The outcome of a batch, shared by all who wait for it. The default has nothing to wait for.
#[derive(Clone, Default)]
pub struct Commit(Option<Arc<Outcome>>);

#[derive(Default)]
struct Outcome {
    result: parking_lot::Mutex<Option<Result<(), Error>>>,
    known: Notify,
}

impl Commit {
    /// The committer bounds this wait, so that a write needs no timer of its own.
    pub async fn wait(&self) -> Result<(), Error> {
        let Some(outcome) = &self.0 else { return Ok(()) };
        loop {
            let known = outcome.known.notified();
            if let Some(result) = outcome.result.lock().clone() {
                return result;
            }
            known.await;
        }
    }

    /// A batch that was given up on gets its true result later.
    pub fn finish(&self, result: Result<(), Error>) {
        let Some(outcome) = &self.0 else { return };
        *outcome.result.lock() = Some(result);
        outcome.known.notify_waiters();
    }
}

/// What readers are to see of a stream.
pub type PendingView = (Arc<Stream>, View, SharedExtras);

/// The changes that share one write and one sync.
#[derive(Default)]
pub struct Batch {
    pub frame: Frame,
    /// Where the frame ends, once it is sealed.
    pub end: LogPosition,
    pub early_writes: Vec<Arc<EarlyWrite>>,
    /// What readers see of each stream once the batch is committed, in order.
    pub views: Vec<PendingView>,
    pub commit: Commit,
}

#[derive(Default)]
pub struct Journal {
    open: Batch,
    sealed: VecDeque<Batch>,
    /// The commit of the batch that the committer took last.
    taken: Commit,
    last_commit: Commit,
    /// Where the batches end that the committer has finished with.
    pub finished: LogPosition,
    /// The batches that are synced, and are committed once the bucket has them too.
    pub awaiting_bucket: VecDeque<Batch>,
    /// How many batches in a row have had one change.
    lone_batches: usize,
    pub space: LogSpace,
    pub early: EarlySpace,
    /// How far the log must reach for the writes that wait.
    pub wanted: LogPosition,
    /// The log before this position is checkpointed.
    pub saved: LogPosition,
    /// The streams that changed since the last checkpoint began.
    dirty: Vec<Arc<Stream>>,
    /// The number of the checkpoint that will save those.
    next_checkpoint: u64,
    /// The weight of those changes, which is the memory that they hold until they are saved.
    unsaved: usize,
    /// The weight of the changes that a checkpoint is saving now.
    saving: usize,
    /// The weight at which a checkpoint starts. Writers wait at twice this.
    pub checkpoint_weight: usize,
    /// Why checkpoints fail, while they do.
    pub stalled: Option<DiskError>,
    /// Why writes have stopped for good.
    pub failed: Option<DiskError>,
}

impl Journal {
    pub fn starting_at(saved: LogPosition, checkpoint_weight: usize) -> Self {
        let open = Batch { frame: Frame::at(saved), ..Batch::default() };
        Self { open, saved, finished: saved, checkpoint_weight, ..Self::default() }
    }

    /// Adds a change's record to the open batch, and says whether it is the first there. `Overloaded` means that there
    /// may be space for it soon.
    pub fn log(&mut self, record: &Record, change: &Change, early: Option<&Arc<EarlyWrite>>) -> Result<bool, Error> {
        if let Some(error) = &self.failed {
            return Err(error.clone().into());
        }
        let size = record.len();
        // While checkpoints fail the log does not grow, and that bounds the deletes let through here.
        let is_exempt = change.frees_space() && self.stalled.is_some();
        if self.backlog() >= 2 * self.checkpoint_weight && !is_exempt {
            return Err(self.stalled.clone().map_or(Error::Overloaded, Error::from));
        }
        let reach = self.open.frame.reach_with(size);
        if reach > if change.frees_space() { self.space.prepared } else { self.space.for_data } {
            self.wanted = self.wanted.max(reach);
            return Err(self.space.shortage.clone().or(self.stalled.clone()).map_or(Error::Overloaded, Error::from));
        }
        let is_first = self.open.frame.is_empty();
        self.open.frame.push(record);
        self.unsaved += size;
        if let Some(write) = early {
            self.open.early_writes.push(write.clone());
            self.add_early_runs(write.runs());
        }
        if is_first {
            self.open.commit = Commit(Some(Arc::default()));
            self.last_commit = self.open.commit.clone();
        }
        Ok(is_first)
    }

    /// Takes up the early runs of a record in the open frame.
    pub fn add_early_runs(&mut self, runs: Vec<Run>) {
        self.unsaved += runs.iter().map(|run| run.size as usize).sum::<usize>();
        self.early.take(runs, self.open.frame.position());
    }

    /// Whether changes have come one at a time lately.
    pub fn has_lone_writer(&self) -> bool {
        self.lone_batches >= LONE_BATCHES && self.open.frame.is_empty()
    }

    /// Fails if writes have stopped, or if a shortage of space leaves less than `bytes`.
    pub fn check_space_for(&self, bytes: usize) -> Result<(), DiskError> {
        let shortage = self.space.shortage.as_ref().filter(|_| self.space.for_data <= self.end() + bytes as u64);
        self.failed.as_ref().or(shortage).cloned().map_or(Ok(()), Err)
    }

    pub fn show_after_commit(&mut self, stream: &Arc<Stream>, state: &State) {
        self.open.views.push((stream.clone(), state.view, state.extras.clone()));
    }

    /// Completes when everything decided so far is committed.
    pub fn last_commit(&self) -> Commit {
        self.last_commit.clone()
    }

    /// From now on a request that changes nothing fails too, since the state that it was decided on may be out of date.
    pub fn fail_refusals(&mut self, error: Error) {
        self.last_commit = Commit(Some(Arc::default()));
        self.last_commit.finish(Err(error));
    }

    /// Whether some changes have been decided, and have yet to be synced.
    pub fn is_syncing(&self) -> bool {
        self.finished < self.end()
    }

    /// Tells the writers of every unwritten batch that its outcome is unknown. A writer that joins such a batch later
    /// gets the same answer at once.
    pub fn give_up_waiting(&self) {
        let queued = self.sealed.iter().chain([&self.open]).map(|batch| &batch.commit);
        queued.chain([&self.taken]).for_each(|commit| commit.finish(Err(UNCONFIRMED)));
    }

    /// Where the log will end once everything decided so far is written.
    pub fn end(&self) -> LogPosition {
        self.open.frame.end()
    }

    pub fn next_batch(&mut self) -> Option<Batch> {
        if self.sealed.is_empty() {
            self.seal();
        }
        let batch = self.sealed.pop_front()?;
        self.taken = batch.commit.clone();
        self.lone_batches = if batch.frame.changes() == 1 { self.lone_batches.saturating_add(1) } else { 0 };
        Some(batch)
    }

    pub fn next_batch_if(&mut self, is_wanted: impl Fn(&Batch) -> bool) -> Option<Batch> {
        is_wanted(self.sealed.front().unwrap_or(&self.open)).then(|| self.next_batch()).flatten()
    }

    fn seal(&mut self) {
        if !self.open.frame.is_empty() {
            let views = Vec::with_capacity(self.open.views.len());
            let next = Batch { frame: self.open.frame.successor(), views, ..Batch::default() };
            self.open.end = self.open.frame.end();
            self.sealed.push_back(std::mem::replace(&mut self.open, next));
        }
    }

    /// Takes up a frame that recovery has just applied, as if it had been written here. Returns its batch's views.
    pub fn replayed(&mut self, end: LogPosition) -> Vec<PendingView> {
        self.unsaved += (end - self.end()) as usize;
        self.finished = end;
        std::mem::replace(&mut self.open, Batch { frame: Frame::at(end), ..Batch::default() }).views
    }

    /// Puts a stream on the list of the next checkpoint. This must come before the change that is to be saved.
    pub fn add_dirty(&mut self, stream: &Arc<Stream>, inner: &mut Inner, moment: Moment) {
        self.unsaved += self.push_dirty(stream, inner, moment).unwrap_or(0);
    }

    /// The same for a stream of a checkpoint that failed, whose weight has been counted already.
    pub fn add_dirty_again(&mut self, stream: &Arc<Stream>, inner: &mut Inner, moment: Moment) {
        self.push_dirty(stream, inner, moment);
    }

    fn push_dirty(&mut self, stream: &Arc<Stream>, inner: &mut Inner, moment: Moment) -> Option<usize> {
        capture::set_dirty_for(self.next_checkpoint, stream, inner, moment).inspect(|_| self.dirty.push(stream.clone()))
    }

    /// Hands the changed streams to a checkpoint, which then covers the log up to [`Self::end`].
    pub fn begin_checkpoint(&mut self) -> Vec<Arc<Stream>> {
        self.seal();
        self.next_checkpoint += 1;
        self.saving = std::mem::take(&mut self.unsaved);
        std::mem::take(&mut self.dirty)
    }

    pub fn finish_checkpoint(&mut self, saved: LogPosition) {
        (self.saved, self.saving, self.stalled) = (saved, 0, None);
    }

    /// While there is a `cause`, writers that find the backlog full are told of it instead of waiting.
    pub fn abandon_checkpoint(&mut self, cause: Option<DiskError>) {
        self.unsaved += std::mem::take(&mut self.saving);
        self.stalled = cause;
    }

    pub fn backlog(&self) -> usize {
        self.unsaved + self.saving
    }

    pub fn fills_a_checkpoint(&self) -> bool {
        self.unsaved >= self.checkpoint_weight
    }

    /// Whether the backlog is so large that unlogged changes, such as the time of a read, should not be added to it.
    pub fn is_far_behind(&self) -> bool {
        self.backlog() >= 3 * self.checkpoint_weight + (1 << 20)
    }
}
