//! Group commit: writing and syncing one batch after another, and showing each to readers.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::journal::{Batch, PendingView};
use super::shared::{Durable, Local};
use crate::store::bucket::Ack;
use crate::store::disk::{Disk, DiskError, Pool};
use crate::yielding::yield_now;

/// How long a sync may take before writes, later ones too, are told that their outcome is unknown.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a frame that found the disk full waits before it is written again.
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A commit is light if it has one change and takes at most this long, no other has waited for it, and nobody has begun
/// a read since the last one.
const LIGHT_TIME: Duration = Duration::from_millis(1);
/// After this many light commits in a row, nothing is likely to be waiting during the next.
const LIGHT_COMMITS: u32 = 16;
/// The commit thread takes a waiting batch by itself if that has at most this many changes. Under a heavier load, the
/// processor is the limit, and batches that grow until the committer's turn need fewer syncs.
const FEW_CHANGES: usize = 4;
/// It does so for at most this long, so that the committer can still tell a sync that hangs.
const MAX_CHAIN_TIME: Duration = Duration::from_millis(100);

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
            let is_small = batch.frame.changes() == 1 && batch.early_writes.is_empty();
            let is_light = !self.context.take_was_read() && is_small;
            let pool = if is_light && light_commits == LIGHT_COMMITS { Pool::CommitInPlace } else { Pool::Commit };
            let was_quick = with_bounded_waits(durable, self.commit(durable, batch, pool)).await;
            light_commits = if is_light && was_quick { LIGHT_COMMITS.min(light_commits + 1) } else { 0 };
        }
    }

    /// Returns whether that was quick, and no other batch had to wait for it.
    ///
    /// The log's space was written before, yet a copy-on-write file system can still find itself full. The batch has been
    /// applied and cannot be taken back, so it is written again until there is space.
    async fn commit(self: &Arc<Self>, durable: &Durable, mut batch: Batch, pool: Pool) -> bool {
        loop {
            let local = self.clone();
            let written = durable.disk.run(pool, move |disk| Ok(local.write_batches(disk, batch, pool))).await;
            let (last, result, was_quick) = match written {
                Ok(written) => written,
                Err(error) => {
                    durable.stop_writes(&error);
                    durable.journal.lock().give_up_waiting();
                    return false;
                }
            };
            match result {
                Err(full @ DiskError::Full { .. }) => durable.journal.lock().space.run_short(full),
                result => {
                    self.finish(last, result);
                    return was_quick;
                }
            }
            batch = last;
            sleep(RETRY_PAUSE).await;
        }
    }

    /// This blocks. If a few changes or large appends are waiting when a batch has been synced, it goes on with those,
    /// since the disk would otherwise be idle until the committer has had its turn. Returns the last batch, which has yet
    /// to be finished, its result, and whether all this was light.
    fn write_batches(&self, disk: &Disk, mut batch: Batch, pool: Pool) -> (Batch, Result<(), DiskError>, bool) {
        let Some(durable) = &self.durable else { return (batch, Ok(()), false) };
        let (started, mut count) = (Instant::now(), 1);
        loop {
            let (failed, sync_started) = (durable.journal.lock().failed.clone(), Instant::now());
            if let Err(error) = failed.map_or_else(|| disk.commit(&mut batch.frame, &batch.early_writes), Err) {
                return (batch, Err(error), false);
            }
            self.context.commits.seconds.observe(sync_started.elapsed().as_secs_f64());
            self.context.commits.sizes.observe(batch.frame.changes() as f64);
            // Freeing a large frame takes a while, so that happens on this thread.
            (batch.frame, batch.early_writes) = Default::default();
            let is_disk_bound = |next: &Batch| next.frame.changes() <= FEW_CHANGES || !next.early_writes.is_empty();
            let may_go_on = matches!(pool, Pool::Commit) && started.elapsed() < MAX_CHAIN_TIME;
            let next = may_go_on.then(|| durable.journal.lock().next_batch_if(is_disk_bound));
            match next.flatten() {
                Some(next) => self.finish(std::mem::replace(&mut batch, next), Ok(())),
                None => return (batch, Ok(()), count == 1 && started.elapsed() <= LIGHT_TIME),
            }
            count += 1;
        }
    }

    /// Shows a batch to readers and answers its writers, unless they must wait for the bucket. Then has the other tasks make room for more.
    fn finish(&self, batch: Batch, result: Result<(), DiskError>) {
        let (Some(durable), end) = (&self.durable, batch.end) else { return };
        match (result, &durable.bucket) {
            (Err(error), _) => {
                durable.stop_writes(&error);
                batch.commit.finish(Err(error.into()));
            }
            (Ok(()), Some(bucket)) if bucket.ack() == Ack::Bucket => {
                durable.journal.lock().awaiting_bucket.push_back(batch);
                bucket.note_synced(end);
            }
            (Ok(()), bucket) => {
                bucket.iter().for_each(|bucket| bucket.note_synced(end));
                self.show(batch.views);
                batch.commit.finish(Ok(()));
            }
        }

        let mut journal = durable.journal.lock();
        journal.finished = end;
        if journal.fills_a_checkpoint() {
            durable.needs_maintenance.notify_one();
        }
        let is_log_short = journal.space.for_data < durable.disk.look_ahead(journal.end());
        if journal.space.shortage.is_none() && (is_log_short || journal.early.wants_a_spare()) {
            durable.needs_space.notify_one();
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
