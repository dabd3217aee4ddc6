//! Reading a page: a range of a stream that a response promises before it is sent.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use super::reader::Reader;
use crate::protocol::{Config, Position};
use crate::store::cache::{ChunkPin, PinNeed, Reuse};
use crate::store::chunk::ChunkView;
use crate::store::disk::FileRange;
use crate::store::error::Error;

/// A part of a page.
pub enum Piece {
    Memory(Bytes),
    File(FileRange),
}

impl Piece {
    pub fn len(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::File(range) => range.len(),
        }
    }

    fn truncate(&mut self, len: u64) {
        match self {
            Self::Memory(bytes) => bytes.truncate(len as usize),
            Self::File(range) => range.truncate(len),
        }
    }
}

/// The first bytes of a page, which no trim or deletion can take away any more.
#[derive(Default)]
pub struct PinnedBytes {
    /// A piece in a file needs no pin, since it holds the file open.
    pieces: VecDeque<(Piece, Option<ChunkPin>)>,
    len: u64,
}

pub struct PageReader {
    reader: Reader,
    unread: Range<Position>,
    /// The start of what is unread, and usually all of it. Each piece gives up its pin when it is read.
    pinned: PinnedBytes,
}

impl Reader {
    /// From now on, pages come with parts of files where that is possible. This is for a socket that can send those.
    pub fn leave_bytes_in_files(&mut self) {
        self.reuse = Reuse::FromFile;
    }

    /// Retention can drop a page's bytes at any moment, so the page of such a stream must not promise more than is
    /// pinned. This returns the page's end, which is earlier than that of `range` if the budget for pins is short.
    /// A page of `held_whole` bytes or less needs no pins, since its caller reads it before answering.
    pub async fn pin_against_retention(
        &mut self,
        range: Range<Position>,
        held_whole: u64,
    ) -> Result<(Position, PinnedBytes), Error> {
        let mut pinned = PinnedBytes::default();
        if !self.has_retention() || range.end - range.start <= held_whole {
            return Ok((range.end, pinned));
        }
        Box::pin(self.pin(range.clone(), PinNeed::High, &mut pinned)).await?;
        let end = self.page_end(range.clone(), pinned.len.max(held_whole)).await?;
        if end - range.start > held_whole {
            Box::pin(self.pin(range.start..end, PinNeed::Essential, &mut pinned)).await?;
        }
        Ok((end, pinned))
    }

    /// Makes sure that a range can be read to its end, while the response can still say that it cannot. `pinned` is
    /// what has been pinned of it already. The rest is pinned as far as the budget allows, or else checked for damage.
    pub async fn into_page(mut self, range: Range<Position>, mut pinned: PinnedBytes) -> Result<PageReader, Error> {
        let need = if self.has_retention() { PinNeed::High } else { PinNeed::Low };
        self.pin(range.clone(), need, &mut pinned).await?;
        let unpinned = range.start + pinned.len..range.end;
        if unpinned.is_empty() {
            self.forget_read_ahead();
        } else if self.backend.detects_damage() {
            self.check_for_damage(unpinned).await?;
        }
        Ok(PageReader { reader: self, unread: range, pinned })
    }

    fn has_retention(&self) -> bool {
        self.lifetime().has_retention()
    }

    /// Extends `pinned`, which is the start of `range`, until the range or the budget ends.
    async fn pin(&mut self, range: Range<Position>, need: PinNeed, pinned: &mut PinnedBytes) -> Result<(), Error> {
        while range.start + pinned.len < range.end {
            let (start, end) = (range.start + pinned.len, range.end);
            if let Some(in_file) = self.file_range(start..end, pinned) {
                pinned.len += in_file.len();
                pinned.pieces.push_back((Piece::File(in_file), None));
                continue;
            }
            let take =
                |chunk: ChunkView, held_to, _| (chunk.bytes(start, end.min(held_to)), chunk.sealed_data().cloned());
            let (piece, whole_chunk) = self.visit(start..end, take).await?;
            let buffer = whole_chunk.unwrap_or_else(|| piece.clone());
            let Some(pin) = self.backend.context().pinned.pin(buffer, need) else { break };
            pinned.len += piece.len() as u64;
            pinned.pieces.push_back((Piece::Memory(piece), Some(pin)));
        }
        Ok(())
    }

    /// The start of `range`, which follows `pinned`, as a part of a file.
    fn file_range(&self, range: Range<Position>, pinned: &PinnedBytes) -> Option<FileRange> {
        if self.reuse != Reuse::FromFile {
            return None;
        }
        let (writer, ended_by) = self.stream.writer_of(range.start);
        let previous = match pinned.pieces.back() {
            Some((Piece::File(previous), _)) => Some(previous),
            _ => None,
        };
        let end = range.end.min(ended_by.map_or(Position::MAX, Config::own_start));
        self.backend.file_range(writer, range.start..end, previous)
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
    pub async fn next_piece(&mut self) -> Result<Option<Piece>, Error> {
        if self.unread.is_empty() {
            return Ok(None);
        }
        let mut piece = match self.pinned.pieces.pop_front() {
            Some((piece, _pin)) => piece,
            None => Piece::Memory(self.reader.read_some(self.unread.clone()).await?),
        };
        // More may have been pinned than the page has.
        piece.truncate(self.unread.end - self.unread.start);
        self.unread.start += piece.len();
        Ok(Some(piece))
    }

    /// The bytes of a piece that is in a file.
    pub async fn read(&self, range: FileRange) -> Result<Bytes, Error> {
        self.reader.backend.read_file_range(range).await
    }
}
