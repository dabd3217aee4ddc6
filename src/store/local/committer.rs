//! Group commit: writing and syncing one batch after another, and showing each to readers.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::journal::{Batch, PendingView};
use super::shared::{Durable, Local};
use crate::store::disk::{Disk, DiskError, EarlyWrite, Frame, Pool};
use crate::store::error::Error;
use crate::yielding::yield_now;

/// How long a sync may take before writes, later ones too, are told that their outcome is unknown.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a frame that found the disk full waits before it is written again.
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A commit is light if it has at most this many changes and takes at most this long, and nobody has begun a read
/// since the last one.
const LIGHT_CHANGES: usize = 4;
const LIGHT_TIME: Duration = Duration::from_millis(1);
/// After this many light commits in a row, nothing is likely to be waiting during the next.
const LIGHT_COMMITS: u32 = 8;

impl Local {
    /// A batch never waits to fill up. A lone write is synced at once, and whatever arrives meanwhile shares the next
    /// sync. Under load, that one starts before the answers of the last are sent, so that the disk and the processor work
    /// at the same time. Without load there is nothing to overlap, so the sync is done in place, which saves the time of
    /// two moves between threads.
    pub(super) async fn commit_forever(self: Arc<Self>) {
        let Some(durable) = &self.durable else { return };
        let mut light_commits = 0;
        loop {
            let batch = durable.journal.lock().next_batch();
            let Some(batch) = batch else {
                durable.needs_commit.notified().await;
                // Requests that have already arrived get to join the first. A light load is spared that look.
                if light_commits < LIGHT_COMMITS {
                    yield_now().await;
                }
                continue;
            };
            let is_small = batch.frame.changes() <= LIGHT_CHANGES && batch.early_writes.is_empty();
            let is_light = !self.context.take_was_read() && is_small;
            let pool = if is_light && light_commits == LIGHT_COMMITS { Pool::CommitInPlace } else { Pool::Commit };
            let took = self.commit(durable, batch, pool).await;
            light_commits = if is_light && took <= LIGHT_TIME { LIGHT_COMMITS.min(light_commits + 1) } else { 0 };
        }
    }

    /// Returns how long the disk took.
    async fn commit(
        &self,
        durable: &Durable,
        Batch { frame, early_writes, views, commit }: Batch,
        pool: Pool,
    ) -> Duration {
        let failed = durable.journal.lock().failed.clone();
        let result = match failed {
            Some(error) => Err(error),
            None => {
                self.context.commits.sizes.observe(frame.changes() as f64);
                with_bounded_waits(durable, self.write_frame(durable, (frame, early_writes), pool)).await
            }
        };
        match &result {
            Ok(_) => self.show(views),
            Err(error) => durable.stop_writes(error),
        }
        commit.finish(result.clone().map(drop).map_err(Error::from));

        let journal = durable.journal.lock();
        if journal.fills_a_checkpoint() {
            durable.needs_maintenance.notify_one();
        }
        let is_log_short = journal.space.for_data < durable.disk.look_ahead(journal.end());
        if journal.space.shortage.is_none() && (is_log_short || journal.early.wants_a_spare()) {
            durable.needs_space.notify_one();
        }
        result.unwrap_or(Duration::MAX)
    }

    /// The space was written before, yet a copy-on-write file system can still find itself full. The frame has been
    /// applied and cannot be taken back, so it is written again until there is space.
    async fn write_frame(
        &self,
        durable: &Durable,
        mut frame: (Frame, Vec<Arc<EarlyWrite>>),
        pool: Pool,
    ) -> Result<Duration, DiskError> {
        loop {
            let write = move |disk: &Disk| {
                let started = Instant::now();
                let result = disk.commit(&mut frame.0, &frame.1);
                // Freeing a large frame takes a while, so that happens on this thread.
                Ok((started.elapsed(), result.map_err(|error| (error, frame))))
            };
            let (took, result) = durable.disk.run(pool, write).await?;
            self.context.commits.seconds.observe(took.as_secs_f64());
            match result {
                Err((full @ DiskError::Full { .. }, unwritten)) => {
                    durable.journal.lock().space.run_short(full);
                    frame = unwritten;
                }
                result => return result.map(|()| took).map_err(|(error, _)| error),
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Lets readers see the changes of a batch that has been committed.
    pub(super) fn show(&self, views: Vec<PendingView>) {
        for (stream, view, extras) in views {
            let mut inner = stream.lock();
            (inner.committed, inner.committed_extras) = (view, extras);
            inner.pending -= 1;
            drop(inner);
            self.context.announce(&stream);
        }
    }
}

/// Runs a write to its end, however long that takes, but releases those who wait for it after each timeout.
async fn with_bounded_waits<T>(durable: &Durable, write: impl Future<Output = T>) -> T {
    let mut write = pin!(write);
    loop {
        if let Ok(written) = timeout(COMMIT_TIMEOUT, &mut write).await {
            return written;
        }
        durable.journal.lock().give_up_waiting();
    }
}
