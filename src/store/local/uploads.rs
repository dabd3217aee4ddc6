//! What the local backend does for its bucket: it runs the bucket's tasks, holds acknowledgements back for it if that is
//! asked for, stops when it is fenced, and finishes the copy before it closes.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::journal::Batch;
use super::shared::{Durable, Local};
use crate::store::bucket::{Ack, Bucket, BucketError};
use crate::store::disk::DiskError;
use crate::store::error::Error;

const TICK: Duration = Duration::from_millis(250);
/// How long a start waits for the bucket to take what a crash has left on the disk alone.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a stop waits for the bucket to take the rest of the log. Kubernetes allows 30 seconds by default.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(20);
const UNCONFIRMED: Error = Error::Unconfirmed {
    cause: "the bucket has not confirmed a write in time, and may still do so; retry with producer headers",
    is_transient: true,
};

impl Local {
    pub fn bucket(&self) -> Option<&Bucket> {
        self.durable.as_ref()?.bucket.as_deref()
    }

    /// Recovery shows all that the log has. If acknowledgements wait for the bucket, readers must not see that first.
    pub async fn upload_recovered_log(&self) -> Result<(), BucketError> {
        let Some(bucket) = self.bucket().filter(|bucket| bucket.ack() == Ack::Bucket) else { return Ok(()) };
        let last_id = || *self.last_id.lock();
        let catch_up = async {
            tokio::select! {
                biased;
                () = bucket.caught_up() => {}
                () = bucket.upload_log(&last_id) => {}
            }
        };
        let too_slow = |_| BucketError::Unusable("it has not taken the end of the log in time".into());
        timeout(CATCH_UP_TIMEOUT, catch_up).await.map_err(too_slow)?;
        if bucket.is_fenced() { Err(BucketError::Fenced) } else { Ok(()) }
    }

    pub(super) async fn upload_forever(self: Arc<Self>) {
        if let Some(bucket) = self.bucket() {
            bucket.run(&self.context.clock, &|| *self.last_id.lock()).await;
        }
    }

    /// Lets writers, readers and the other tasks know how far the bucket has come.
    pub(super) async fn follow_uploads_forever(self: Arc<Self>) {
        let (Some(durable), Some(bucket)) = (&self.durable, self.bucket()) else { return };
        loop {
            let changed = bucket.changed();
            // The fence is looked at first, so that no batch that was uploaded before it is failed.
            let (is_fenced, uploaded) = (bucket.is_fenced(), bucket.uploaded());
            let is_uploaded = |batch: &mut Batch| Some(batch.end) <= uploaded;
            while let Some(batch) = { durable.journal.lock().awaiting_bucket.pop_front_if(is_uploaded) } {
                self.show(batch.views);
                batch.commit.finish(Ok(()));
            }
            if is_fenced {
                let advice = "so this one takes no more writes; send them to that one, and stop this one";
                let cause = format!("a newer server has taken {} over, {advice}", bucket.name());
                stop(durable, &DiskError::Fenced(cause));
            } else if uploaded.is_none() && !durable.journal.lock().awaiting_bucket.is_empty() {
                stop(
                    durable,
                    &DiskError::Unusable("the log cannot be read back for the bucket; restart the server".into()),
                );
            } else if bucket.is_ack_overdue() {
                durable.journal.lock().awaiting_bucket.iter().for_each(|batch| batch.commit.finish(Err(UNCONFIRMED)));
            }
            durable.may_have_space.notify_waiters();
            drop(timeout(TICK, changed).await);
        }
    }

    /// Refuses further changes, and waits until the bucket has those so far.
    pub async fn flush(&self) -> Result<(), Error> {
        let (Some(durable), Some(bucket)) = (&self.durable, self.bucket().filter(|it| !it.is_read_only())) else {
            return Ok(());
        };
        self.context.stop_accepting_changes();
        let finish = async {
            // What has not been synced is never shown, and so need not be uploaded.
            while durable.journal.lock().is_syncing() {
                sleep(Duration::from_millis(1)).await;
            }
            bucket.finish_log().await;
        };
        let has_ended = timeout(FLUSH_TIMEOUT, finish).await.is_ok();
        match bucket.usage().lag {
            _ if !bucket.has_copy() => Ok(()),
            Duration::ZERO => {
                if !has_ended {
                    tracing::warn!("{} has every write, but could not be told so", bucket.name());
                }
                Ok(())
            }
            lag => Err(Error::ObjectStore(
                format!("the writes of the last {} s are on the disk, but not in {}", lag.as_secs() + 1, bucket.name())
                    .into(),
            )),
        }
    }
}

/// Stops writes for good, and fails those that are waiting for the bucket.
fn stop(durable: &Durable, error: &DiskError) {
    durable.stop_writes(error);
    let journal = &mut *durable.journal.lock();
    journal.awaiting_bucket.drain(..).for_each(|batch| batch.commit.finish(Err(error.clone().into())));
    journal.fail_refusals(error.clone().into());
}
