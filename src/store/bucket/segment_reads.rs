//! Reading from the bucket: runs for readers, and whole segments for the disk.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::error::BucketError;
use super::format::Folder;
use super::shared::Bucket;
use crate::store::chunk::Chunk;
use crate::store::disk::{Disk, Pool, Run, Segment};

/// How long a read is retried, and how long it may take in all, its wait for a turn included.
const READ_PATIENCE: Duration = Duration::from_secs(3);
const READ_TIMEOUT: Duration = Duration::from_secs(20);
/// Runs in one segment share a request up to this size, if no more than the second figure lies between them.
const REQUEST_BYTES: u32 = 1 << 20;
const MAX_GAP_BYTES: u32 = 64 << 10;
/// Without a disk budget, a segment is downloaded once it has had this many requests.
const REQUESTS_BEFORE_DOWNLOAD: u32 = 16;
const MAX_COUNTED_SEGMENTS: usize = 4096;
const TICK: Duration = Duration::from_millis(250);
const FAILURE_PAUSE: Duration = Duration::from_secs(10);

impl Bucket {
    /// The chunks of the first run, and of those after it that can be had too. Returns `None` if the first has moved or
    /// been dropped since it was looked up.
    pub async fn read(&self, runs: &[Run]) -> Result<Option<Vec<Chunk>>, BucketError> {
        let Some(first) = runs.first().cloned() else { return Ok(None) };
        let too_slow = |_| BucketError::Unavailable {
            action: format!("reading the bucket's {}", Folder::Segments.key(first.segment)),
            cause: format!("there was no answer within {} s", READ_TIMEOUT.as_secs()),
        };
        let answers = timeout(READ_TIMEOUT, join_all(requests_for(runs).map(|runs| self.fetch_runs(runs))));
        let mut chunks = Vec::with_capacity(runs.len());
        for answer in answers.await.map_err(too_slow)?.into_iter().flatten() {
            match answer {
                Ok(chunk) => chunks.push(chunk),
                // Whoever needs the run after all will ask again, and learn of the error.
                Err(_) if !chunks.is_empty() => break,
                Err(error @ BucketError::Missing(_)) => {
                    let is_live = self.disk.run(Pool::Lookup, move |disk| disk.is_live(&first)).await?;
                    return if is_live { Err(self.explain_missing(error).await) } else { Ok(None) };
                }
                Err(error) => return Err(error),
            }
        }
        Ok(Some(chunks))
    }

    /// A server that has been idle may not know yet that a newer one has taken over, and has deleted the segment.
    async fn explain_missing(&self, missing: BucketError) -> BucketError {
        let fence = Folder::Log.key(self.progress.borrow().next_log_object);
        let client = self.client.with_patience(Some(READ_PATIENCE));
        if self.is_read_only() || !client.get(&fence, None, 0).await.is_ok_and(|object| object.is_empty()) {
            return missing;
        }
        self.progress.send_modify(|progress| progress.is_fenced = true);
        BucketError::Fenced
    }

    /// Fetches runs that follow each other in one segment.
    async fn fetch_runs(&self, runs: &[Run]) -> Vec<Result<Chunk, BucketError>> {
        let (Some(first), Some(last)) = (runs.first(), runs.last()) else { return Vec::new() };
        let (key, range) =
            (Folder::Segments.key(first.segment), u64::from(first.offset)..u64::from(last.offset + last.size));
        let _turn = self.read_requests.acquire().await;
        self.count_request(first.segment);
        let size = range.end - range.start;
        let fetched = match self.client.with_patience(Some(READ_PATIENCE)).get(&key, Some(range), size).await {
            Ok(fetched) => fetched,
            Err(error) => return vec![Err(error)],
        };
        let verify = |run: &Run| {
            let bytes =
                fetched.get((run.offset - first.offset) as usize..).and_then(|rest| rest.get(..run.size as usize));
            // It is copied, so that a chunk in the cache does not keep its neighbours in memory.
            let chunk = bytes.and_then(|bytes| run.verify(Bytes::copy_from_slice(bytes)));
            chunk
                .ok_or_else(|| BucketError::damaged(&key, format!("the run at byte {} fails its checksum", run.offset)))
        };
        runs.iter().map(verify).collect()
    }

    fn count_request(&self, segment: u64) {
        if self.settings.disk_budget.is_none() {
            let mut counts = self.read_counts.lock();
            if counts.len() >= MAX_COUNTED_SEGMENTS {
                counts.clear();
            }
            let count = counts.entry(segment).or_default();
            *count = count.saturating_add(1);
        }
    }

    /// Downloads the segments that compaction is waiting for, and those that are read often.
    pub(super) async fn download_segments(&self) {
        loop {
            sleep(TICK).await;
            if let Err(error) = self.download_wanted().await {
                tracing::warn!("a segment stays in {} for now: {error}", self.settings.name);
                sleep(FAILURE_PAUSE).await;
            }
        }
    }

    async fn download_wanted(&self) -> Result<(), BucketError> {
        let is_popular = |_: &u64, count: &mut u32| *count >= REQUESTS_BEFORE_DOWNLOAD;
        let popular: Vec<u64> = self.read_counts.lock().extract_if(is_popular).map(|(number, _)| number).collect();
        let mut wanted = self.disk.wanted_segments();
        if wanted.is_empty() && popular.is_empty() {
            return Ok(());
        }
        let choose = move |disk: &Disk| {
            if !popular.is_empty() {
                wanted.extend(disk.segments()?.into_iter().filter(|segment| popular.contains(&segment.number)));
            }
            wanted.retain(|segment| !disk.is_on_disk(segment.number));
            Ok(wanted)
        };
        for segment in self.disk.run(Pool::Transfer, choose).await? {
            self.download(segment).await?;
        }
        Ok(())
    }

    async fn download(&self, segment: Segment) -> Result<(), BucketError> {
        let key = Folder::Segments.key(segment.number);
        match self.client.get(&key, None, segment.size).await {
            Err(missing @ BucketError::Missing(_)) => {
                if self.disk.run(Pool::Transfer, move |disk| disk.lists_segment(segment.number)).await? {
                    tracing::error!("compaction left a segment as it is: {missing}");
                    self.disk
                        .run(Pool::Transfer, move |disk| {
                            disk.give_up_on_segment(segment);
                            Ok(())
                        })
                        .await?;
                }
                Ok(())
            }
            // Each run is verified when it is read or moved.
            contents => {
                let contents = contents?;
                Ok(self
                    .disk
                    .run(Pool::Maintenance, move |disk| disk.install_segment(segment.number, &contents))
                    .await?)
            }
        }
    }
}

/// Groups runs into requests, in order.
fn requests_for(mut runs: &[Run]) -> impl Iterator<Item = &[Run]> {
    std::iter::from_fn(move || {
        let first = runs.first()?;
        let joins = |[last, next]: &&[Run; 2]| {
            let gap = next.offset.checked_sub(last.offset + last.size).filter(|_| next.segment == last.segment);
            gap.is_some_and(|gap| gap <= MAX_GAP_BYTES && next.offset - first.offset < REQUEST_BYTES)
        };
        let count = 1 + runs.array_windows().take_while(joins).count();
        runs.split_off(..count)
    })
}
