//! Restoring a data directory from the bucket's index and log.

use std::pin::pin;
use std::sync::Arc;

use futures_util::{Stream, StreamExt, TryStreamExt, stream};

use super::client::Client;
use super::error::BucketError;
use super::format::{self, Folder, Header, Manifest};
use super::log_chain::Chain;
use crate::store::disk::{BucketFile, LockedDirectory, Restore};

/// Many objects are small, and then their number decides how long a restore takes.
const OBJECTS_AT_ONCE: usize = 16;
/// Log objects can be large, and are not compressed.
const LOG_OBJECTS_AT_ONCE: usize = 4;
/// Rows and frames are gathered up to this size, since each write to the directory costs a sync.
const WRITE_BYTES: usize = 4 << 20;

pub fn manifest_of(head: &Header) -> Result<&Manifest, BucketError> {
    head.manifest.as_ref().ok_or_else(|| {
        BucketError::Unusable(
            "the first upload of a data directory to it has not finished, so it cannot be restored; \
             start the server with that directory, or choose another prefix"
                .into(),
        )
    })
}

/// Fills a new directory with the store as of `head`, whose frames end with those of `log_chain`.
pub async fn restore(
    client: &Client,
    locked: &LockedDirectory,
    (chain, head): (&Chain, &Header),
    bucket_file: BucketFile,
    index_cache_bytes: usize,
) -> Result<(), BucketError> {
    let (manifest, layout) = (manifest_of(head)?, head.layout);
    let restore =
        Arc::new(locked.run(move |locked| Restore::begin(locked, layout, bucket_file, index_cache_bytes)).await?);
    // The log comes first, since a server that is still running deletes those objects soonest.
    restore_log(client, (locked, &restore), chain, head).await?;

    let (mut objects, mut rows) = (pin!(index_rows(client, locked, manifest)), Vec::new());
    loop {
        let next = objects.try_next().await?;
        rows.extend(next.iter().flatten());
        if next.is_none() || rows.len() >= WRITE_BYTES {
            let (restore, rows) = (restore.clone(), std::mem::take(&mut rows));
            locked.run(move |_| restore.apply_rows(&rows)).await?;
        }
        if next.is_none() {
            break;
        }
    }
    let (log_end, transactions, last_restore) = (head.frames.end, manifest.index_transactions, head.last_restore);
    Ok(locked.run(move |_| restore.finish(log_end, transactions, last_restore)).await?)
}

/// The rows of each index object, in order.
pub fn index_rows<'a>(
    client: &'a Client,
    locked: &'a LockedDirectory,
    manifest: &Manifest,
) -> impl Stream<Item = Result<Vec<u8>, BucketError>> + Send + use<'a> {
    let fetch = move |number| async move {
        Ok((number, client.get(&Folder::Index.key(number), None, WRITE_BYTES as u64).await?))
    };
    let decode = move |(number, object): (u64, bytes::Bytes)| async move {
        locked.run(move |_| Ok(format::decode_index_object(number, &object))).await?
    };
    stream::iter(manifest.index_numbers()).map(fetch).buffered(OBJECTS_AT_ONCE).and_then(decode)
}

async fn restore_log(
    client: &Client,
    (locked, restore): (&LockedDirectory, &Arc<Restore>),
    chain: &Chain,
    head: &Header,
) -> Result<(), BucketError> {
    let manifest = manifest_of(head)?;
    let last = chain.head();
    // An object that is not listed is asked for all the same, so that the error names it.
    let numbers: Vec<u64> =
        (manifest.first_log_object..=last).filter(|number| chain.0.get(number) != Some(&0)).collect();
    let read = |number| async move { Ok::<_, BucketError>((number, chain.read(client, number).await?)) };
    let mut objects = pin!(stream::iter(numbers).map(read).buffered(LOG_OBJECTS_AT_ONCE));
    let (mut written, mut gathered) = (manifest.saved, Vec::new());
    while let Some((number, (header, frames))) = objects.try_next().await? {
        let end = written + gathered.len() as u64;
        if header.store_id != head.store_id || header.frames.start > end {
            return Err(BucketError::damaged(
                &Folder::Log.key(number),
                "it does not follow from the objects before it",
            ));
        }
        gathered.extend(frames.get((end - header.frames.start) as usize..).unwrap_or_default());
        if gathered.len() >= WRITE_BYTES || number == last {
            let (restore, position, frames) = (restore.clone(), written, std::mem::take(&mut gathered));
            written += frames.len() as u64;
            locked.run(move |_| restore.write_frames(position, &frames)).await?;
        }
    }
    if written == head.frames.end {
        Ok(())
    } else {
        Err(BucketError::damaged(&Folder::Log.key(last), "it does not fit its manifest"))
    }
}
