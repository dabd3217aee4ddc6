//! Using a bucket without writing to it, and so without fencing its server. The index and the log are restored into a
//! scratch directory for that.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::runtime::Handle;

use super::client::Client;
use super::error::BucketError;
use super::format::{Folder, Header, first_number};
use super::log_chain;
use super::progress::Progress;
use super::restore::{index_rows, manifest_of, restore};
use super::settings::Settings;
use super::shared::Bucket;
use super::start::START_PATIENCE;
use crate::store::disk::{
    self, BucketFile, Disk, DiskError, FileSystem, LockedDirectory, Report, Segment, apply_segment_rows,
};

/// How often this starts again because a running server has deleted an object that was still to be read.
const MAX_ATTEMPTS: usize = 5;
const INDEX_CACHE_BYTES: usize = 64 << 20;

/// [`Disk::recover`] must follow.
pub async fn open_read_only(settings: Settings, scratch: LockedDirectory) -> Result<Arc<Bucket>, BucketError> {
    let client = Client::new(&settings, START_PATIENCE);
    let head = restore_latest(&client, &scratch).await?;
    let open = move |scratch| {
        let disk = Disk::open(scratch, head.layout, INDEX_CACHE_BYTES)?;
        disk.use_bucket(first_number(head.generation + 1), false).map(|()| Arc::new(disk))
    };
    Ok(Bucket::new(settings, client, scratch.run(open).await?, Progress::default(), None))
}

/// Verifies every byte that a restore or a read would need. This blocks, and `runtime` makes the requests.
pub fn check(
    runtime: &Handle,
    settings: &Settings,
    scratch: Arc<dyn FileSystem>,
    on_step: &dyn Fn(u64, u64),
    on_problem: &mut dyn FnMut(String),
) -> Result<Report, BucketError> {
    let (client, locked) = (Client::new(settings, START_PATIENCE), LockedDirectory::new(scratch.clone())?);
    let problem = match runtime.block_on(restore_latest(&client, &locked)) {
        Ok(_) => None,
        Err(BucketError::Missing(key)) => Some(format!("{key}: it is missing")),
        Err(BucketError::Damaged { key, cause }) => Some(format!("{key}: {cause}")),
        Err(error) => return Err(error),
    };
    if let Some(problem) = problem {
        on_problem(problem);
        return Ok(Report { problems: 1, ..Report::default() });
    }
    let mut segments = SegmentSource { client, scratch: locked, latest: None };
    let mut fetch = |segment| match runtime.block_on(segments.fetch(segment)) {
        Err(BucketError::Missing(file)) => Err(DiskError::Damaged { file, cause: "it is missing".into() }),
        fetched => fetched.map_err(|error| DiskError::Unusable(error.to_string())),
    };
    Ok(disk::check(scratch, Some(&mut fetch), on_step, &mut |problem| on_problem(problem))?)
}

async fn read_head(client: &Client) -> Result<(log_chain::Chain, Header), BucketError> {
    let (chain, head) = log_chain::find_head(client).await?;
    Ok((chain, head.ok_or_else(|| BucketError::Unusable("it holds no store; check the URL".into()))?))
}

async fn restore_latest(client: &Client, scratch: &LockedDirectory) -> Result<Header, BucketError> {
    log_chain::check_format(client).await?;
    let (mut found, mut attempts) = (read_head(client).await?, 1);
    loop {
        let (chain, mut head) = found;
        // The server may have shown more. The id follows from the head alone, so that every export of it has the same.
        head.last_restore = head.id_after_restore(head.last_id.time());
        let file = BucketFile { store_id: head.store_id, confirmed_run: 0, proposed_run: 0 };
        match restore(client, scratch, (&chain, &head), file, INDEX_CACHE_BYTES).await {
            Err(missing @ BucketError::Missing(_)) => {
                (found, attempts) = (read_head(client).await?, attempts + 1);
                if found.1.manifest == head.manifest {
                    return Err(missing);
                } else if attempts > MAX_ATTEMPTS {
                    return Err(BucketError::Unusable(
                        "its server changes it too fast; try again when that is less busy".into(),
                    ));
                }
            }
            restored => return restored.map(|()| head),
        }
    }
}

struct SegmentSource {
    client: Client,
    scratch: LockedDirectory,
    /// The segments that the bucket's index listed when a missing one was last looked up, with that index's transactions.
    latest: Option<(u64, BTreeSet<u64>)>,
}

impl SegmentSource {
    /// Returns `None` if the segment is missing because a running server no longer needs it.
    async fn fetch(&mut self, segment: Segment) -> Result<Option<Bytes>, BucketError> {
        match self.client.get(&Folder::Segments.key(segment.number), None, segment.size).await {
            Err(BucketError::Missing(_)) if !self.is_still_listed(segment.number).await? => Ok(None),
            fetched => fetched.map(Some),
        }
    }

    async fn is_still_listed(&mut self, number: u64) -> Result<bool, BucketError> {
        if self.latest.as_ref().is_some_and(|(_, listed)| !listed.contains(&number)) {
            return Ok(false);
        }
        let (_, head) = read_head(&self.client).await?;
        let manifest = manifest_of(&head)?;
        if self.latest.as_ref().is_none_or(|(transactions, _)| *transactions != manifest.index_transactions) {
            let (mut objects, mut listed) = (pin!(index_rows(&self.client, &self.scratch, manifest)), BTreeSet::new());
            let changed =
                |error| BucketError::Unusable(format!("its server has changed it meanwhile, so try again: {error}"));
            while let Some(rows) = objects.try_next().await.map_err(changed)? {
                apply_segment_rows(&rows, &mut listed)?;
            }
            self.latest = Some((manifest.index_transactions, listed));
        }
        Ok(self.latest.as_ref().is_some_and(|(_, listed)| listed.contains(&number)))
    }
}
