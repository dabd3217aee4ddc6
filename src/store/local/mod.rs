//! The local backend: one process decides every change. Without a disk it is the memory store.
//!
//! A change is decided under its stream's lock and applied to the stream's state at once, so the next one is decided on
//! top of it (`write`). Nobody learns of it yet, though. Readers see the stream's committed view, and the writer waits
//! for its answer until the change is committed. In memory that is immediately.
//!
//! With a disk, the change also joins the open batch of the `journal`, and background tasks do the rest, so a commit
//! completes whether or not its caller stays:
//!
//! | task | work |
//! | --- | --- |
//! | `committer` | Writes one batch after another to the write-ahead log, syncs it, and shows it to readers. |
//! | `reservation` | Prepares log space and spare segments ahead of the writers, so that a full disk is a refusal and not a failure. |
//! | `maintenance` | Runs each `checkpoint` and compaction, and evicts what memory no longer needs. |
//! | `uploads` | With a bucket, runs its tasks. If acknowledgements wait for it, this shows each batch instead of the committer. |
//! | `sweeper` | Expires streams and runs their upkeep when their `timers` are due. It runs without a disk too. |
//!
//! `lookup` loads streams from the index into the cache, and `recovery` replays the log at the start. `early_space`
//! is the journal's account of the large appends that go straight into segments.
//!
//! # Invariants
//!
//! - The log has a stream's changes in the order in which they were decided, because a change is copied to the journal
//!   before the stream's lock is released.
//! - A change that has been applied is never taken back. So everything that can refuse it is checked first, and if its
//!   sync fails, all writes stop until a restart.
//! - A fork's change and its effect on the claims in its ancestors are in one batch and in one checkpoint.
//! - A checkpoint saves every stream as of one position in the log, although writers carry on meanwhile.
//!
//! # Lock order
//!
//! 1. `Local::last_id`, which is held to give a name to a stream, by creating or by loading it.
//! 2. The locks of streams, a fork before its source. An append takes only that of its own stream.
//! 3. The journal, which a writer holds to add its record and to apply the change to the states, so that a checkpoint
//!    sees both or neither.
//! 4. The cache's map.
//! 5. The timers, and the names that are not indexed yet. No further lock is taken while either is held.
//!
//! None of them is held across an `await`. The async lock `Durable::maintenance` comes before all of them, and is held
//! throughout a checkpoint or a compaction.

mod capture;
mod checkpoint;
mod committer;
mod early_space;
mod journal;
mod lookup;
mod maintenance;
mod recovery;
mod reservation;
mod shared;
mod sweeper;
mod timers;
mod uploads;
mod write;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::JoinSet;
use tokio::time::timeout;

pub use self::shared::Local;
use super::context::Upkeep;
use super::disk::{DiskError, Pool, Version};
use super::error::Error;
use super::usage::StoredBytes;

/// About the space that a new stream needs.
const SMALL_STREAM_BYTES: usize = 4 << 10;
/// How long closing waits for the bucket's checkpoint. Without that, the next start has only more to upload or replay.
const BUCKET_CHECKPOINT_TIMEOUT: Duration = Duration::from_millis(1500);

impl Local {
    pub fn spawn_tasks(self: &Arc<Self>, tasks: &mut JoinSet<()>, upkeep: Option<Upkeep>) {
        if self.is_durable() {
            tasks.spawn(self.clone().supervise(self.clone().commit_forever()));
            tasks.spawn(self.clone().supervise(self.clone().reserve_space_forever()));
            tasks.spawn(self.clone().supervise(self.clone().maintain_forever()));
        }
        if self.bucket().is_some() {
            tasks.spawn(self.clone().supervise(self.clone().upload_forever()));
            tasks.spawn(self.clone().supervise(self.clone().follow_uploads_forever()));
        }
        if let Some(upkeep) = upkeep {
            tasks.spawn(self.clone().supervise(self.clone().sweep_forever(upkeep)));
        }
    }

    /// Should a task ever panic, writes are refused and the server is not ready, rather than both hanging.
    async fn supervise(self: Arc<Self>, task: impl Future<Output = ()>) {
        if let (Err(_), Some(durable)) = (AssertUnwindSafe(task).catch_unwind().await, &self.durable) {
            durable.stop_writes(&DiskError::Unusable("a background task failed; restart the server".into()));
            durable.journal.lock().give_up_waiting();
        }
    }

    pub async fn close(&self) -> Result<(), Error> {
        self.context.stop_accepting_changes();
        let Some(durable) = &self.durable else { return Ok(()) };
        let _no_maintenance = durable.maintenance.lock().await;
        // A directory whose bucket has been taken over cannot be served again, so it has nothing worth saving.
        if self.bucket().is_some_and(|bucket| bucket.is_fenced()) {
            return Ok(());
        }
        self.checkpoint(durable).await?;
        if let Some(bucket) = self.bucket().filter(|bucket| !bucket.is_read_only()) {
            drop(timeout(BUCKET_CHECKPOINT_TIMEOUT, bucket.finish_checkpoint()).await);
        }
        reservation::remove_spares(durable).await?;
        durable.disk.run(Pool::Maintenance, |disk| disk.close()).await?;
        match self.bucket().filter(|bucket| !bucket.is_read_only() && !bucket.has_copy()) {
            Some(bucket) => Err(Error::ObjectStore(
                format!(
                    "{} does not have the whole directory yet; the upload goes on at the next start",
                    bucket.name()
                )
                .into(),
            )),
            None => Ok(()),
        }
    }

    pub async fn require_version(&self, version: Version) -> Result<(), Error> {
        let Some(durable) = self.durable.as_ref().filter(|durable| *durable.known_version.lock() < version) else {
            return Ok(());
        };
        let upgraded = durable.disk.run(Pool::Reservation, move |disk| disk.require_version(version)).await;
        if let Err(error @ DiskError::Sync { .. }) = &upgraded {
            durable.stop_writes(error);
        }
        Ok(upgraded.map(|()| *durable.known_version.lock() = version)?)
    }

    pub async fn stored_bytes(&self) -> Result<StoredBytes, Error> {
        let Some(durable) = &self.durable else { return Ok(StoredBytes::default()) };
        Ok(durable.disk.run(Pool::Lookup, |disk| disk.stored_bytes()).await?)
    }

    pub fn check_writable(&self) -> Result<(), Error> {
        match &self.durable {
            Some(durable) => {
                let journal = durable.journal.lock();
                journal.check_space_for(SMALL_STREAM_BYTES)?;
                self.bucket().and_then(|bucket| bucket.obstacle(journal.end(), false)).map_or(Ok(()), Err)
            }
            None => self.check_memory_for(SMALL_STREAM_BYTES),
        }
    }

    pub fn failure(&self) -> Option<Error> {
        self.durable.as_ref()?.journal.lock().failed.clone().map(Error::from)
    }
}
