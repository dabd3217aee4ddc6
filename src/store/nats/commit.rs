//! Publishing a draft as a record, and learning for certain whether that is in the stream.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::address::Address;
use super::batch_publisher::{Condition, Delivery};
use super::cached_head::Found;
use super::draft::Draft;
use super::errors::{NO_QUORUM, UNCONFIRMED, UNREADABLE};
use super::node::Node;
use super::queue::ROUND_BYTES;
use super::record::{self, Blob, Data, Head, Record, StoredTables};
use super::reply::Seq;
use crate::protocol::table::changes;
use crate::protocol::{StreamId, Tables};
use crate::store::error::Error;

const PARTS_AT_ONCE: usize = 8;
const TABLE_PART_BYTES: usize = 512 << 10;
/// A record lists up to this many changes to its tables, or more for large tables, whose rewriting costs more.
const LEAST_TABLE_CHANGES: usize = 64;
const MOST_TABLE_CHANGES: usize = 256;

pub enum CommitOutcome {
    Won(Found),
    /// Another record came first. This is that one, or a later one.
    Lost(Found),
}

/// A large append's blob, which serves again if its record loses.
#[derive(Default)]
pub struct Staged(Option<(StreamId, Blob)>);

impl Node {
    pub(super) async fn commit(
        &self,
        address: &Address<'_>,
        head: &Head,
        draft: Draft,
        staged: &mut Staged,
        deadline: Instant,
    ) -> Result<CommitOutcome, Error> {
        let (record, base) = self.compose(address, head, draft, staged, deadline).await?;
        let table_blobs = (record.tables_blob != head.record.tables_blob)
            .then(|| [record.tables_blob.clone(), head.record.tables_blob.clone()]);
        let outcome = self.publish(address, head, Head { seq: 0, record, base }, deadline).await?;
        if let Some([new, old]) = table_blobs {
            self.discard_blob(address, if matches!(outcome, CommitOutcome::Won(_)) { old } else { new });
        }
        Ok(outcome)
    }

    async fn compose(
        &self,
        address: &Address<'_>,
        head: &Head,
        mut draft: Draft,
        staged: &mut Staged,
        deadline: Instant,
    ) -> Result<(Record, Arc<StoredTables>), Error> {
        let (pieces, id) = (draft.take_pieces(), draft.config.as_ref().map(|config| config.id).unwrap_or_default());
        let len: usize = pieces.iter().map(|piece| piece.data.len()).sum();
        let data = if len > ROUND_BYTES {
            // Each part is encoded only when it is sent, so that no step takes as long as the whole append.
            let parts = pieces.into_iter().map(|piece| Ok((record::encode(&piece)?, piece.data.len())));
            let blob = match staged.0.take().filter(|(staged_for, _)| *staged_for == id) {
                Some((_, blob)) => blob,
                None => Box::pin(self.store_blob(address, parts, deadline)).await?,
            };
            Data::Blob(staged.0.insert((id, blob)).1.clone())
        } else {
            Data::Inline(pieces)
        };

        let (mut state, goes_on) = (draft.state, head.id() == Some(id));
        let Tables { producers, claims } = state.replace_tables(Tables::default());
        let tables = StoredTables { producers: producers.0, forks: draft.forks, claims };
        let (mut base, mut tables_blob) = (head.base.clone(), head.record.tables_blob.clone());
        let mut changes = (changes(&base.producers, &tables.producers), changes(&base.forks, &tables.forks));
        let entries = tables.producers.len() + tables.forks.len();
        if entries == 0 {
            (base, tables_blob, changes) = Default::default();
        } else if changes.0.len() + changes.1.len()
            > (4 * entries).isqrt().clamp(LEAST_TABLE_CHANGES, MOST_TABLE_CHANGES)
        {
            let whole = record::encode(&tables)?;
            let parts = whole.chunks(TABLE_PART_BYTES).map(|part| Ok((whole.slice_ref(part), part.len())));
            let parts: Vec<_> = parts.collect();
            (base, tables_blob, changes) = (
                Arc::new(tables),
                Some(Box::pin(self.store_blob(address, parts, deadline)).await?),
                Default::default(),
            );
        }
        let last_blob =
            if matches!(head.record.data, Data::Blob(_)) { Some(head.seq) } else { head.record.earlier_blob };
        let record = Record {
            name: address.name.clone(),
            nonce: fastrand::u64(..),
            previous: head.seq,
            first: goes_on.then(|| head.first()),
            earlier_blob: last_blob.filter(|_| goes_on),
            start: state.view.tail - len as u64,
            data,
            config: draft.config,
            state,
            tables_blob,
            producers: changes.0,
            forks: changes.1,
        };
        Ok((record, base))
    }

    /// Each part comes with how much of the whole it has.
    async fn store_blob(
        &self,
        address: &Address<'_>,
        parts: impl IntoIterator<Item = Result<(Bytes, usize), Error>>,
        deadline: Instant,
    ) -> Result<Blob, Error> {
        let id = fastrand::u64(..);
        let subject = &address.blob(id);
        let put = |part: Result<(Bytes, usize), Error>| async move {
            let (part, len) = part?;
            let seq = address.shard.put(subject, None, part, deadline).await?;
            Ok::<_, Error>((seq.ok_or(UNREADABLE)?, len as u32))
        };
        let parts = stream::iter(parts).map(put).buffered(PARTS_AT_ONCE).try_collect().await;
        parts
            .map(|parts| Blob { id, parts })
            .inspect_err(|_| self.discard_blob(address, Some(Blob { id, parts: Vec::new() })))
    }

    pub(super) fn discard(&self, address: &Address<'_>, staged: Staged) {
        self.discard_blob(address, staged.0.map(|(_, blob)| blob));
    }

    /// Purges a blob in the background. If that fails, the blob is purged along with its stream.
    fn discard_blob(&self, address: &Address<'_>, blob: Option<Blob>) {
        let Some(blob) = blob else { return };
        let (node, name) = (self.clone(), address.name.clone());
        tokio::spawn(async move {
            let purge = async { node.purge_blob(&node.address(&name)?, &blob).await };
            purge.await.unwrap_or_else(|error| tracing::warn!("an unused blob of the stream {name} stays: {error}"));
        });
    }

    pub(super) async fn purge_blob(&self, address: &Address<'_>, blob: &Blob) -> Result<(), Error> {
        address.shard.purge(&address.blob(blob.id), Seq::MAX >> 1, self.deadline()).await
    }

    /// Publishing the same message again is safe, since only one can follow `head`. Not even a rejection proves that it
    /// was not stored, so the outcome is read from the stream.
    async fn publish(
        &self,
        address: &Address<'_>,
        head: &Head,
        new: Head,
        deadline: Instant,
    ) -> Result<CommitOutcome, Error> {
        let (subject, payload) = (address.records(), new.record.encode()?);
        // Only a name that was free already may go back to having no record.
        let condition = Condition { after: head.seq, expires: head.config().is_none() && new.config().is_none() };
        let (mut is_in_doubt, mut was_rejected, mut pause) = (false, false, Duration::from_millis(1));
        let settle = async {
            loop {
                match address.shard.publish_once(&subject, Some(condition), payload.clone(), deadline).await? {
                    Delivery::Stored(seq) => {
                        is_in_doubt = true;
                        return Ok(CommitOutcome::Won(
                            self.install_with_ancestors(address, Head { seq, ..new }, deadline).await?,
                        ));
                    }
                    Delivery::Undelivered => address.shard.pause(deadline).await?,
                    Delivery::Unanswered => {
                        is_in_doubt = true;
                        address.shard.pause(deadline).await?;
                    }
                    Delivery::Rejected => {
                        was_rejected = true;
                        let later = Box::pin(self.refresh(address, false, deadline)).await?;
                        if later.head.seq != head.seq {
                            let own = (head.seq, new.record.nonce);
                            return Box::pin(self.find_outcome(address, own, later, is_in_doubt, deadline)).await;
                        }
                        // Somebody's record is about to be committed.
                        sleep(pause).await;
                        pause = (2 * pause).min(Duration::from_millis(50));
                        (Instant::now() < deadline).then_some(()).ok_or(NO_QUORUM)?;
                    }
                }
            }
        };
        let outcome = settle.await;
        is_in_doubt |= was_rejected;
        outcome.map_err(|error| if is_in_doubt { UNCONFIRMED } else { error })
    }

    async fn find_outcome(
        &self,
        address: &Address<'_>,
        (previous, nonce): (Seq, u64),
        later: Found,
        is_in_doubt: bool,
        deadline: Instant,
    ) -> Result<CommitOutcome, Error> {
        let successor = match &later.head.record {
            last if last.previous == previous => Some((last.previous, last.nonce)),
            // The name has been forgotten since.
            _ if later.head.seq < previous => None,
            _ => loop {
                // There is a later record, so a server that finds none lags.
                match address.shard.read(&address.records(), previous + 1, 1, deadline).await?.first() {
                    Some(next) => {
                        break record::decode(&next.payload).map(|next: Record| Some((next.previous, next.nonce)))?;
                    }
                    None => address.shard.pause(deadline).await?,
                }
            },
        };
        match successor.filter(|(follows, _)| *follows == previous) {
            Some((_, theirs)) if theirs == nonce => Ok(CommitOutcome::Won(later)),
            // It has been purged since.
            None if is_in_doubt => Err(UNCONFIRMED),
            _ => Ok(CommitOutcome::Lost(later)),
        }
    }
}
