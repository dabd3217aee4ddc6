//! Request bodies: read within their limits, and decompressed.

use std::io::Read;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use bytes::Bytes;
use bytesize::ByteSize;
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http_body_util::BodyExt;
use tokio::time::{Instant, timeout, timeout_at};

use super::{App, Problem, headers};

/// A body may take this many timeouts in all, and a second more for every KiB that it brings.
const TIMEOUTS_PER_BODY: u32 = 10;
/// How long the rest of a refused body is taken in.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Coding {
    Gzip,
    Deflate,
}

/// The whole body. Nothing is kept of one that breaks off.
pub async fn read(app: &App, headers: &HeaderMap, body: &mut Body) -> Result<Bytes, Problem> {
    let (limit, pause) = (app.settings.max_append, app.settings.body_timeout);
    let coding = coding(headers)?;
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large(limit));
    }
    let started = Instant::now();
    let (mut only_piece, mut joined) = (Bytes::new(), Vec::new());
    while !body.is_end_stream() {
        let received = only_piece.len() + joined.len();
        let pause_ends = if received == 0 { started } else { Instant::now() } + pause;
        let patience_ends = started + TIMEOUTS_PER_BODY * pause + Duration::from_secs(received as u64 >> 10);
        let Some(frame) = timeout_at(pause_ends.min(patience_ends), body.frame()).await.map_err(|_| too_slow())? else {
            break;
        };
        let Ok(piece) = frame.map_err(broken)?.into_data() else { continue };
        if received + piece.len() > limit {
            return Err(too_large(limit));
        }
        if received == 0 {
            only_piece = piece;
        } else {
            joined.extend_from_slice(&std::mem::take(&mut only_piece));
            joined.extend_from_slice(&piece);
        }
    }
    let sent = if joined.is_empty() { only_piece } else { joined.into() };
    match coding.filter(|_| !sent.is_empty()) {
        Some(coding) => {
            let decompressed = tokio::task::spawn_blocking(move || decompress(coding, &sent, limit));
            decompressed.await.map_err(|_| crate::store::Error::Stopping)?
        }
        None => Ok(sent),
    }
}

/// Closing a socket with unread data resets it, and the client may then lose the answer that says why.
pub fn discard(headers: &HeaderMap, mut body: Body) {
    let awaits_permission = headers.contains_key(header::EXPECT) && body.size_hint().exact().is_some();
    if !body.is_end_stream() && !awaits_permission {
        tokio::spawn(timeout(LINGER, async move { while let Some(Ok(_)) = body.frame().await {} }));
    }
}

fn coding(headers: &HeaderMap) -> Result<Option<Coding>, Problem> {
    let is = |coding: &str, name: &str| coding.eq_ignore_ascii_case(name);
    // hyper undoes `chunked` alone, and would pass a body in any other transfer coding on as it is.
    let in_transfer = headers::list(headers, &header::TRANSFER_ENCODING).filter(|coding| !is(coding, "chunked"));
    let mut codings =
        headers::list(headers, &header::CONTENT_ENCODING).chain(in_transfer).filter(|coding| !is(coding, "identity"));
    match (codings.next(), codings.next()) {
        (None, _) => Ok(None),
        (Some(coding), None) if is(coding, "gzip") || is(coding, "x-gzip") => Ok(Some(Coding::Gzip)),
        (Some(coding), None) if is(coding, "deflate") => Ok(Some(Coding::Deflate)),
        (Some(coding), _) => {
            let message =
                format!("the body's encoding {coding:?} is not supported; send it plain, or in gzip or deflate once");
            let problem = Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "UNSUPPORTED_ENCODING", message);
            Err(problem.with(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip, deflate")))
        }
    }
}

fn decompress(coding: Coding, sent: &[u8], limit: usize) -> Result<Bytes, Problem> {
    let has_zlib_header =
        matches!(sent, [first, second, ..] if first & 0x0F == 8 && u16::from_be_bytes([*first, *second]) % 31 == 0);
    let decoder: Box<dyn Read> = match coding {
        Coding::Gzip => Box::new(MultiGzDecoder::new(sent)),
        Coding::Deflate if has_zlib_header => Box::new(ZlibDecoder::new(sent)),
        // .NET, for one, leaves the header out.
        Coding::Deflate => Box::new(DeflateDecoder::new(sent)),
    };
    let mut plain = Vec::new();
    decoder.take(limit as u64 + 1).read_to_end(&mut plain).map_err(|error| {
        Problem::bad_request(
            "INVALID_BODY",
            format!("the body is not compressed as its Content-Encoding says: {error}"),
        )
    })?;
    if plain.len() > limit { Err(too_large(limit)) } else { Ok(plain.into()) }
}

fn too_large(limit: usize) -> Problem {
    let message =
        format!("the body is larger than the {} of --max-append; send it in several appends", ByteSize(limit as u64));
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "BODY_TOO_LARGE", message)
}

fn too_slow() -> Problem {
    let message = "the body came too slowly for --body-timeout, and nothing was stored; send data in separate appends as it comes";
    Problem::new(StatusCode::REQUEST_TIMEOUT, "BODY_TIMEOUT", message)
}

fn broken(error: axum::Error) -> Problem {
    Problem::bad_request("INVALID_BODY", format!("the body broke off, and nothing was stored: {error}"))
}
