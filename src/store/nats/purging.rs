//! Giving a stream's space back. Blobs go before the messages that refer to them, since only those lead to them.

use super::address::Address;
use super::cached_head::Found;
use super::errors::NO_QUORUM;
use super::node::Node;
use super::reading::Span;
use super::record::{Head, Record};
use super::reply::Seq;
use crate::protocol::{Name, Position, StreamId};
use crate::store::error::Error;

impl Node {
    /// Removes all that is left of a stream. JetStream removes the fence by itself later. Returns false if the name is
    /// taken after all.
    pub(super) async fn purge_deleted(&self, name: &Name) -> Result<bool, Error> {
        let (found, address) = (self.fence(name).await, self.address(name)?);
        // Without space for the fence, what precedes the deletion goes first, which may make that space.
        if let Err(Error::Full(_)) = found
            && let Found { head, stream: None } = self.read_confirmed(name).await?
        {
            address.shard.purge(&address.subject("*"), head.seq, self.deadline()).await?;
        }
        let found = found?;
        if found.stream.is_none() {
            self.pass_claim_on(&found.head).await?;
            address.shard.purge(&address.subject("*"), found.head.seq, self.deadline()).await?;
        }
        Ok(found.stream.is_none())
    }

    /// Purges what has been trimmed or packed, and what is left of earlier streams of the name. Returns false if some
    /// records must stay because the tables follow from them.
    pub(super) async fn purge_unneeded(&self, address: &Address<'_>, head: &Head) -> Result<bool, Error> {
        let (needed_from, bookkeeping) = (head.state().unneeded()[0].end, head.record.bookkeeping);
        let (packs, subject) = (bookkeeping.packs.unwrap_or_default(), address.records());
        let own_start = head.config().map_or(0, |config| config.own_start());
        let oldest = address.shard.read(&subject, 0, 1, self.deadline()).await?.pop().ok_or(NO_QUORUM)?.seq;
        if oldest < head.first() {
            self.purge_packs_of_earlier_streams(address, head.id().unwrap_or_default()).await?;
            self.purge_earlier_streams(address, head).await?;
        }
        if packs.last > 0 && needed_from > own_start {
            self.purge_packs(address, head, needed_from).await?;
        }
        let (kept, earlier_blob) = match bookkeeping.packs {
            _ if needed_from >= head.record.start => (head.seq, head.record.earlier_blob),
            Some(packs) if needed_from <= packs.end => (packs.last_record + 1, None),
            None if needed_from <= own_start => (head.first(), None),
            _ => self.first_needed(address, head, needed_from).await?,
        };
        for blob in self.blobs_back_from(address, &subject, earlier_blob, packs.last_record).await? {
            self.purge_blob(address, blob.id).await?;
        }
        let before = bookkeeping.table_chain.map_or(kept, |chain| chain.whole.min(kept));
        if oldest < before {
            address.shard.purge(&subject, before, self.deadline()).await?;
        }
        Ok(before == kept)
    }

    /// Whatever is no later than the record before the stream's creation belongs to an earlier one.
    async fn purge_earlier_streams(&self, address: &Address<'_>, head: &Head) -> Result<(), Error> {
        let first =
            address.shard.read(&address.records(), head.first(), 1, self.deadline()).await?.pop().ok_or(NO_QUORUM)?;
        if first.seq != head.first() {
            return Ok(());
        }
        address.shard.purge(&address.subject("*"), Record::decode(&first.payload)?.previous + 1, self.deadline()).await
    }

    /// A stream that is deleted while it is being packed gets some of its packs after its last record.
    pub(super) async fn purge_packs_of_earlier_streams(
        &self,
        address: &Address<'_>,
        id: StreamId,
    ) -> Result<(), Error> {
        match address.shard.last(&address.packs(), self.deadline()).await? {
            Some(last) if Record::decode(&last.payload)?.nonce < id.0 => {
                address.shard.purge(&address.packs(), last.seq + 1, self.deadline()).await
            }
            _ => Ok(()),
        }
    }

    async fn purge_packs(&self, address: &Address<'_>, head: &Head, needed_from: Position) -> Result<(), Error> {
        let (packs, subject) = (head.record.bookkeeping.packs.unwrap_or_default(), address.packs());
        let (kept, earlier_blob) = if needed_from < packs.end {
            self.first_needed(address, head, needed_from).await?
        } else {
            let last = address.shard.read(&subject, packs.last, 1, self.deadline()).await?.pop();
            let Some(last) = last.filter(|last| last.seq == packs.last) else { return Ok(()) };
            (packs.last + 1, Record::decode(&last.payload)?.last_blob(last.seq))
        };
        for blob in self.blobs_back_from(address, &subject, earlier_blob, 0).await? {
            self.purge_blob(address, blob.id).await?;
        }
        address.shard.purge(&subject, kept, self.deadline()).await
    }

    /// The record or pack with the byte at `position`, and the last one before it that has a blob.
    async fn first_needed(
        &self,
        address: &Address<'_>,
        head: &Head,
        position: Position,
    ) -> Result<(Seq, Option<Seq>), Error> {
        let found = self.seek(address, &Span::at(address, head, position), position, None, self.deadline()).await?;
        found.map(|(seq, record)| (seq, record.earlier_blob)).ok_or(NO_QUORUM)
    }
}
