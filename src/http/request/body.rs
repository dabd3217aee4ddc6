//! Request bodies: read within their limits, and decompressed.

use std::fmt::Display;
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use bytesize::ByteSize;
use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use futures_util::{FutureExt, stream};
use http_body_util::BodyExt;
use hyper::body::Frame;
use tokio::time::{Instant, timeout, timeout_at};

use super::digests;
use crate::http::app::{App, Settings};
use crate::http::headers;
use crate::http::live::PendingResponse;
use crate::http::metrics::GaugeGuard;
use crate::http::offload::offload;
use crate::http::response::Problem;
use crate::protocol::Name;
use crate::yielding::yield_now;

/// A body may take this many timeouts in all.
const TIMEOUTS_PER_BODY: u32 = 10;
/// How long the rest of a refused body is taken in.
const LINGER: Duration = Duration::from_secs(2);
const SMALL_BODY_BYTES: usize = 64 << 10;
/// A body is collected in blocks of this size.
const BLOCK_BYTES: usize = 1 << 20;
const DECOMPRESSED_PIECE_BYTES: u64 = 256 << 10;

#[derive(Clone, Copy)]
enum Coding {
    Gzip,
    Deflate,
}

/// A request's body. What has been read of it counts against `--max-in-flight` until this is dropped.
pub struct RequestBody {
    body: Body,
    /// Whether the client sent `Expect: 100-continue`, and has not been asked for the body yet.
    awaits_continue: bool,
    budget: Option<Budget>,
    /// The whole body, once it has been read.
    whole: Option<Bytes>,
    /// Whether `Repr-Digest` is not that of `whole`, which a patch may have.
    has_other_digest: bool,
    pending_response: Option<Arc<PendingResponse>>,
}

impl RequestBody {
    pub fn of(request: Request) -> (Parts, Self) {
        let (head, body) = request.into_parts();
        let body = Self::new(&head, body);
        (head, body)
    }

    pub fn new(head: &Parts, body: Body) -> Self {
        let awaits_continue = head.headers.contains_key(header::EXPECT);
        Self { body, awaits_continue, budget: None, whole: None, has_other_digest: false, pending_response: None }
    }

    pub fn awaits_continue(&self) -> bool {
        self.awaits_continue
    }

    /// The whole body. Nothing is kept of one that breaks off.
    pub async fn read(&mut self, app: &App, headers: &HeaderMap) -> Result<Bytes, Problem> {
        self.read_decoding(app, Some(headers)).await
    }

    /// The same, for a handler that stores the body as it is, so that its digests must all be its own.
    pub async fn read_to_store(&mut self, app: &App, name: &Name, headers: &HeaderMap) -> Result<Bytes, Problem> {
        let body = self.read(app, headers).await?;
        if self.has_other_digest {
            Box::pin(digests::refuse_unless_document(&app.store, name)).await?;
        }
        Ok(body)
    }

    /// The whole body, left compressed if it is, and with no check of its digests.
    pub async fn read_as_sent(&mut self, app: &App) -> Result<Bytes, Problem> {
        self.read_decoding(app, None).await
    }

    async fn read_decoding(&mut self, app: &App, headers: Option<&HeaderMap>) -> Result<Bytes, Problem> {
        let coding = headers.map(coding).transpose()?.flatten();
        if let Some(whole) = &self.whole {
            return Ok(whole.clone());
        }
        let mut budget = Budget::new(app);
        self.check_len(app)?;
        self.awaits_continue = false;
        let mut body = receive(app, &mut self.body, &mut budget).await?;
        let has_digests = |headers: &&HeaderMap| headers.keys().any(|name| name.as_str().ends_with("-digest"));
        let to_check = headers.filter(has_digests).map(|headers| (headers, body.clone()));
        if let Some(coding) = coding.filter(|_| !body.is_empty()) {
            (body, budget) = Box::pin(app.store.cores.run(move || decompress(coding, &body, budget))).await??;
        }
        if let Some((headers, as_sent)) = to_check {
            self.has_other_digest = Box::pin(digests::check(&app.store, headers, [&as_sent, &body])).await?;
        }
        (self.budget, self.whole) = (Some(budget), Some(body.clone()));
        Ok(body)
    }

    /// The body's length, if it was announced.
    pub fn announced_len(&self) -> Option<u64> {
        self.body.size_hint().exact()
    }

    /// Refuses a body that says it is too large, before any of it is asked for.
    pub fn check_len(&self, app: &App) -> Result<(), Problem> {
        Budget::new(app).check_size(self.body.size_hint().lower().try_into().unwrap_or(usize::MAX))
    }

    /// What has arrived after the first `received` bytes, for a handler that keeps a body which breaks off.
    /// It is empty at the body's end.
    pub async fn read_piece(&mut self, app: &App, received: usize) -> Result<Bytes, Problem> {
        const ENOUGH_BYTES: usize = 1 << 20;
        (self.awaits_continue, self.budget) = (false, None);
        let (mut budget, mut piece) = (Budget::new(app), Vec::new());
        while piece.len() < ENOUGH_BYTES {
            let frame = if piece.is_empty() {
                timeout(app.settings.body_timeout, self.body.frame()).await.map_err(|_| paused())?
            } else {
                // The connection has to run before it can pass on what its socket holds.
                yield_now().await;
                match self.body.frame().now_or_never().flatten() {
                    // It is reported once what came before it has been dealt with.
                    Some(Err(error)) => {
                        self.body = Body::from_stream(stream::iter([Err::<Bytes, _>(error)]));
                        None
                    }
                    frame => frame,
                }
            };
            let Some(frame) = frame else { break };
            let Ok(data) = frame.map_err(cut_off)?.into_data() else { continue };
            budget.take(received + piece.len(), data.len())?;
            piece.extend_from_slice(&data);
        }
        self.budget = Some(budget);
        Ok(piece.into())
    }

    /// Call this just before a write. Readers that must not learn of the write before its writer then wait for the
    /// response.
    pub fn track_response(&mut self, app: &App, name: &Name) {
        self.pending_response = app.pending_responses.register(name);
    }

    /// Turns the result of a handler into its response, and disposes of the body.
    pub fn conclude(self, answer: Result<Response, Problem>) -> Response {
        match answer {
            Ok(mut response) => {
                if let Some(pending_response) = self.pending_response {
                    response.extensions_mut().insert(pending_response);
                }
                response
            }
            Err(problem) => {
                self.discard();
                problem.into_response()
            }
        }
    }

    /// Closing a socket with unread data resets it, and the client may then lose the answer that says why.
    pub fn discard(self) {
        let mut body = self.body;
        if !body.is_end_stream() && !self.awaits_continue {
            tokio::spawn(timeout(LINGER, async move { while let Some(Ok(_)) = body.frame().await {} }));
        }
    }
}

/// One body's part of `--max-in-flight`. Bytes count as they arrive, so that announcing a large body costs other
/// requests nothing.
struct Budget {
    in_flight: GaugeGuard,
    max_in_flight: usize,
    max_size: usize,
}

impl Budget {
    fn new(app: &App) -> Self {
        let Settings { max_in_flight, max_append, .. } = app.settings;
        Self { in_flight: GaugeGuard::new(&app.metrics.body_bytes, 0), max_in_flight, max_size: max_append }
    }

    fn check_size(&self, size: usize) -> Result<(), Problem> {
        if size <= self.max_size {
            return Ok(());
        }
        let limit = ByteSize(self.max_size as u64);
        let message = format!("the body is larger than the {limit} of --max-append; send less at a time");
        Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "BODY_TOO_LARGE", message))
    }

    /// Counts `added` more bytes of a body that has `size` so far.
    fn take(&mut self, size: usize, added: usize) -> Result<(), Problem> {
        self.check_size(size + added)?;
        // Small bodies may exceed the limit a little, so that slow, large ones cannot shut out most writers.
        let extra = if size + added <= SMALL_BODY_BYTES { self.max_in_flight / 8 } else { 0 };
        if self.in_flight.grow(added) <= self.max_in_flight + extra {
            return Ok(());
        }
        Err(Problem::unavailable("TOO_MUCH_IN_FLIGHT", "request bodies fill the server's --max-in-flight; try again"))
    }
}

async fn receive(app: &App, body: &mut Body, budget: &mut Budget) -> Result<Bytes, Problem> {
    let mut received = Received::default();
    // Most bodies have arrived whole by now, and need no timer.
    if let Some(Some(frame)) = body.frame().now_or_never() {
        received.add(frame, budget)?;
    }
    if body.is_end_stream() { Ok(received.join()) } else { Box::pin(receive_rest(app, body, budget, received)).await }
}

async fn receive_rest(
    app: &App,
    body: &mut Body,
    budget: &mut Budget,
    mut received: Received,
) -> Result<Bytes, Problem> {
    let (started, pause) = (Instant::now(), app.settings.body_timeout);
    while !body.is_end_stream() {
        let (pause_ends, total_ends) = (Instant::now() + pause, started + TIMEOUTS_PER_BODY * pause);
        let Some(frame) = timeout_at(pause_ends.min(total_ends), body.frame()).await.map_err(|_| too_slow())? else {
            break;
        };
        received.add(frame, budget)?;
    }
    // A body of one block needs no joining, however long it is.
    let copied = if received.full_blocks.is_empty() { 0 } else { received.len };
    Ok(offload(&app.store, copied, || received.join()).await?)
}

/// The part of a body that has arrived.
///
/// One growing buffer would copy all that it holds whenever it doubles, on the network thread. Keeping the pieces as
/// they come would pin a whole buffer of the connection for each, however small it is. So pieces are copied into
/// blocks of a fixed size, which are joined once at the end.
#[derive(Default)]
struct Received {
    /// Most bodies arrive in one piece, which is kept here without a copy.
    only_piece: Bytes,
    full_blocks: Vec<Vec<u8>>,
    last_block: Vec<u8>,
    len: usize,
}

impl Received {
    fn add(&mut self, frame: Result<Frame<Bytes>, axum::Error>, budget: &mut Budget) -> Result<(), Problem> {
        if let Ok(piece) = frame.map_err(broken)?.into_data() {
            budget.take(self.len, piece.len())?;
            self.push(piece);
        }
        Ok(())
    }

    fn push(&mut self, piece: Bytes) {
        let is_first = self.len == 0;
        self.len += piece.len();
        if is_first {
            self.only_piece = piece;
        } else {
            let first = std::mem::take(&mut self.only_piece);
            self.copy_in(&first);
            self.copy_in(&piece);
        }
    }

    fn copy_in(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if self.last_block.len() == BLOCK_BYTES {
                self.full_blocks.push(std::mem::replace(&mut self.last_block, Vec::with_capacity(BLOCK_BYTES)));
            }
            let (fits, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - self.last_block.len()));
            self.last_block.extend_from_slice(fits);
            bytes = rest;
        }
    }

    fn join(self) -> Bytes {
        if self.full_blocks.is_empty() {
            return if self.last_block.is_empty() { self.only_piece } else { self.last_block.into() };
        }
        let mut whole = Vec::with_capacity(self.len);
        // Each block is freed once it is copied, so that the body is never held twice.
        self.full_blocks.into_iter().chain([self.last_block]).for_each(|block| whole.extend_from_slice(&block));
        whole.into()
    }
}

fn coding(headers: &HeaderMap) -> Result<Option<Coding>, Problem> {
    let is = |coding: &str, name: &str| coding.eq_ignore_ascii_case(name);
    let mut codings = headers::codings(headers);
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

fn decompress(coding: Coding, sent: &[u8], mut budget: Budget) -> Result<(Bytes, Budget), Problem> {
    let has_zlib_header =
        matches!(sent, [first, second, ..] if first & 0x0F == 8 && u16::from_be_bytes([*first, *second]) % 31 == 0);
    let (mut rest, mut plain) = (sent, Vec::new());
    let mut decoder: Box<dyn Read> = match coding {
        Coding::Gzip => Box::new(MultiGzDecoder::new(&mut rest)),
        Coding::Deflate if has_zlib_header => Box::new(ZlibDecoder::new(&mut rest)),
        // .NET, for one, leaves the header out.
        Coding::Deflate => Box::new(DeflateDecoder::new(&mut rest)),
    };
    let malformed = |cause: &dyn Display| {
        Problem::bad_request(
            "INVALID_BODY",
            format!("the body is not compressed as its Content-Encoding says: {cause}"),
        )
    };
    while let added @ 1.. =
        (&mut decoder).take(DECOMPRESSED_PIECE_BYTES).read_to_end(&mut plain).map_err(|error| malformed(&error))?
    {
        budget.take(plain.len() - added, added)?;
    }
    drop(decoder);
    if rest.is_empty() { Ok((plain.into(), budget)) } else { Err(malformed(&"more bytes follow its end")) }
}

fn too_slow() -> Problem {
    let message = "the body came too slowly for --body-timeout, and nothing was stored; \
        send data in separate appends as it comes";
    Problem::new(StatusCode::REQUEST_TIMEOUT, "BODY_TIMEOUT", message)
}

fn paused() -> Problem {
    let message = "the body paused for longer than --body-timeout; what came before is stored, so resume from there";
    Problem::new(StatusCode::REQUEST_TIMEOUT, "BODY_TIMEOUT", message)
}

fn cut_off(error: axum::Error) -> Problem {
    Problem::bad_request("INVALID_BODY", format!("the body broke off, and what came before is stored: {error}"))
}

fn broken(error: axum::Error) -> Problem {
    Problem::bad_request("INVALID_BODY", format!("the body broke off, and nothing was stored: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_is_joined_whole_and_never_grows_a_block_past_its_size() {
        let bytes = Bytes::from_iter((0..6 * BLOCK_BYTES).map(|index| (index % 251) as u8));
        for seed in 0..100 {
            let (mut rng, mut received) = (fastrand::Rng::with_seed(seed), Received::default());
            for _ in 0..rng.u8(..6) {
                let len = rng.choice([0, 1, 5000, BLOCK_BYTES - 1, BLOCK_BYTES, BLOCK_BYTES + 1]).unwrap();
                received.push(bytes.slice(received.len..received.len + len));
                assert!(received.last_block.len() <= BLOCK_BYTES, "seed {seed}");
            }
            let sent = bytes.slice(..received.len);
            assert!(received.join() == sent, "seed {seed}");
        }
    }
}
