//! Reading a stream's bytes from its packs, or from the records after those.

use std::ops::Range;

use tokio::time::Instant;

use super::address::Address;
use super::cached_head::with_cached_head;
use super::errors::NO_QUORUM;
use super::node::Node;
use super::record::{self, Data, Head, Piece, Record};
use super::reply::Seq;
use crate::protocol::{Name, Position};
use crate::store::cache::Stream;
use crate::store::chunk::{Chunk, Chunker};
use crate::store::error::Error;

const READ_AHEAD_BYTES: u64 = 1 << 20;
const READ_AHEAD_RECORDS: usize = 2000;

/// The messages of one subject that hold a part of a stream: the first with its start, and the last with its end.
pub struct Span {
    pub subject: String,
    low: (Seq, Position),
    high: (Seq, Position),
}

impl Span {
    /// That of the packs if they hold the byte at `position`, and otherwise that of the records.
    pub fn at(address: &Address<'_>, head: &Head, position: Position) -> Self {
        let (own_start, tail) = (head.config().map_or(0, |config| config.own_start()), head.record.state.view.tail);
        let low = match head.record.bookkeeping.packs {
            Some(packs) if position < packs.end => {
                return Self { subject: address.packs(), low: (packs.first, own_start), high: (packs.last, packs.end) };
            }
            _ if position >= head.record.start => (head.seq, head.record.start),
            Some(packs) => (packs.last_record + 1, packs.end),
            None => (head.first(), own_start),
        };
        Self { subject: address.records(), low, high: (head.seq, tail) }
    }
}

impl Node {
    /// The chunks that hold the start of a range. There are none if that is gone.
    pub async fn read(&self, stream: &Stream, range: Range<Position>) -> Result<Vec<Chunk>, Error> {
        let (address, deadline) = (self.address(&stream.name)?, self.deadline());
        let chunks = self.read_as_cached(&address, stream, range.clone(), deadline).await?;
        if !chunks.is_empty() {
            return Ok(chunks);
        }
        // The records may have been packed since this node last looked.
        self.refresh(&address, true, deadline).await?;
        self.read_as_cached(&address, stream, range, deadline).await
    }

    async fn read_as_cached(
        &self,
        address: &Address<'_>,
        stream: &Stream,
        range: Range<Position>,
        deadline: Instant,
    ) -> Result<Vec<Chunk>, Error> {
        let Some((head, hint)) = with_cached_head(stream, |cached| (cached.head.clone(), cached.read_to)) else {
            return Ok(Vec::new());
        };
        let span = Span::at(address, &head, range.start);
        let Some((mut seq, first)) = self.seek(address, &span, range.start, hint, deadline).await? else {
            return Ok(Vec::new());
        };

        let (mut chunks, mut joiner) = (Vec::new(), Chunker::default());
        let wanted = range.start..range.end.min(range.start + READ_AHEAD_BYTES);
        let (mut records, mut end) = (vec![(seq, first)], wanted.start);
        if records[0].1.state.view.tail < wanted.end {
            // Where a replica lags, the next read asks the leader for its first record.
            for stored in address.shard.read_from_a_replica(&span.subject, seq + 1, READ_AHEAD_RECORDS).await {
                records.push((stored.seq, Record::decode(&stored.payload)?));
            }
        }
        let mut start = 0;
        for (next_seq, record) in records {
            if end >= wanted.end || next_seq > span.high.0 || (next_seq != seq && record.previous != seq) {
                break;
            }
            (seq, start) = (next_seq, record.start);
            let (mut position, pieces) = self.pieces(address, record, end..wanted.end, deadline).await?;
            for Piece { data, boundaries } in pieces {
                let chunk = Chunk { start: position, data, boundaries };
                (position, end) = (chunk.end(), chunk.end());
                joiner.push_chunk(&chunk, &mut |chunk| chunks.push(chunk));
            }
        }
        joiner.seal(&mut |chunk| chunks.push(chunk));
        with_cached_head(stream, |cached| cached.read_to = Some((seq, start)));
        Ok(chunks)
    }

    /// The pieces of a record that a range touches, and where they start.
    async fn pieces(
        &self,
        address: &Address<'_>,
        record: Record,
        range: Range<Position>,
        deadline: Instant,
    ) -> Result<(Position, Vec<Piece>), Error> {
        let blob = match record.data {
            Data::Inline(pieces) => return Ok((record.start, pieces)),
            Data::Blob(blob) => blob,
        };
        let starts =
            blob.parts.iter().scan(record.start, |end, (_, len)| Some(std::mem::replace(end, *end + u64::from(*len))));
        let starts: Vec<Position> = starts.collect();
        let wanted = starts.partition_point(|&start| start <= range.start).saturating_sub(1)
            ..starts.partition_point(|&start| start < range.end);
        let start = starts.get(wanted.start).copied().unwrap_or(record.start);
        let parts = self.parts(address, &blob, wanted, deadline).await?.unwrap_or_default();
        Ok((start, parts.iter().map(|part| record::decode(part)).collect::<Result<_, _>>()?))
    }

    /// The record with the byte at `target`. Every third step halves the range, which bounds the steps, and the
    /// two steps in between interpolate.
    pub(super) async fn seek(
        &self,
        address: &Address<'_>,
        span: &Span,
        target: Position,
        hint: Option<(Seq, Position)>,
        deadline: Instant,
    ) -> Result<Option<(Seq, Record)>, Error> {
        let (Span { subject, low, high }, mut step) = (span, 0);
        let hint = hint.filter(|&(seq, start)| (low.0..=high.0).contains(&seq) && (low.1..=target).contains(&start));
        let (mut low, mut high) = (hint.unwrap_or(*low), *high);
        while low.0 <= high.0 && (low.1..high.1).contains(&target) {
            let share = if step % 3 == 2 { 0.5 } else { (target - low.1) as f64 / (high.1 - low.1) as f64 };
            // A read that goes on from the last is at the hint, or just after it.
            let is_sequel = step < 2
                && hint.is_some_and(|(seq, _)| low.0 - seq.min(low.0) == step)
                && target - low.1 <= READ_AHEAD_BYTES * (1 - step);
            let guess = if is_sequel { low.0 } else { low.0 + ((high.0 - low.0) as f64 * share) as u64 };
            let Some(stored) = address.shard.read(subject, guess, 1, deadline).await?.pop() else { break };
            let record = Record::decode(&stored.payload)?;
            if stored.seq > high.0 {
                // What lay between has been purged, and so has all before it.
                break;
            } else if target < record.start {
                high = (record.previous, record.start);
            } else if target >= record.state.view.tail {
                low = (stored.seq + 1, record.state.view.tail);
            } else {
                return Ok(Some((stored.seq, record)));
            }
            step += 1;
        }
        Ok(None)
    }

    /// The server that was asked lags, so trying again will help.
    pub fn missing_byte(name: &Name, position: Position) -> Error {
        tracing::warn!("byte {position} of the stream {name} was not found in JetStream");
        NO_QUORUM
    }
}
