//! What a follower has yet to hand to its socket.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};

use super::appends::Append;
use super::shared::LiveReads;
use crate::http::response::{LargeReadPermit, Page, Problem, SMALL_BYTES, YIELD_BYTES, frame, read_whole};
use crate::protocol::Position;
use crate::store::{Error, Reader};
use crate::yielding::yield_now;

type Pieces = BoxStream<'static, Result<Bytes, Error>>;

/// A body whose length is known.
pub enum Content {
    Held(Bytes),
    /// Read as the socket takes it.
    Streamed(u64, Pieces),
}

impl Content {
    pub fn len(&self) -> u64 {
        match self {
            Self::Held(bytes) => bytes.len() as u64,
            Self::Streamed(len, _) => *len,
        }
    }

    /// Large content comes in slices with a yield between them, since a caller may search or encode each one.
    pub fn into_pieces(self) -> Pieces {
        match self {
            Self::Held(bytes) if bytes.len() as u64 <= YIELD_BYTES => stream::iter([Ok(bytes)]).boxed(),
            Self::Held(bytes) => Box::pin(stream::unfold(bytes, async |mut rest| {
                if rest.is_empty() {
                    return None;
                }
                yield_now().await;
                Some((Ok(rest.split_to(rest.len().min(YIELD_BYTES as usize))), rest))
            })),
            Self::Streamed(_, pieces) => pieces,
        }
    }
}

pub struct Outbox {
    pub live: Arc<LiveReads>,
    pub reader: Reader,
    /// These go before the buffer.
    queue: VecDeque<Pieces>,
    buffer: Vec<u8>,
    /// Held until something large has been taken.
    permit: Option<LargeReadPermit>,
}

impl Outbox {
    pub fn new(live: &Arc<LiveReads>, reader: Reader) -> Self {
        Self { live: live.clone(), reader, queue: VecDeque::new(), buffer: Vec::new(), permit: None }
    }

    /// A range of the stream as a page shows it.
    pub async fn page(&mut self, range: Range<Position>) -> Result<Content, Problem> {
        if range.end - range.start <= SMALL_BYTES {
            return Ok(Content::Held(read_whole(&mut self.reader, range).await?));
        }
        let page = Page::new(self.reader.another(), range);
        Ok(Content::Streamed(page.len(), page.into_pieces(self.live.large_reads.acquire().await?).await?.boxed()))
    }

    pub async fn content_of(&mut self, append: &Append) -> Result<Content, Problem> {
        match &append.stored {
            Some(stored) => Ok(Content::Held(frame(&self.reader.config().content_type, stored.clone()))),
            None => self.page(append.range.clone()).await,
        }
    }

    /// Call this before loading `len` bytes that are not a page, so that they count as a large read.
    pub async fn acquire_permit(&mut self, len: u64) -> Result<(), Problem> {
        if len > SMALL_BYTES && self.permit.is_none() {
            self.permit = Some(self.live.large_reads.acquire().await?);
        }
        Ok(())
    }

    pub fn write(&mut self, parts: &[&[u8]]) {
        // Most writes are followed by a few more of no great size.
        self.buffer.reserve(parts.iter().map(|part| part.len()).sum::<usize>().max(512));
        parts.iter().for_each(|part| self.buffer.extend_from_slice(part));
    }

    pub fn add(&mut self, content: Content) {
        match content {
            Content::Held(bytes) if bytes.len() as u64 <= SMALL_BYTES => self.write(&[&bytes]),
            large => self.add_pieces(large.into_pieces()),
        }
    }

    pub fn add_pieces(&mut self, pieces: Pieces) {
        let before = Content::Held(std::mem::take(&mut self.buffer).into());
        self.queue.extend((before.len() > 0).then(|| before.into_pieces()).into_iter().chain([pieces]));
    }

    pub(super) fn is_full(&self) -> bool {
        !self.queue.is_empty() || self.buffer.len() as u64 >= SMALL_BYTES
    }

    pub(super) async fn take(&mut self) -> Option<Result<Bytes, Error>> {
        while let Some(pieces) = self.queue.front_mut() {
            match pieces.next().await {
                None => drop(self.queue.pop_front()),
                piece => return piece,
            }
        }
        self.permit = None;
        (!self.buffer.is_empty()).then(|| Ok(std::mem::take(&mut self.buffer).into()))
    }
}
