//! Packing: copying the data of many small records into a few large messages, so that it is read faster and takes less
//! space. Positions, boundaries and times stay as they are.
//!
//! A pack has the form of a record without a state, on a subject of its own, and is published on condition of the one before.
//! Packs count once a record names them, and only then are the old records purged. A blob is not copied: it passes from
//! its record to a pack. Packs that no record names yet are as good as any, so the next attempt goes on after them.

use bytes::Bytes;

use super::address::Address;
use super::batch_publisher::Condition;
use super::bookkeeping::{Packs, Unpacked};
use super::errors::NO_QUORUM;
use super::node::Node;
use super::record::{self, Data, Head, Piece, Record};
use super::reply::Seq;
use crate::protocol::{Position, StreamId};
use crate::store::chunk::{Chunk, Chunker};
use crate::store::error::Error;

const PACK_BYTES: usize = 256 << 10;
const RECORDS_AT_ONCE: usize = 2000;
/// The data is stored twice until its records have been purged, so a long stream is packed in steps.
const BYTES_AT_ONCE: u64 = 64 << 20;
/// Enough for a record without its tables, and for its task.
const RESERVED_BYTES: usize = 4 << 10;
const OVERTAKEN: Error = Error::Busy("another node is packing the stream too");

struct Packer<'a> {
    node: &'a Node,
    address: &'a Address<'a>,
    id: StreamId,
    /// The subject's last message, which may be of an earlier stream, and this stream's last pack with a blob.
    previous: Seq,
    last_blob: Option<Seq>,
    published: Packs,
    /// The same, and as of `last_record` and `end` also what is being gathered.
    packs: Packs,
    gathered: Vec<Chunk>,
    gathered_bytes: usize,
    joiner: Chunker,
}

impl Node {
    /// Packs records up to `head`, or as many as there is space for, and returns the packs. There are none if a stream of
    /// an earlier format turns out not to need any.
    pub(super) async fn pack(&self, address: &Address<'_>, head: &Head, id: StreamId) -> Result<Option<Packs>, Error> {
        let mut packer = self.resume_packing(address, head, id).await?;
        let packed_before = head.record.bookkeeping.packs.unwrap_or_default().last_record;
        let outcome = async {
            self.reserve_space(address, head).await?;
            self.pack_records(&mut packer, head).await
        };
        let outcome = outcome.await;
        address.shard.purge_all(&address.reserve(), self.deadline()).await?;
        match outcome {
            Err(Error::Full(_)) if packer.published.last_record > packed_before => Ok(Some(packer.published)),
            outcome => outcome,
        }
    }

    /// The packs could otherwise leave no space for the record that names them, which has the whole tables, and the old
    /// records would then never go.
    async fn reserve_space(&self, address: &Address<'_>, head: &Head) -> Result<(), Error> {
        let zeros = Bytes::from(vec![0; record::encode(&head.tables)?.len() + RESERVED_BYTES]);
        for part in zeros.chunks(PACK_BYTES) {
            address.shard.put(&address.reserve(), None, zeros.slice_ref(part), self.deadline()).await?;
        }
        Ok(())
    }

    async fn pack_records(&self, packer: &mut Packer<'_>, head: &Head) -> Result<Option<Packs>, Error> {
        let (address, needed_from) = (packer.address, head.state().unneeded()[0].end);
        let mut bytes_read = 0;
        while packer.packs.last_record < head.seq && bytes_read < BYTES_AT_ONCE {
            let from = head.first().max(packer.packs.last_record + 1);
            let found = address.shard.read(&address.records(), from, RECORDS_AT_ONCE, self.deadline()).await?;
            let seen =
                Unpacked { records: found.len() as u64, bytes: found.iter().map(|it| it.payload.len() as u64).sum() };
            bytes_read += seen.bytes;
            if found.first().is_none_or(|first| first.seq > head.seq) {
                return Err(NO_QUORUM);
            } else if head.record.bookkeeping.is_unknown && packer.packs.last_record == 0 && !seen.needs_packing() {
                return Ok(None);
            }
            for stored in found.iter().take_while(|stored| stored.seq <= head.seq) {
                let record = Record::decode(&stored.payload)?;
                // Only what has been trimmed may be missing.
                if !(record.previous == packer.packs.last_record
                    || record.first.is_none()
                    || record.start <= needed_from)
                {
                    return Err(OVERTAKEN);
                }
                packer.add(stored.seq, record).await?;
            }
        }
        packer.publish_gathered().await.map(|()| Some(packer.packs))
    }

    async fn resume_packing<'a>(
        &'a self,
        address: &'a Address<'a>,
        head: &Head,
        id: StreamId,
    ) -> Result<Packer<'a>, Error> {
        let (mut packs, mut previous, mut last_blob) = (head.record.bookkeeping.packs.unwrap_or_default(), 0, None);
        let mut has_own_pack = false;
        if let Some(stored) = address.shard.last_confirmed(&address.packs(), self.deadline()).await? {
            let pack = Record::decode(&stored.payload)?;
            previous = stored.seq;
            if pack.nonce > id.0 {
                return Err(OVERTAKEN);
            } else if let Some(theirs) = pack.bookkeeping.packs.filter(|_| pack.nonce == id.0) {
                (last_blob, has_own_pack) = (pack.last_blob(stored.seq), true);
                if theirs.last_record > packs.last_record {
                    packs = Packs {
                        first: if theirs.first == 0 { stored.seq } else { theirs.first },
                        last: stored.seq,
                        ..theirs
                    };
                }
            }
        }
        // If all earlier packs have been trimmed, the next one is the first, and nothing before it may be read.
        if !has_own_pack {
            packs.first = 0;
        }
        Ok(Packer {
            node: self,
            address,
            id,
            previous,
            last_blob,
            published: packs,
            packs,
            gathered: Vec::new(),
            gathered_bytes: 0,
            joiner: Chunker::default(),
        })
    }
}

impl Packer<'_> {
    async fn add(&mut self, seq: Seq, record: Record) -> Result<(), Error> {
        let bytes = match &record.data {
            Data::Inline(pieces) => pieces.iter().map(|piece| piece.data.len() + piece.boundaries.len()).sum(),
            Data::Blob(_) => PACK_BYTES,
        };
        if self.gathered_bytes + bytes > PACK_BYTES || record.start != self.packs.end {
            self.publish_gathered().await?;
        }
        (self.packs.last_record, self.packs.end) = (seq, record.state.view.tail);
        let Data::Inline(pieces) = record.data else { return self.publish(record.start, record.data).await };
        let mut start = record.start;
        for Piece { data, boundaries } in pieces {
            let chunk = Chunk { start, data, boundaries };
            start = chunk.end();
            self.joiner.push_or_pass(chunk, &mut |chunk| self.gathered.push(chunk));
        }
        self.gathered_bytes += bytes;
        Ok(())
    }

    async fn publish_gathered(&mut self) -> Result<(), Error> {
        self.joiner.seal(&mut |chunk| self.gathered.push(chunk));
        let Some(start) = self.gathered.first().map(|first| first.start) else { return Ok(()) };
        let pieces = self.gathered.drain(..).map(|Chunk { data, boundaries, .. }| Piece { data, boundaries }).collect();
        self.gathered_bytes = 0;
        self.publish(start, Data::Inline(pieces)).await
    }

    async fn publish(&mut self, start: Position, data: Data) -> Result<(), Error> {
        let (previous, earlier_blob) = (self.previous, self.last_blob);
        let mut pack =
            Record { nonce: self.id.0, previous, earlier_blob, start, data, ..Record::none(self.address.name) };
        (pack.state.view.tail, pack.bookkeeping.packs) = (self.packs.end, Some(self.packs));
        let condition = Some(Condition { after: previous, expires: false });
        let stored =
            self.address.shard.put(&self.address.packs(), condition, pack.encode()?, self.node.deadline()).await?;
        let seq = stored.ok_or(OVERTAKEN)?;
        (self.previous, self.last_blob, self.packs.last) = (seq, pack.last_blob(seq), seq);
        if self.packs.first == 0 {
            self.packs.first = seq;
        }
        self.published = self.packs;
        Ok(())
    }
}
