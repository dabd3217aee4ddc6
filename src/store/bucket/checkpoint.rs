//! The bucket's checkpoints, which follow those on the disk, and the evicting, deleting and purging after them.
//!
//! A checkpoint uploads the index's changed rows and the segments that are new, and has the next log object commit a
//! manifest. It holds no lock meanwhile. If compaction removes a segment before that has been uploaded, the checkpoint
//! simply takes in the index's later changes too.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep, timeout};

use super::client::Client;
use super::error::BucketError;
use super::format::{self, Folder, Manifest, first_number};
use super::inventory::Inventory;
use super::shared::Bucket;
use crate::protocol::Timestamp;
use crate::store::clock::Clock;
use crate::store::disk::{Disk, DiskError, IndexChanges, Pool, Segment};

const TICK: Duration = Duration::from_millis(250);
const FAILURE_PAUSE: Duration = Duration::from_secs(1);
/// How often a failure that goes on is logged, and how long a failed deletion waits.
const REPEAT_INTERVAL: Duration = Duration::from_secs(30);
const SEGMENTS_AT_ONCE: usize = 3;
/// A restore pays a request for each object of changes, so each counts as this much larger than it is.
const OBJECT_WEIGHT: u64 = 64 << 10;
/// The index is copied in full once its changes weigh more than the last full copy, and more than this.
const LEAST_CHANGES_WEIGHT: u64 = 4 << 20;

pub struct Checkpointer<'a> {
    bucket: &'a Bucket,
    client: Client,
    clock: &'a Clock,
    next_index_object: u64,
    /// The segments of the committed manifest, once they are known.
    committed_segments: BTreeSet<u64>,
    /// Segments that neither the disk nor the bucket has. The log has named them.
    lost_segments: BTreeSet<u64>,
    /// Set until a checkpoint has succeeded, since one that fails may have dropped changes of the index.
    needs_full_copy: bool,
    /// When the last purge began, and the one under way, if any.
    purged_at: Timestamp,
    purging_since: Option<Timestamp>,
    /// Set while there are objects that could not be deleted.
    delete_again_at: Option<Instant>,
}

impl<'a> Checkpointer<'a> {
    pub fn new(bucket: &'a Bucket, clock: &'a Clock) -> Self {
        let purged_at = bucket.progress.borrow().committed.as_ref().map(|manifest| manifest.purged_at);
        Self {
            bucket,
            client: bucket.client.with_patience(None),
            clock,
            next_index_object: first_number(bucket.generation),
            committed_segments: BTreeSet::new(),
            lost_segments: BTreeSet::new(),
            needs_full_copy: false,
            purged_at: purged_at.unwrap_or_else(|| clock.now()),
            purging_since: None,
            delete_again_at: None,
        }
    }

    pub async fn run(mut self) {
        let (mut inventory, mut logged_at) = (None, None::<Instant>);
        loop {
            let is_wanted = self.bucket.progress.borrow().wants_checkpoint;
            match self.do_what_is_due(&mut inventory).await {
                Ok(()) => {
                    logged_at = None;
                    self.bucket.progress.send_if_modified(|it| is_wanted && std::mem::take(&mut it.wants_checkpoint));
                    drop(timeout(TICK, self.bucket.until(|progress| progress.wants_checkpoint)).await);
                }
                Err(error) => {
                    if logged_at.is_none_or(|at| at.elapsed() >= REPEAT_INTERVAL) {
                        logged_at = Some(Instant::now());
                        tracing::error!(
                            "a checkpoint in {} failed, and will be tried again: {error}",
                            self.bucket.name()
                        );
                    }
                    sleep(FAILURE_PAUSE).await;
                }
            }
        }
    }

    async fn do_what_is_due(&mut self, known: &mut Option<Inventory>) -> Result<(), BucketError> {
        let ends_purge = self.advance_purge();
        if ends_purge {
            // A request that timed out, or a server that had been fenced, may have left objects since the last listing.
            *known = None;
        }
        let is_due =
            known.is_none() || self.needs_full_copy || self.bucket.disk.has_index_changes() || !self.bucket.has_copy();
        let inventory = match known {
            Some(inventory) => inventory,
            None => known.insert(self.take_inventory().await?),
        };
        let has_checkpointed = is_due && self.checkpoint(inventory).await?;
        if has_checkpointed || self.delete_again_at.is_some_and(|at| at <= Instant::now()) {
            self.free_space(inventory).await;
        }
        Ok(())
    }

    /// Missing segments are uploaded again by every checkpoint, and the log objects are soon not needed any more.
    async fn take_inventory(&mut self) -> Result<Inventory, BucketError> {
        let committed = self.bucket.progress.borrow().committed.clone();
        let inventory = Inventory::list(&self.client, self.bucket.generation).await?;
        let mut needed = committed.iter().flat_map(Manifest::index_numbers);
        if let Some(missing) = needed.find(|number| !inventory.index_objects.contains(number)) {
            tracing::error!(
                "{} has lost its object {}, and gets the whole index again",
                self.bucket.name(),
                Folder::Index.key(missing)
            );
            self.needs_full_copy = true;
        }
        Ok(inventory)
    }

    /// Has compaction rewrite all segments with dead bytes when a purge is due. Returns whether that has just ended. The
    /// index's old rows then go too, since they have the names and states of deleted streams.
    fn advance_purge(&mut self) -> bool {
        let (now, disk) = (self.clock.now(), &self.bucket.disk);
        let is_due = u128::from(now.0.abs_diff(self.purged_at.0)) >= self.bucket.settings.purge_interval.as_millis();
        match self.purging_since {
            None if is_due => {
                self.purging_since = Some(now);
                disk.begin_purge();
            }
            Some(since) if !disk.is_purging() => {
                (self.purged_at, self.purging_since) = (since, None);
                let has_changes =
                    self.bucket.progress.borrow().committed.as_ref().is_some_and(|it| it.changes_weight > 0);
                self.needs_full_copy |= has_changes || disk.has_index_changes();
                return self.needs_full_copy;
            }
            _ => {}
        }
        false
    }

    /// Returns false if the disk must make a checkpoint first.
    async fn checkpoint(&mut self, inventory: &mut Inventory) -> Result<bool, BucketError> {
        let has_copy = self.bucket.has_copy();
        if !has_copy && !self.prepare_first_checkpoint(inventory).await? {
            return Ok(false);
        }
        let committed = self.bucket.progress.borrow().committed.clone();
        let is_worth_extending = |it: &Manifest| it.changes_weight <= it.full_copy_bytes.max(LEAST_CHANGES_WEIGHT);
        let may_extend = !std::mem::replace(&mut self.needs_full_copy, true) && has_copy;
        let mut manifest = match committed.clone().filter(|it| may_extend && is_worth_extending(it)) {
            Some(manifest) => manifest,
            None => self.upload_full_copy(inventory).await?,
        };
        let segments = loop {
            match self.upload_changes(inventory, &mut manifest).await? {
                Some(segments) if self.upload_segments(inventory, &segments).await? => break segments,
                Some(_) => {}
                None => manifest = self.upload_full_copy(inventory).await?,
            }
        };
        if committed.as_ref() != Some(&manifest) && !self.commit(manifest, has_copy).await {
            return Ok(false);
        }
        if !has_copy {
            tracing::info!("{} now has a complete copy of the data directory", self.bucket.name());
        }
        (self.needs_full_copy, self.committed_segments) = (false, segments.iter().map(|it| it.number).collect());
        Ok(true)
    }

    /// Most segments go up before the backlog starts to count, so that writes can go on however large the directory is.
    async fn prepare_first_checkpoint(&mut self, inventory: &mut Inventory) -> Result<bool, BucketError> {
        let mut missing_before = usize::MAX;
        loop {
            let mut missing = self.on_disk(Disk::segments).await?;
            missing.retain(|segment| self.lacks(inventory, segment));
            if missing.is_empty() || missing.len() >= std::mem::replace(&mut missing_before, missing.len()) {
                break;
            }
            self.upload_segments(inventory, &missing).await?;
        }
        let saved = self.on_disk(Disk::last_checkpoint).await?.log;
        let is_ready = saved >= self.bucket.progress.borrow().least_saved;
        self.bucket.progress.send_if_modified(|progress| is_ready && progress.backlog_from.replace(saved).is_none());
        Ok(is_ready)
    }

    /// Returns false if the bucket has lost track of the log meanwhile, so that the manifest is of no use.
    async fn commit(&self, manifest: Manifest, had_copy: bool) -> bool {
        let manifest = Manifest { purged_at: self.purged_at, ..manifest };
        let is_proposed = self.bucket.progress.send_if_modified(|progress| {
            progress.proposed = Some(manifest).filter(|_| progress.uploaded.is_some() == had_copy);
            progress.proposed.is_some()
        });
        self.bucket.until(|progress| progress.proposed.is_none()).await;
        is_proposed && self.bucket.has_copy()
    }

    async fn upload_full_copy(&mut self, inventory: &mut Inventory) -> Result<Manifest, BucketError> {
        let (mut manifest, mut cursor) = (Manifest::default(), Some(self.on_disk(Disk::begin_full_copy).await?));
        let max_bytes = self.bucket.object_bytes() as usize;
        while let Some(from) = cursor {
            let rows;
            (rows, cursor) = self.on_disk(move |disk| disk.copy_rows(&from, max_bytes)).await?;
            manifest.full_copy_bytes += rows.len() as u64;
            self.upload_rows(inventory, &mut manifest, rows).await?;
        }
        Ok(manifest)
    }

    /// Brings a manifest up to date with the index, and returns the segments that it then needs. Returns `None` if changes
    /// are missing.
    async fn upload_changes(
        &mut self,
        inventory: &mut Inventory,
        manifest: &mut Manifest,
    ) -> Result<Option<Vec<Segment>>, BucketError> {
        let Some(changes) = self.on_disk(Disk::take_index_changes).await? else { return Ok(None) };
        let IndexChanges { rows: transactions, index_transactions, saved, segments } = changes;
        let (mut transactions, mut rows) = (transactions.into_iter().peekable(), Vec::new());
        while let Some(transaction) = transactions.next() {
            rows.extend(transaction);
            if transactions.peek().is_none() || rows.len() as u64 >= self.bucket.object_bytes() {
                manifest.changes_weight += rows.len() as u64 + OBJECT_WEIGHT;
                self.upload_rows(inventory, manifest, std::mem::take(&mut rows)).await?;
            }
        }
        (manifest.index_transactions, manifest.saved) = (index_transactions, saved);
        Ok(Some(segments))
    }

    async fn upload_rows(
        &mut self,
        inventory: &mut Inventory,
        manifest: &mut Manifest,
        rows: Vec<u8>,
    ) -> Result<(), BucketError> {
        let number = self.next_index_object;
        self.next_index_object += 1;
        let object = self.on_disk(move |_| Ok(format::encode_index_object(number, &rows))).await??;
        inventory.index_objects.insert(number);
        manifest.add_index_object(number);
        self.client.put(&Folder::Index.key(number), object).await
    }

    fn lacks(&self, inventory: &Inventory, segment: &Segment) -> bool {
        inventory.segments.get(&segment.number) != Some(&segment.size) && !self.lost_segments.contains(&segment.number)
    }

    /// Uploads those of the segments that the bucket lacks. Returns false if compaction has removed any of them first.
    async fn upload_segments(&mut self, inventory: &mut Inventory, segments: &[Segment]) -> Result<bool, BucketError> {
        let missing: Vec<Segment> = segments.iter().filter(|segment| self.lacks(inventory, segment)).copied().collect();
        let (disk, client) = (&self.bucket.disk, &self.client);
        let upload = |segment: Segment| async move {
            let contents = disk.run(Pool::Transfer, move |disk| disk.read_segment(segment)).await;
            let outcome = match contents {
                Ok(Some(contents)) => {
                    Ok(client.put(&Folder::Segments.key(segment.number), vec![contents]).await.map(Some)?)
                }
                unread => unread.map(|_| None),
            };
            Ok::<_, BucketError>((segment, outcome))
        };
        let (mut uploads, mut has_all) = (stream::iter(missing).map(upload).buffer_unordered(SEGMENTS_AT_ONCE), true);
        while let Some((segment, outcome)) = uploads.try_next().await? {
            match outcome {
                Ok(Some(())) => drop(inventory.segments.insert(segment.number, segment.size)),
                Ok(None) => has_all = false,
                // Waiting for it would keep every other stream from being copied.
                Err(DiskError::Damaged { file, cause }) => {
                    let name = self.bucket.name();
                    tracing::error!(
                        "{file} is lost: {name} has no whole copy, and on the disk {cause}; run `durable-streams check`"
                    );
                    self.lost_segments.insert(segment.number);
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(has_all)
    }

    async fn free_space(&mut self, inventory: &mut Inventory) {
        if let Some(budget) = self.bucket.settings.disk_budget {
            let safe: BTreeSet<u64> = self.committed_segments.difference(&self.lost_segments).copied().collect();
            match self.bucket.disk.run(Pool::Maintenance, move |disk| disk.evict_segments(budget, &safe)).await {
                Ok(()) | Err(DiskError::BackupRunning) => {}
                Err(error) => tracing::error!("segments stay on the disk for now: {error}"),
            }
        }
        let committed = self.bucket.progress.borrow().committed.clone();
        // After a checkpoint that did not commit, the inventory has objects that the next one will need.
        let Some(manifest) = committed.filter(|_| !self.needs_full_copy && self.bucket.has_copy()) else { return };
        if self.delete_again_at.is_none_or(|at| at <= Instant::now()) {
            let deleted = inventory.delete_unneeded(&self.client, &manifest, &self.committed_segments).await;
            let deleted = deleted.inspect_err(|error| {
                tracing::warn!("unneeded objects stay in {} for now: {error}", self.bucket.name())
            });
            self.delete_again_at = deleted.err().map(|_| Instant::now() + REPEAT_INTERVAL);
        }
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Disk) -> Result<T, DiskError> + Send + 'static,
    ) -> Result<T, DiskError> {
        self.bucket.disk.run(Pool::Transfer, work).await
    }
}
