//! Undoing an upstream's compression as its body arrives.
//!
//! Each coding has a [`Decoder`], and a body with several passes through one for each. `inflate` has those for gzip and
//! deflate, `brotli` and `zstandard` the other two. They call the compression libraries directly, because the usual
//! stream adapters drop what they have decoded when an error follows it.
//!
//! # Invariants
//!
//! - Every byte that could be decoded is passed on before any error is.
//! - What browsers accept is accepted, but a body that is known to be cut or damaged ends in an error.
//! - A decoder makes a bounded amount of output and then yields, since a small input can expand to gigabytes.

mod brotli;
mod decoder;
mod inflate;
mod zstandard;

use std::io;

use axum::http::{HeaderMap, HeaderValue, header};
use bytes::{Buf, Bytes};
use futures_util::{StreamExt, TryStreamExt, stream};

use self::brotli::Brotli;
use self::decoder::Decoder;
use self::inflate::Inflate;
use self::zstandard::Zstandard;
use crate::http::headers;
use crate::outbound::Chunks;
use crate::yielding::yield_now;

/// Each coding takes memory, so Node's `fetch` has this limit too.
const MAX_CODINGS: usize = 5;

#[derive(Clone, Copy)]
enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstandard,
}

impl Coding {
    fn named(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().as_str() {
            "gzip" | "x-gzip" => Some(Self::Gzip),
            "deflate" => Some(Self::Deflate),
            "br" => Some(Self::Brotli),
            "zstd" => Some(Self::Zstandard),
            _ => None,
        }
    }

    fn decoder(self) -> io::Result<Box<dyn Decoder>> {
        Ok(match self {
            Self::Gzip => Box::new(Inflate::gzip()),
            Self::Deflate => Box::new(Inflate::deflate()),
            Self::Brotli => Box::new(Brotli::new()),
            Self::Zstandard => Box::new(Zstandard::new()?),
        })
    }
}

/// What a client accepts, less what could not be undone here. None if there is nothing to take out.
pub fn narrowed_accept_encoding(sent: &HeaderMap) -> Option<HeaderValue> {
    let is_known = |member: &&str| {
        let name = member.split(';').next().unwrap_or_default().trim();
        name.eq_ignore_ascii_case("identity") || Coding::named(name).is_some()
    };
    let (known, unknown): (Vec<&str>, Vec<&str>) = headers::list(sent, &header::ACCEPT_ENCODING).partition(is_known);
    (!unknown.is_empty()).then(|| headers::value(if known.is_empty() { "identity".into() } else { known.join(", ") }))
}

/// Returns the plain body, and removes `Content-Encoding` from the headers if that has been undone. If it names anything
/// unknown, such as `none` or `utf-8`, the body and the header stay as they are, as in browsers.
pub fn decode(received: &mut HeaderMap, mut body: Chunks, is_framed: bool) -> io::Result<Chunks> {
    let Some(codings) = headers::codings(received).map(Coding::named).collect::<Option<Vec<_>>>() else {
        return Ok(body);
    };
    if codings.len() > MAX_CODINGS {
        return Err(io::Error::other(format!("it has more than {MAX_CODINGS} codings")));
    }
    received.remove(header::CONTENT_ENCODING);
    for coding in codings.into_iter().rev() {
        let decoder = coding.decoder()?;
        let layer = Layer { body, decoder, input: Bytes::new(), has_input: false, failure: None, is_framed };
        body = stream::try_unfold(layer, async |mut layer| Ok(layer.next().await?.map(|piece| (piece, layer)))).boxed();
    }
    Ok(body)
}

/// A body on its way through one decoder.
struct Layer {
    body: Chunks,
    decoder: Box<dyn Decoder>,
    /// What has arrived and is not decoded yet.
    input: Bytes,
    /// Whether anything has arrived. An empty body is whole, whatever its coding.
    has_input: bool,
    /// An error that is held back until the output before it has been passed on.
    failure: Option<io::Error>,
    is_framed: bool,
}

impl Layer {
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        loop {
            self.failure.take().map_or(Ok(()), Err)?;
            if self.has_input {
                tokio::task::coop::consume_budget().await;
                let (mut rest, mut output) = (&self.input[..], Vec::new());
                self.failure = self.decoder.decode(&mut rest, &mut output).err();
                let consumed = self.input.len() - rest.len();
                self.input.advance(consumed);
                if !output.is_empty() {
                    yield_now().await;
                    return Ok(Some(output.into()));
                }
                if consumed > 0 || self.failure.is_some() {
                    continue;
                }
            }
            let Some(chunk) = self.body.try_next().await? else {
                let is_whole = !self.has_input || self.decoder.may_end(&self.input, self.is_framed);
                return if is_whole { Ok(None) } else { Err(io::Error::other("its compressed data is cut short")) };
            };
            self.has_input |= !chunk.is_empty();
            self.input = if self.input.is_empty() { chunk } else { [&self.input[..], &chunk].concat().into() };
        }
    }
}
