//! The part of a checkpoint that happens in memory: collecting the changed streams, and releasing them afterwards.

use std::sync::Arc;

use super::capture::{self, Capture};
use super::shared::{Durable, Local};
use crate::protocol::StreamId;
use crate::store::cache::Stream;
use crate::store::disk::{CheckpointInfo, Disk, DiskError, Pool};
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
        let moment = self.context.clock.moment();
        // Ids follow the clock, so the last one also tells the next run how far the clock had come.
        let last_id = StreamId::at(moment.now).max(*self.last_id.lock());
        let info = CheckpointInfo {
            log,
            last_id,
            not_idle_before: moment.not_idle_before,
            clock: self.context.clock.history(),
        };

        let runs = early_runs.clone();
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
            for stream in streams {
                let mut inner = stream.lock();
                durable.journal.lock().add_dirty_again(stream, &mut inner, moment);
            }
            yield_now().await;
        }
    }
}
