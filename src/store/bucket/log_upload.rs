//! Uploading the log, one object at a time. Each has the frames of all streams that were committed since the last.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout_at};

use super::error::BucketError;
use super::format::{self, Header};
use super::log_chain::Writer;
use super::progress::Progress;
use super::settings::Ack;
use super::shared::Bucket;
use crate::protocol::StreamId;
use crate::store::disk::{Disk, DiskError, LogPosition, Pool};

const FAILURE_PAUSE: Duration = Duration::from_secs(1);
/// With several writers waiting for the bucket, the next upload follows after this fraction of the last one's time.
const GATHERING_SHARE: u32 = 5;
const LONGEST_GATHERING: Duration = Duration::from_millis(20);

/// The objects that a restore reads, as far back as the manifest: each one's number, and where its frames end.
type Needed = VecDeque<(u64, LogPosition)>;

impl Bucket {
    /// Returns once another server has taken the bucket over. It may be dropped while the bucket has all of the log.
    pub async fn upload_log(&self, last_id: &(dyn Fn() -> StreamId + Sync)) {
        let Some(writer) = &self.writer else { return };
        let writer = &mut *writer.lock().await;
        let mut needed: Needed = writer
            .header
            .manifest
            .iter()
            .map(|manifest| (manifest.first_log_object, writer.header.frames.end))
            .collect();
        let (mut not_before, mut is_failing, mut commits) = (Instant::now(), false, 0);
        loop {
            self.until(has_work).await;
            if Instant::now() < not_before {
                drop(timeout_at(not_before, self.until(|progress| self.is_urgent(progress))).await);
            }
            let (started, commits_before) =
                (Instant::now(), std::mem::replace(&mut commits, self.progress.borrow().commits));
            let outcome = self.upload_next(writer, &mut needed, last_id).await;
            not_before = match self.settings.ack {
                Ack::Disk => started + self.settings.upload_interval,
                Ack::Bucket if self.progress.borrow().commits <= commits_before + 1 => started,
                // The writers who have just been answered get to join the next object. Otherwise they would split into
                // two groups that take turns, and each write would wait for two requests.
                Ack::Bucket => Instant::now() + (started.elapsed() / GATHERING_SHARE).min(LONGEST_GATHERING),
            };
            match &outcome {
                Ok(()) => {}
                Err(BucketError::Fenced) => return self.progress.send_modify(|progress| progress.is_fenced = true),
                Err(BucketError::Disk(error @ DiskError::Damaged { .. })) => {
                    tracing::error!("{} gets the whole directory again, since {error}", self.settings.name);
                    self.progress.send_modify(Progress::start_over);
                }
                Err(error) => {
                    if !is_failing {
                        tracing::error!(
                            "the copy to {} has stopped, and is being tried again: {error}",
                            self.settings.name
                        );
                    }
                    sleep(FAILURE_PAUSE).await;
                }
            }
            is_failing = outcome.is_err();
        }
    }

    fn is_urgent(&self, progress: &Progress) -> bool {
        let is_backlog_long = progress.backlog_at(progress.synced) >= self.settings.max_backlog / 4;
        progress.is_closing
            || progress.unsent_bytes() >= self.object_bytes()
            || (progress.proposed.is_some() && is_backlog_long)
    }

    async fn upload_next(
        &self,
        writer: &mut Writer,
        needed: &mut Needed,
        last_id: &(dyn Fn() -> StreamId + Sync),
    ) -> Result<(), BucketError> {
        let (uploaded, synced, proposed, is_closing) = {
            let progress = self.progress.borrow();
            (progress.uploaded, progress.synced, progress.proposed.clone(), progress.is_closing)
        };
        let Some(start) = uploaded.or(proposed.as_ref().map(|manifest| manifest.saved)) else { return Ok(()) };
        // A manifest waits until earlier objects have all of the log that it covers. Otherwise the head would keep those
        // frames, and any deleted data in them, for as long as the server is idle.
        let mut proposed = proposed.filter(|manifest| manifest.saved <= start);
        if let Some(manifest) = &mut proposed {
            needed.retain(|(_, end)| *end > manifest.saved && uploaded.is_some());
            manifest.first_log_object = needed.front().map_or(writer.next, |(number, _)| *number);
        }
        let manifest = proposed.clone().or_else(|| writer.header.manifest.clone());
        let last_id = last_id().max(writer.header.last_id);
        let (mut header, number) = (Header { manifest, last_id, ..writer.header.clone() }, writer.next);
        let (was_lossless, waits_for_bucket) = (header.is_lossless, self.settings.ack == Ack::Bucket);
        let max_bytes = self.object_bytes();
        let encode = move |disk: &Disk| {
            let frames = Bytes::from(disk.read_frames(start..synced, max_bytes)?);
            header.frames = start..start + frames.len() as u64;
            // An earlier run may have shown what is only now being uploaded.
            header.is_lossless = was_lossless || (header.frames.end == synced && (waits_for_bucket || is_closing));
            Ok(format::encode_log_object(number, &header, frames).map(|object| (header, object)))
        };
        let (header, object) = self.disk.run(Pool::Transfer, encode).await??;
        writer.append(&self.client.with_patience(None), header, object).await?;

        let Header { frames, is_lossless, .. } = &writer.header;
        needed.push_back((number, frames.end));
        self.progress.send_modify(|progress| {
            progress.note_uploaded(frames.end);
            (progress.is_lossless, progress.next_log_object) = (*is_lossless, writer.next);
            if let Some(manifest) = proposed {
                (progress.backlog_from, progress.proposed) = (Some(manifest.saved), None);
                progress.committed = Some(manifest);
            }
        });
        Ok(())
    }
}

fn has_work(progress: &Progress) -> bool {
    let is_to_finish = progress.is_closing && !progress.is_lossless && progress.uploaded.is_some();
    progress.unsent_bytes() > 0 || progress.proposed.is_some() || is_to_finish
}
