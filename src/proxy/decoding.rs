//! Undoing an upstream's compression as its body arrives.

use async_compression::tokio::bufread::{BrotliDecoder, GzipDecoder, ZlibDecoder, ZstdDecoder};
use axum::http::{HeaderMap, HeaderValue, header};
use futures_util::StreamExt;
use tokio_util::io::{ReaderStream, StreamReader};

use crate::http::headers;
use crate::outbound::{self, Chunks};

const CODINGS: [&str; 6] = ["identity", "gzip", "x-gzip", "deflate", "br", "zstd"];
const PIECE_BYTES: usize = 16 << 10;

/// What a client accepts, less what could not be undone here. None if there is nothing to take out.
pub fn narrowed_accept_encoding(sent: &HeaderMap) -> Option<HeaderValue> {
    let is_known = |member: &&str| {
        CODINGS
            .iter()
            .any(|known| member.split(';').next().is_some_and(|coding| coding.trim().eq_ignore_ascii_case(known)))
    };
    let (known, unknown): (Vec<&str>, Vec<&str>) = headers::list(sent, &header::ACCEPT_ENCODING).partition(is_known);
    (!unknown.is_empty()).then(|| headers::value(if known.is_empty() { "identity".into() } else { known.join(", ") }))
}

/// The plain body, unless it is in an unknown coding, or in several.
pub fn plain(response: reqwest::Response) -> Option<Chunks> {
    let is_empty = response.content_length() == Some(0);
    let codings =
        headers::codings(response.headers()).filter(|_| !is_empty).collect::<Vec<_>>().join(",").to_ascii_lowercase();
    let sent = outbound::chunks(response);
    // With several members allowed, bytes after the first are decoded too, or are an error. They are never dropped.
    macro_rules! through {
        ($decoder:ident) => {{
            let mut decoder = $decoder::new(StreamReader::new(sent));
            decoder.multiple_members(true);
            // A small input can expand to hundreds of megabytes without ever waiting for the network.
            let yielding = async |piece| {
                tokio::task::yield_now().await;
                piece
            };
            Some(ReaderStream::with_capacity(decoder, PIECE_BYTES).then(yielding).boxed())
        }};
    }
    match codings.as_str() {
        "" => Some(sent),
        "gzip" | "x-gzip" => through!(GzipDecoder),
        "deflate" => through!(ZlibDecoder),
        "br" => through!(BrotliDecoder),
        "zstd" => through!(ZstdDecoder),
        _ => None,
    }
}
