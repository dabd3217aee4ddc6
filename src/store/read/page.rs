//! Reading a page: a range of a stream that a response promises before it is sent.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use super::reader::Reader;
use crate::protocol::{Position, Retention};
use crate::store::cache::ChunkPin;
use crate::store::error::Error;

pub struct PageReader {
    reader: Reader,
    /// The first pieces of what is left of the page. Each gives up its pin when it is taken.
    pinned: VecDeque<(Bytes, ChunkPin)>,
    /// What follows those. It is empty unless the budget for pins ran out.
    unpinned: Range<Position>,
}

impl Reader {
    /// Makes sure that a range can be read to its end, while the response can still say that it cannot. The range's
    /// chunks are pinned against trims and deletion, as far as the budget allows. The rest is checked for damage.
    pub async fn into_page(mut self, mut range: Range<Position>) -> Result<PageReader, Error> {
        let has_retention = self.config().retention != Retention::default();
        let mut pinned = VecDeque::new();
        while !range.is_empty() {
            let Range { start, end } = range;
            let (piece, whole_chunk) = self
                .visit(start..end, |chunk, held_to, _| {
                    (chunk.bytes(start, end.min(held_to)), chunk.sealed_data().cloned())
                })
                .await?;
            let buffer = whole_chunk.unwrap_or_else(|| piece.clone());
            let Some(pin) = self.backend.context().pinned.pin(buffer, has_retention) else { break };
            range.start += piece.len() as u64;
            pinned.push_back((piece, pin));
        }
        if range.is_empty() {
            self.forget_read_ahead();
        } else if self.backend.detects_damage() {
            self.check_for_damage(range.clone()).await?;
        }
        Ok(PageReader { reader: self, pinned, unpinned: range })
    }

    async fn check_for_damage(&mut self, mut range: Range<Position>) -> Result<(), Error> {
        // The chunks at the start of the range have just been read, and will be needed first.
        let first_chunks = self.ahead.clone();
        while !range.is_empty() {
            range.start = self.visit(range.clone(), |_, held_to, _| held_to).await?;
        }
        self.ahead = first_chunks;
        Ok(())
    }
}

impl PageReader {
    /// The next bytes of the page, at most a chunk, or `None` at its end.
    pub async fn next_piece(&mut self) -> Result<Option<Bytes>, Error> {
        if let Some((piece, _)) = self.pinned.pop_front() {
            return Ok(Some(piece));
        }
        if self.unpinned.is_empty() {
            return Ok(None);
        }
        let piece = self.reader.read_some(self.unpinned.clone()).await?;
        self.unpinned.start += piece.len() as u64;
        Ok(Some(piece))
    }
}
