//! Blobs, which hold what is too large for a record, and count only once a record refers to them.
//!
//! A node can die after it has stored a blob. So a task that looks for the blob's record comes first, and is cancelled
//! when that has been committed. The task begins with a commit that counts the search, after which the blob's writer
//! would store it anew. It therefore never removes a blob that is about to be used.

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::address::Address;
use super::catalog::{Task, Work};
use super::draft::Draft;
use super::errors::{NO_QUORUM, UNREADABLE};
use super::node::Node;
use super::record::{Blob, Data, Head, Record};
use super::reply::Seq;
use crate::protocol::Name;
use crate::store::error::Error;

const PARTS_AT_ONCE: usize = 8;
/// The search comes this long after the writer's deadline.
const GRACE_SECONDS: u64 = 3;

impl Node {
    /// Each part comes with how much of the whole it has. Returns the blob's task too.
    pub(super) async fn store_blob(
        &self,
        (address, basis): (&Address<'_>, &Head),
        parts: impl IntoIterator<Item = Result<(Bytes, usize), Error>>,
        deadline: Instant,
    ) -> Result<(Blob, Task), Error> {
        let id = fastrand::u64(..);
        let (task, subject) = (self.plan_blob_search(address, (id, basis.seq), deadline).await?, &address.blob(id));
        let put = |part: Result<(Bytes, usize), Error>| async move {
            let (part, len) = part?;
            let seq = address.shard.put(subject, None, part, deadline).await?;
            Ok::<_, Error>((seq.ok_or(UNREADABLE)?, len as u32))
        };
        let parts = stream::iter(parts).map(put).buffered(PARTS_AT_ONCE).try_collect().await;
        parts.map(|parts| (Blob { id, parts }, task)).inspect_err(|_| self.discard_blob(address, id))
    }

    pub(super) async fn plan_blob_search(
        &self,
        address: &Address<'_>,
        (id, after): (u64, Seq),
        deadline: Instant,
    ) -> Result<Task, Error> {
        let wait = deadline.saturating_duration_since(Instant::now()).as_secs() + GRACE_SECONDS;
        let task = Task::new(self.context.clock.now().plus_seconds(wait), address.name, Work::Blob { id, after });
        self.catalog.add_task(&task, deadline).await.map(|()| task)
    }

    /// If this fails, the task only finds nothing to do.
    pub(super) fn cancel_task(&self, task: Task) {
        let node = self.clone();
        tokio::spawn(async move { drop(node.catalog.cancel_task(&task, node.deadline()).await) });
    }

    /// Purges a blob at once, since its space may be needed before its task comes. If this fails, the task does it.
    pub(super) fn discard_blob(&self, address: &Address<'_>, id: u64) {
        let (node, name) = (self.clone(), address.name.clone());
        tokio::spawn(async move { drop(async { node.purge_blob(&node.address(&name)?, id).await }.await) });
    }

    pub(super) async fn purge_blob(&self, address: &Address<'_>, id: u64) -> Result<(), Error> {
        address.shard.purge_all(&address.blob(id), self.deadline()).await
    }

    /// Purges a blob that was stored after the record `after`, unless the stream uses it.
    pub(super) async fn purge_blob_if_unused(&self, name: &Name, id: u64, after: Seq) -> Result<(), Error> {
        let count_search = |draft: &mut Draft| {
            (draft.bookkeeping.blob_searches, draft.is_changed) =
                (draft.bookkeeping.blob_searches.wrapping_add(1), true);
            Ok(())
        };
        let (head, address) = (self.enqueue(name, Some(0), count_search).await?.1.head, self.address(name)?);
        if head.record.tables_blob.as_ref().is_some_and(|blob| blob.id == id) {
            return Ok(());
        }
        let is_it = |blob: &Blob| blob.id == id;
        let in_records =
            self.blobs_back_from(&address, &address.records(), head.record.last_blob(head.seq), after).await?;
        // A record that has gone meanwhile has been packed or trimmed, so the packs are looked at afterwards.
        let last_pack = address.shard.last_confirmed(&address.packs(), self.deadline()).await?;
        let last =
            last_pack.map(|pack| Record::decode(&pack.payload).map(|record| record.last_blob(pack.seq))).transpose()?;
        let in_packs = self.blobs_back_from(&address, &address.packs(), last.flatten(), after).await?;
        if in_records.iter().chain(&in_packs).any(is_it) { Ok(()) } else { self.purge_blob(&address, id).await }
    }

    /// The blobs of a subject's message `last` and of those before it, newest first, back to the message `after` or to
    /// where the subject has been purged.
    pub(super) async fn blobs_back_from(
        &self,
        address: &Address<'_>,
        subject: &str,
        mut last: Option<Seq>,
        after: Seq,
    ) -> Result<Vec<Blob>, Error> {
        let mut blobs = Vec::new();
        while let Some(seq) = last.filter(|&seq| seq > after) {
            let found = match address.shard.read(subject, seq, 1, self.deadline()).await?.pop() {
                Some(found) => found,
                // A server that lags must not make a message seem to have been purged.
                None if address.shard.last_confirmed(subject, self.deadline()).await?.is_none() => break,
                None => return Err(NO_QUORUM),
            };
            if found.seq != seq {
                break;
            }
            let record = Record::decode(&found.payload)?;
            blobs.extend(if let Data::Blob(blob) = record.data { Some(blob) } else { None });
            last = record.earlier_blob;
        }
        Ok(blobs)
    }

    /// None if the blob has been purged.
    pub(super) async fn parts(
        &self,
        address: &Address<'_>,
        blob: &Blob,
        wanted: std::ops::Range<usize>,
        deadline: Instant,
    ) -> Result<Option<Vec<Bytes>>, Error> {
        let subject = &address.blob(blob.id);
        let read = |&(seq, _): &(Seq, u32)| async move {
            let found = address.shard.read(subject, seq, 1, deadline).await?;
            Ok::<_, Error>(found.into_iter().find(|stored| stored.seq == seq).map(|stored| stored.payload))
        };
        Ok(try_join_all(blob.parts[wanted].iter().map(read)).await?.into_iter().collect())
    }
}
