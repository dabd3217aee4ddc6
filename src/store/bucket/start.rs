//! Starting on a bucket: deciding whether the directory may use it, and taking it over.
//!
//! | directory | bucket | action |
//! | --- | --- | --- |
//! | new | empty | Begin a store. |
//! | new | has a store | Restore it. |
//! | has never had a bucket | empty | Upload it, while serving. |
//! | wrote the bucket's head | has a store | Go on. |
//! | any other | | Refuse, before the bucket's own server is fenced. |

use std::sync::Arc;
use std::time::Duration;

use super::client::Client;
use super::error::BucketError;
use super::format::{Folder, Header, Manifest, first_number, generation_of};
use super::log_chain::{self, Chain, Writer};
use super::progress::Progress;
use super::restore::{manifest_of, restore};
use super::settings::{Ack, Settings};
use super::shared::Bucket;
use crate::protocol::{StreamId, Timestamp};
use crate::store::disk::{BucketFile, Disk, DiskError, Layout, LockedDirectory, Pool, Standing};

/// How long each request is retried before the start fails.
pub const START_PATIENCE: Duration = Duration::from_secs(15);

/// Opens or restores the directory. [`Disk::recover`] must follow. `layout` applies only if both are new.
pub async fn start(
    settings: Settings,
    locked: LockedDirectory,
    (layout, index_cache_bytes): (Layout, usize),
    now: Timestamp,
) -> Result<Arc<Bucket>, BucketError> {
    let open = || locked.run(move |locked| Disk::open(locked, layout, index_cache_bytes).and_then(with_standing));
    let existing = if locked.run(|locked| locked.is_new()).await? { None } else { Some(open().await?) };
    let client = Client::new(&settings, START_PATIENCE);
    let (chain, head) = take_over(&client, existing.as_ref().map(|(_, standing)| standing)).await?;

    let (disk, standing) = match (existing, &head) {
        (Some(existing), _) => existing,
        (None, None) => open().await?,
        // The bucket learns of this run only afterwards. If the restore fails, the last server's directory still fits it.
        (None, Some(head)) => {
            tracing::info!("restoring the data directory from {}", settings.name);
            if !head.is_lossless {
                tracing::warn!(
                    "the last server may have acknowledged writes that it had not uploaded; their offsets get 410"
                );
            }
            let restored = Header { last_restore: head.id_after_restore(now), ..head.clone() };
            let file = BucketFile { store_id: head.store_id, confirmed_run: head.run_id, proposed_run: head.run_id };
            restore(&client, &locked, (&chain, &restored), file, 4 * index_cache_bytes).await?;
            open().await?
        }
    };

    let head = head.unwrap_or_else(|| first_header(&disk, &standing, &chain, now));
    let file = BucketFile { store_id: head.store_id, confirmed_run: head.run_id, proposed_run: fastrand::u64(1..) };
    let header = Header {
        run_id: file.proposed_run,
        generation: head.generation + 1,
        frames: head.frames.end..head.frames.end,
        last_restore: standing.last_restore,
        is_lossless: settings.ack == Ack::Bucket && head.frames.end == standing.log_end,
        ..head
    };
    disk.run(Pool::Transfer, move |disk| disk.write_bucket_file(file)).await?;
    let writer = Writer::begin(&client, &chain, header).await?;
    disk.run(Pool::Transfer, move |disk| {
        disk.write_bucket_file(BucketFile { confirmed_run: file.proposed_run, ..file })
    })
    .await?;

    let Header { generation, manifest, .. } = &writer.header;
    let has_index = manifest.as_ref().is_some_and(|it| it.index_transactions == standing.index_transactions);
    let first_segment = first_number(*generation);
    disk.run(Pool::Transfer, move |disk| disk.use_bucket(first_segment, has_index)).await?;
    let progress = Progress::new(&writer, standing.log_end);
    Ok(Bucket::new(settings, client, disk, progress, Some(writer)))
}

fn with_standing(disk: Disk) -> Result<(Arc<Disk>, Standing), DiskError> {
    let standing = disk.standing()?;
    Ok((Arc::new(disk), standing))
}

/// Fences the bucket's writer, unless the directory may not use the bucket. Returns the chain, and its head.
async fn take_over(client: &Client, standing: Option<&Standing>) -> Result<(Chain, Option<Header>), BucketError> {
    let is_marked = log_chain::check_format(client).await?;
    let (chain, head) = log_chain::find_head(client).await?;
    // A new store would delete these as leftovers.
    if head.is_none()
        && let Some((&number, _)) = client.list(Folder::Segments).await?.first_key_value()
    {
        let key = Folder::Segments.key(number);
        return Err(BucketError::Unusable(format!(
            "it holds {key}, but its log objects are missing; bring the last one back, or choose another prefix"
        )));
    }
    check_fit(standing, head.as_ref())?;
    log_chain::check_conditions(client, is_marked).await?;
    let chain = log_chain::fence(client, chain).await?;
    let head = chain.read_head(client).await?;
    check_fit(standing, head.as_ref())?;
    Ok((chain, head))
}

/// `standing` is `None` for a new directory, and `head` for an empty bucket.
fn check_fit(standing: Option<&Standing>, head: Option<&Header>) -> Result<(), BucketError> {
    let Some(standing) = standing else { return head.map_or(Ok(()), |head| manifest_of(head).map(drop)) };
    let restore = "to restore from the bucket, start with an empty directory";
    let problem = match (standing.bucket_file, head) {
        (None, None) | (Some(BucketFile { confirmed_run: 0, .. }), None) => return Ok(()),
        (Some(_), None) => "it is empty, and the data directory belongs to another bucket; check the URL".into(),
        (None, Some(_)) => {
            format!("it holds another store than the data directory; choose another prefix, or, {restore}")
        }
        (Some(file), Some(head)) if file.store_id != head.store_id => {
            format!("the data directory belongs to another bucket; check the URL, or, {restore}")
        }
        (Some(file), Some(head)) if ![file.confirmed_run, file.proposed_run].contains(&head.run_id) => {
            format!("the data directory is behind it, since another server has used it meanwhile; {restore}")
        }
        (Some(_), Some(head)) => {
            let transactions = head.manifest.as_ref().map_or(0, |manifest| manifest.index_transactions);
            if standing.log_end >= head.frames.end && standing.index_transactions >= transactions {
                return Ok(());
            }
            format!("the data directory is behind it, as an older copy would be; {restore}")
        }
    };
    Err(BucketError::Unusable(problem))
}

/// Stands in for the head of an empty bucket. A directory that has never had a change needs no upload.
fn first_header(disk: &Disk, standing: &Standing, chain: &Chain, now: Timestamp) -> Header {
    let manifest = Manifest { first_log_object: chain.next(), purged_at: now, ..Manifest::default() };
    Header {
        store_id: fastrand::u64(..),
        run_id: 0,
        // The directory may have had another bucket, and have segments with the numbers of its generations.
        generation: generation_of(standing.highest_segment),
        layout: disk.layout(),
        frames: 0..0,
        last_id: StreamId::default(),
        last_restore: standing.last_restore,
        is_lossless: false,
        manifest: (standing.log_end == 0 && standing.index_transactions == 0).then_some(manifest),
    }
}
