//! A data directory's copy in object storage, from which it can be restored, and which holds what the disk cannot.
//!
//! ```text
//!   data directory                         bucket
//!   write-ahead log --- log_upload -----> log/N         a header, and the frames since the object before
//!   segments        --- checkpoint -----> segments/N    each as it is
//!   index           --- checkpoint -----> index/N       a full copy, and then each checkpoint's changed rows
//! ```
//!
//! The log objects are numbered, and each is created only if it does not exist. They alone decide what the bucket holds:
//! the header of the last one, the head, has the manifest, which names the index objects and the first log object that
//! a restore needs. So segments and index objects count only once a log object has committed a manifest with them. Whatever
//! the manifest no longer needs is deleted (`inventory`).
//!
//! `start` compares the directory with the head, and uses `log_chain` to fence any earlier server and `restore` to fill an
//! empty directory. From then on a [`Bucket`] is what requests and tasks share: `progress` says how far the copy has come
//! and whether more writes fit, and `segment_reads` fetches what has been evicted. `read_only` is for commands that must leave
//! a running server alone. `format` defines the objects. `client` adds timeouts, retries and metrics to `objects`, the
//! small interface that `providers` and the simulator implement.
//!
//! # Invariants
//!
//! - Only what is synced on the disk goes to the bucket, so a directory is never behind the copy that it has made.
//! - A key never gets two different contents. Each start has a generation, which is part of the numbers that it uses.
//! - The log is kept on the disk until the bucket has it, and a segment until a committed manifest has it.
//! - A server deletes only what its own last manifest does not need, and nothing of a later generation. A newer server
//!   starts from that manifest, so an older one that has yet to learn of it can do no damage.
//! - Nothing is asked of the bucket while a lock of the disk store is held, so a slow bucket delays no local work.
//!
//! # Locks
//!
//! `Bucket::progress` may be locked under the journal's lock. No lock is taken under it, or under any other here.

mod checkpoint;
mod client;
mod error;
mod format;
mod inventory;
mod log_chain;
mod log_upload;
mod objects;
mod progress;
mod providers;
mod read_only;
mod restore;
mod segment_reads;
mod settings;
mod shared;
mod start;

use std::time::Duration;

use tokio::time::{Instant, sleep};

use self::checkpoint::Checkpointer;
pub use self::error::BucketError;
#[cfg(test)]
pub use self::objects::{Failure, Objects, Put, Reply};
pub use self::providers::{Cloud, Location};
pub use self::read_only::{check, open_read_only};
pub use self::settings::{Ack, Settings};
pub use self::shared::Bucket;
pub use self::start::start;
use super::clock::Clock;
use crate::protocol::StreamId;

/// The lag may exceed the upload interval by this much before the log says so.
const TOLERATED_LAG: Duration = Duration::from_secs(5);
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

impl Bucket {
    /// Does all of the background work, until another server takes the bucket over. `last_id` gives that of the newest
    /// stream.
    pub async fn run(&self, clock: &Clock, last_id: &(dyn Fn() -> StreamId + Sync)) {
        if self.is_read_only() {
            return;
        }
        tokio::select! {
            biased;
            () = self.upload_log(last_id) => {}
            () = Checkpointer::new(self, clock).run() => {}
            () = self.download_segments() => {}
            () = self.warn_of_lag() => {}
        }
    }

    /// Failures are logged where they happen. This is for a bucket that answers, but too slowly.
    async fn warn_of_lag(&self) {
        let mut warned_at = None::<Instant>;
        loop {
            sleep(Duration::from_secs(1)).await;
            let (usage, name) = (self.usage(), &self.settings.name);
            if usage.lag <= self.settings.upload_interval + TOLERATED_LAG {
                warned_at.take().inspect(|_| tracing::info!("the copy in {name} is up to date again"));
            } else if warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
                warned_at = Some(Instant::now());
                match self.has_copy() {
                    true => tracing::warn!("the copy in {name} is {} s behind", usage.lag.as_secs()),
                    false => {
                        tracing::warn!("the directory is still being uploaded to {name}, which cannot restore it yet")
                    }
                }
            }
        }
    }
}
