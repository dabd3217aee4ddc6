//! Group commit: writing and syncing one batch after another, and showing each to readers.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::journal::Batch;
use super::shared::{Durable, Local};
use crate::protocol::View;
use crate::store::cache::Stream;
use crate::store::disk::{Disk, DiskError, Frame, Pool};
use crate::store::error::Error;

/// How long a sync may take before writes, later ones too, are told that their outcome is unknown.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a frame that found the disk full waits before it is written again.
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// After this many batches of one change in a row, the writer is taken to be alone.
const LONE_BATCHES: u32 = 8;

impl Local {
    /// A batch never waits to fill up. A lone write is synced at once, and whatever arrives meanwhile shares the next
    /// sync. That one starts before the answers of the last are sent, so that the disk and the processor work at the
    /// same time.
    pub(super) async fn commit_forever(self: Arc<Self>) {
        let Some(durable) = &self.durable else { return };
        let mut lone_batches = 0;
        loop {
            let batch = durable.journal.lock().next_batch();
            match batch {
                Some(batch) => {
                    lone_batches = if batch.frame.changes() == 1 { LONE_BATCHES.min(lone_batches + 1) } else { 0 };
                    self.commit(durable, batch).await;
                }
                None => {
                    durable.needs_commit.notified().await;
                    // Requests that have already arrived get to join the first. A lone writer is spared that look.
                    if lone_batches < LONE_BATCHES {
                        tokio::task::yield_now().await;
                    }
                }
            }
        }
    }

    async fn commit(&self, durable: &Durable, Batch { frame, views, commit }: Batch) {
        let failed = durable.journal.lock().failed.clone();
        let result = match failed {
            Some(error) => Err(error),
            None => {
                self.context.commits.sizes.observe(frame.changes() as f64);
                with_bounded_waits(durable, self.write_frame(durable, frame)).await
            }
        };
        match &result {
            Ok(()) => self.show(views),
            Err(error) => durable.stop_writes(error),
        }
        commit.finish(result.map_err(Error::from));

        let journal = durable.journal.lock();
        if journal.fills_a_checkpoint() {
            durable.needs_maintenance.notify_one();
        }
        if journal.space.shortage.is_none() && journal.space.for_data < durable.disk.look_ahead(journal.end()) {
            durable.needs_space.notify_one();
        }
    }

    /// The space was written before, yet a copy-on-write file system can still find itself full. The frame has been
    /// applied and cannot be taken back, so it is written again until there is space.
    async fn write_frame(&self, durable: &Durable, mut frame: Frame) -> Result<(), DiskError> {
        loop {
            let write = move |disk: &Disk| {
                let started = Instant::now();
                let result = disk.write_frame(&mut frame);
                // Freeing a large frame takes a while, so that happens on this thread.
                Ok((started.elapsed(), result.map_err(|error| (error, frame))))
            };
            let (took, result) = durable.disk.run(Pool::Commit, write).await?;
            self.context.commits.seconds.observe(took.as_secs_f64());
            match result {
                Err((full @ DiskError::Full { .. }, unwritten)) => {
                    durable.journal.lock().space.run_short(full);
                    frame = unwritten;
                }
                result => return result.map_err(|(error, _)| error),
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Lets readers see the changes of a batch that has been committed.
    pub(super) fn show(&self, views: Vec<(Arc<Stream>, View)>) {
        for (stream, view) in views {
            let mut inner = stream.lock();
            inner.committed = view;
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
