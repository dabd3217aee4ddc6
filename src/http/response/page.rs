//! Pages: ranges of a stream as the bodies of responses.

use std::ops::Range;

use axum::body::Body;
use axum::http::HeaderValue;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};

use super::large_reads::{LargeReadPermit, LargeReads, SMALL_BYTES, YIELD_BYTES};
use super::problem::Problem;
use crate::protocol::{ContentType, Position, json};
use crate::store::{Error, PinnedBytes, Reader};

/// A stream may hold HTML or SVG. Opened in a browser, it then runs no script, loads nothing and has no origin.
pub const SANDBOX: HeaderValue = HeaderValue::from_static("default-src 'none'; sandbox");

/// A range of a stream as a response shows it. The messages of a JSON stream are framed as an array.
pub struct Page {
    reader: Reader,
    range: Range<Position>,
    pinned: PinnedBytes,
}

impl Page {
    pub fn new(reader: Reader, range: Range<Position>) -> Self {
        Self { reader, range, pinned: PinnedBytes::default() }
    }

    /// `pinned` must start where the page does.
    pub fn with_pinned(self, pinned: PinnedBytes) -> Self {
        Self { pinned, ..self }
    }

    pub fn content_type(&self) -> &ContentType {
        &self.reader.config().content_type
    }

    pub fn len(&self) -> u64 {
        let (stored, brackets) = self.parts();
        stored.end - stored.start + brackets.iter().map(|bracket| bracket.len() as u64).sum::<u64>()
    }

    /// The stored bytes that are sent, and what goes before and after them.
    fn parts(&self) -> (Range<Position>, [&'static [u8]; 2]) {
        let range = self.range.clone();
        if self.content_type().is_json() { (json::array_contents(range), json::BRACKETS) } else { (range, [b"", b""]) }
    }

    /// Fails here if any of the page is damaged, while there is still a status to say so. A small page is
    /// gathered at once, and a large one is read as the socket takes it.
    pub async fn into_body(mut self, large_reads: &LargeReads) -> Result<Body, Problem> {
        if self.len() <= SMALL_BYTES {
            return Ok(read_whole(&mut self.reader, self.range).await?.into());
        }
        Ok(Body::from_stream(self.into_pieces(large_reads.acquire().await?).await?))
    }

    pub async fn into_pieces(self, permit: LargeReadPermit) -> Result<impl Stream<Item = Result<Bytes, Error>>, Error> {
        let (stored, brackets) = self.parts();
        let page = self.reader.into_page(stored, self.pinned).await?;
        let pieces = stream::try_unfold((page, permit, YIELD_BYTES), async |(mut page, permit, mut since_yield)| {
            if since_yield >= YIELD_BYTES {
                permit.yield_now().await;
                since_yield = 0;
            }
            Ok(page.next_piece().await?.map(|piece| {
                since_yield += piece.len() as u64;
                (piece, (page, permit, since_yield))
            }))
        });
        let [open, close] = brackets.map(|bracket| stream::iter((!bracket.is_empty()).then_some(Ok(bracket.into()))));
        Ok(open.chain(pieces.inspect_err(log_read_failure)).chain(close))
    }
}

/// The whole of a page, in one piece.
pub async fn read_whole(reader: &mut Reader, range: Range<Position>) -> Result<Bytes, Error> {
    let stored = reader.read_all(range).await?;
    Ok(frame(&reader.config().content_type, stored))
}

/// Stored bytes as a response shows them: JSON messages as an array, and anything else as it is.
pub fn frame(content_type: &ContentType, stored: Bytes) -> Bytes {
    if content_type.is_json() { json::to_array(&stored).into() } else { stored }
}

/// Once a response has begun, an error can only end it.
pub fn log_read_failure(error: &Error) {
    if matches!(error, Error::Damaged(_) | Error::Failed(_)) {
        tracing::error!("a read broke off: {error}");
    }
}
