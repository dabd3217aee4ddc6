//! The part of a checkpoint that happens in memory: collecting the changed streams, and releasing them afterwards.

use std::sync::Arc;

use super::capture::{self, Capture};
use super::shared::{Durable, Local};
use crate::protocol::{Moment, StreamId};
use crate::store::cache::Stream;
use crate::store::disk::{CheckpointInfo, Disk, DiskError, LogPosition, Pool};
use crate::store::error::Error;
use crate::yielding::yield_now;

/// A checkpoint may have tens of thousands of streams, so it yields to other tasks after this many.
const STREAMS_PER_YIELD: usize = 64;
/// Saved bytes stay in memory only while less than one part in this many of the cache is in use.
const UNREAD_SHARE: usize = 32;

/// Why a checkpoint failed.
#[derive(Debug, thiserror::Error)]
pub enum CheckpointError {
    /// The changes that it was to save have not been committed.
    #[error(transparent)]
    Uncommitted(Error),
    #[error(transparent)]
    Disk(#[from] DiskError),
}

impl From<CheckpointError> for Error {
    fn from(error: CheckpointError) -> Self {
        match error {
            CheckpointError::Uncommitted(error) => error,
            CheckpointError::Disk(error) => error.into(),
        }
    }
}

impl Local {
    /// Saves every changed stream as of one position in the log. The caller holds `Durable::maintenance`.
    pub(super) async fn checkpoint(&self, durable: &Durable) -> Result<(), CheckpointError> {
        let (streams, early_runs, log, commit) = {
            let mut journal = durable.journal.lock();
            (
                journal.begin_checkpoint(),
                Arc::new(journal.early.begin_checkpoint()),
                journal.end(),
                journal.last_commit(),
            )
        };
        let mut captures = Vec::with_capacity(streams.len());
        for streams in streams.chunks(STREAMS_PER_YIELD) {
            let moment = self.context.clock.moment();
            captures.extend(streams.iter().map(|stream| capture::take(stream, moment)));
            yield_now().await;
        }
        let (info, runs) = (self.checkpoint_info(log), early_runs.clone());
        let save = move |disk: &Disk| {
            disk.checkpoint(captures.iter().map(|capture| &capture.update).collect(), &runs, info)?;
            Ok(captures)
        };
        // The captures hold changes that are still being synced. If those fail, they must not be saved.
        let saved = match commit.wait().await {
            Ok(()) => durable.disk.run(Pool::Maintenance, save).await.map_err(CheckpointError::Disk),
            Err(error) => Err(CheckpointError::Uncommitted(error)),
        };
        match &saved {
            Ok(_) => durable.journal.lock().finish_checkpoint(log),
            Err(CheckpointError::Uncommitted(_) | CheckpointError::Disk(DiskError::BackupRunning)) => {
                durable.journal.lock().abandon_checkpoint(None);
            }
            Err(CheckpointError::Disk(error)) => durable.journal.lock().abandon_checkpoint(Some(error.clone())),
        }
        durable.needs_space.notify_one();
        durable.may_have_space.notify_waiters();
        match saved {
            Ok(captures) => self.release(streams, captures).await,
            Err(error) => {
                durable.journal.lock().early.abandon_checkpoint(&early_runs);
                self.restore_dirty(durable, streams).await;
                return Err(error);
            }
        }
        Ok(())
    }

    /// The same while nothing else runs, and blocking. A full disk is no reason not to start, so the backlog then stays.
    pub(super) fn checkpoint_during_replay(&self, durable: &Durable) -> Result<(), DiskError> {
        let (streams, log) = match &mut *durable.journal.lock() {
            journal if journal.stalled.is_some() => return Ok(()),
            journal => (journal.begin_checkpoint(), journal.end()),
        };
        let moment = self.context.clock.uncorrected(self.context.clock.now());
        let captures: Vec<Capture> = streams.iter().map(|stream| capture::take(stream, moment)).collect();
        let updates = captures.iter().map(|capture| &capture.update).collect();
        // It must not say that the clock has come further than the rest of the log does, or that would seem set back.
        let (last_id, clock) = (*self.last_id.lock(), self.context.clock.history());
        let info = CheckpointInfo { log, last_id, clock, ..durable.disk.last_checkpoint()? };
        match durable.disk.checkpoint(updates, &[], info) {
            Err(full @ DiskError::Full { .. }) => {
                durable.journal.lock().abandon_checkpoint(Some(full));
                streams.iter().for_each(|stream| mark_dirty_again(durable, stream, moment));
                return Ok(());
            }
            saved => saved?,
        }
        durable.journal.lock().finish_checkpoint(log);
        for (stream, capture) in streams.into_iter().zip(captures) {
            capture::note_saved(&stream, capture, false);
            self.note_indexed(&stream);
        }
        self.evict(2 * self.context.cache.count());
        Ok(())
    }

    fn checkpoint_info(&self, log: LogPosition) -> CheckpointInfo {
        let moment = self.context.clock.moment();
        // Ids follow the clock, so the last one also tells the next run how far the clock had come.
        let last_id = StreamId::at(moment.now).max(*self.last_id.lock());
        CheckpointInfo { log, last_id, not_idle_before: moment.not_idle_before, clock: self.context.clock.history() }
    }

    /// From here on the streams may be evicted. The journal must know of the checkpoint first, since that is how a
    /// listing notices that what it read from the index is out of date.
    async fn release(&self, streams: Vec<Arc<Stream>>, captures: Vec<Capture>) {
        let has_room = self.context.cache.bytes() < self.context.limits.memory / UNREAD_SHARE;
        for (count, (stream, capture)) in (1..).zip(streams.into_iter().zip(captures)) {
            capture::note_saved(&stream, capture, has_room);
            self.note_indexed(&stream);
            if count % STREAMS_PER_YIELD == 0 {
                yield_now().await;
            }
        }
    }

    fn note_indexed(&self, stream: &Stream) {
        let mut unindexed = self.unindexed.lock();
        // A later stream may have taken the name since.
        if unindexed.get(&stream.name) == Some(&stream.config.id) {
            unindexed.remove(&stream.name);
        }
    }

    async fn restore_dirty(&self, durable: &Durable, streams: Vec<Arc<Stream>>) {
        for streams in streams.chunks(STREAMS_PER_YIELD) {
            let moment = self.context.clock.moment();
            streams.iter().for_each(|stream| mark_dirty_again(durable, stream, moment));
            yield_now().await;
        }
    }
}

fn mark_dirty_again(durable: &Durable, stream: &Arc<Stream>, moment: Moment) {
    let mut inner = stream.lock();
    durable.journal.lock().add_dirty_again(stream, &mut inner, moment);
}
