//! An open bucket, and what the local backend asks of it.

use std::collections::HashMap;
use std::sync::Arc;

use bytesize::ByteSize;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use super::client::Client;
use super::log_chain::Writer;
use super::progress::{ACK_TIMEOUT, Progress};
use super::settings::{Ack, Settings};
use crate::store::disk::{Disk, LogPosition};
use crate::store::error::Error;
use crate::store::usage::{BucketRequests, BucketUsage};

/// How many requests all reads together may have under way. Each takes a connection, and up to a MiB.
const MAX_READ_REQUESTS: usize = 64;

pub struct Bucket {
    pub disk: Arc<Disk>,
    pub(super) settings: Settings,
    pub(super) client: Client,
    pub(super) progress: watch::Sender<Progress>,
    /// `None` if the bucket is only read.
    pub(super) writer: Option<tokio::sync::Mutex<Writer>>,
    pub(super) generation: u64,
    pub(super) read_requests: Semaphore,
    /// How often each segment has been read from the bucket lately.
    pub(super) read_counts: Mutex<HashMap<u64, u32>>,
}

impl Bucket {
    pub(super) fn new(
        settings: Settings,
        client: Client,
        disk: Arc<Disk>,
        progress: Progress,
        writer: Option<Writer>,
    ) -> Arc<Self> {
        Arc::new(Self {
            disk,
            settings,
            client,
            progress: watch::Sender::new(progress),
            generation: writer.as_ref().map_or(0, |writer| writer.header.generation),
            writer: writer.map(Into::into),
            read_requests: Semaphore::new(MAX_READ_REQUESTS),
            read_counts: Mutex::default(),
        })
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    pub fn ack(&self) -> Ack {
        self.settings.ack
    }

    /// The size at which log and index objects are cut. One large frame or transaction can make a larger one.
    pub(super) fn object_bytes(&self) -> u64 {
        self.disk.layout().segment_bytes()
    }

    pub fn is_read_only(&self) -> bool {
        self.writer.is_none()
    }

    /// Whether the bucket has the directory as of some moment, and follows its log.
    pub fn has_copy(&self) -> bool {
        self.uploaded().is_some()
    }

    pub fn uploaded(&self) -> Option<LogPosition> {
        self.progress.borrow().uploaded
    }

    #[cfg(test)]
    pub fn synced(&self) -> LogPosition {
        self.progress.borrow().synced
    }

    pub fn is_fenced(&self) -> bool {
        self.progress.borrow().is_fenced
    }

    /// The log from this position on must stay on the disk.
    pub fn needs_log_from(&self) -> LogPosition {
        let progress = self.progress.borrow();
        progress.uploaded.or(progress.backlog_from).unwrap_or(LogPosition::MAX)
    }

    /// Whether the bucket is waiting for a checkpoint on the disk that covers more than `saved`.
    pub fn awaits_checkpoint(&self, saved: LogPosition) -> bool {
        let progress = self.progress.borrow();
        saved < progress.least_saved || progress.synced.saturating_sub(saved) >= self.settings.max_backlog / 4
    }

    /// Takes note of a commit. Tasks are woken only if that can give them work.
    pub fn note_synced(&self, end: LogPosition) {
        self.progress.send_if_modified(|progress| {
            let before = progress.unsent_bytes();
            progress.note_synced(end);
            before == 0 || (before < self.object_bytes() && progress.unsent_bytes() >= self.object_bytes())
        });
    }

    /// Refuses a change while the bucket is too far behind the log's `end`. `Overloaded` means that it is catching up.
    pub fn admit(&self, end: LogPosition, frees_space: bool) -> Result<(), Error> {
        match self.obstacle(end, frees_space) {
            Some(_) if self.client.trouble().is_none() && !self.is_ack_overdue() => Err(Error::Overloaded),
            obstacle => obstacle.map_or(Ok(()), Err),
        }
    }

    /// Why the bucket keeps a change from being made, if it does. Deletions get twice the backlog, since a full disk
    /// needs them.
    pub fn obstacle(&self, end: LogPosition, frees_space: bool) -> Option<Error> {
        let Settings { name, ack, max_backlog, .. } = &self.settings;
        let (backlog, has_copy) = {
            let progress = self.progress.borrow();
            (progress.backlog_at(end), progress.uploaded.is_some())
        };
        let obstacle = if backlog >= max_backlog.saturating_mul(1 + u64::from(frees_space)) {
            format!("the copy in {name} is behind by the {} of --max-upload-backlog", ByteSize(*max_backlog))
        } else if *ack == Ack::Bucket && !has_copy {
            format!("the data directory is still being uploaded to {name}, which acknowledgements wait for")
        } else if self.is_ack_overdue() {
            format!("{name} does not confirm writes, which acknowledgements wait for")
        } else {
            return None;
        };
        let cause = self.client.trouble().map(|cause| format!(" ({cause})")).unwrap_or_default();
        Some(Error::ObjectStore(format!("{obstacle}{cause}; nothing was changed, so try again").into()))
    }

    /// Whether writes have waited too long for the bucket to acknowledge them.
    pub fn is_ack_overdue(&self) -> bool {
        let progress = self.progress.borrow();
        self.settings.ack == Ack::Bucket && progress.uploaded.is_some() && progress.lag() >= ACK_TIMEOUT
    }

    /// Completes when the copy next moves on, counting from this call and not from the first poll.
    pub fn changed(&self) -> impl Future<Output = ()> + use<> {
        let mut changes = self.progress.subscribe();
        async move { drop(changes.changed().await) }
    }

    pub(super) async fn until(&self, holds: impl FnMut(&Progress) -> bool) {
        // The sender is in `self`, so the wait cannot fail.
        drop(self.progress.subscribe().wait_for(holds).await);
    }

    /// Completes when the bucket has all of the log, or when it has been found that it will not get it.
    pub async fn caught_up(&self) {
        self.until(|progress| progress.unsent_bytes() == 0 || progress.is_fenced).await;
    }

    /// Uploads the rest of the log, and tells the bucket that there will be no more. All changes must have been synced.
    pub async fn finish_log(&self) {
        self.progress.send_modify(|progress| progress.is_closing = true);
        let is_finished = |progress: &Progress| progress.is_lossless && progress.unsent_bytes() == 0;
        self.until(|progress| is_finished(progress) || progress.is_fenced || progress.uploaded.is_none()).await;
    }

    /// Brings the bucket's index up to date, so that the next start has no full copy to make.
    pub async fn finish_checkpoint(&self) {
        self.progress.send_modify(|progress| progress.wants_checkpoint = true);
        self.until(|progress| !progress.wants_checkpoint || progress.is_fenced).await;
    }

    pub fn usage(&self) -> BucketUsage {
        let progress = self.progress.borrow();
        let (lag, backlog_bytes) = (progress.lag(), progress.backlog_at(progress.synced));
        BucketUsage { lag, backlog_bytes, is_fenced: progress.is_fenced }
    }

    pub fn requests(&self) -> &BucketRequests {
        self.client.requests()
    }
}
