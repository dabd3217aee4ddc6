//! Pages: ranges of a stream as the bodies of responses.

use std::ops::Range;

use axum::body::Body;
use axum::http::HeaderValue;
use bytes::Bytes;
use futures_util::{Stream, stream};

use super::large_reads::{LargeReadPermit, LargeReads, SMALL_BYTES, YIELD_BYTES};
use super::problem::Problem;
use crate::protocol::{ContentType, Position, json};
use crate::store::{Error, FileRange, PageReader, Piece, PinnedBytes, Reader};

/// Sending this many bytes from a file takes about as long as sending one from memory.
const FILE_BYTES_PER_COPIED_BYTE: u64 = 2;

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
        // The box keeps the future of a small read small.
        Box::pin(async { Ok(Body::from_stream(self.into_pieces(large_reads.acquire().await?).await?)) }).await
    }

    /// A large page as a stream of its bytes.
    pub async fn into_pieces(self, permit: LargeReadPermit) -> Result<impl Stream<Item = Result<Bytes, Error>>, Error> {
        Ok(stream::try_unfold(self.open(permit).await?, async |mut pieces| {
            Ok(match pieces.next().await? {
                Some(Piece::Memory(bytes)) => Some((bytes, pieces)),
                Some(Piece::File(range)) => Some((pieces.read(range).await?, pieces)),
                None => None,
            })
        }))
    }

    /// A large page, of which parts may still be in files.
    pub async fn open(self, permit: LargeReadPermit) -> Result<PagePieces, Error> {
        let (stored, [opening, closing]) = self.parts();
        let page = self.reader.into_page(stored, self.pinned).await?;
        Ok(PagePieces { opening, page, closing, permit, since_yield: YIELD_BYTES })
    }
}

/// A large page that is being sent.
pub struct PagePieces {
    opening: &'static [u8],
    page: PageReader,
    closing: &'static [u8],
    permit: LargeReadPermit,
    since_yield: u64,
}

impl PagePieces {
    pub async fn next(&mut self) -> Result<Option<Piece>, Error> {
        let take = |bracket: &mut &'static [u8]| {
            (!bracket.is_empty()).then(|| Piece::Memory(Bytes::from_static(std::mem::take(bracket))))
        };
        if let Some(opening) = take(&mut self.opening) {
            return Ok(Some(opening));
        }
        if self.since_yield >= YIELD_BYTES {
            self.permit.yield_now().await;
            self.since_yield = 0;
        }
        let piece = self.page.next_piece().await.inspect_err(log_read_failure)?;
        self.since_yield += match &piece {
            Some(Piece::File(range)) => range.len() / FILE_BYTES_PER_COPIED_BYTE,
            piece => piece.as_ref().map_or(0, Piece::len),
        };
        Ok(piece.or_else(|| take(&mut self.closing)))
    }

    /// The bytes of a piece that cannot be sent from its file after all.
    pub async fn read(&mut self, range: FileRange) -> Result<Bytes, Error> {
        self.page.read(range).await.inspect_err(log_read_failure)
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
