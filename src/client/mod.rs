//! A client of the Durable Streams protocol, which the commands such as `append` and `read` use.
//!
//! It assumes nothing beyond the specification, so it works with other servers too. [`Client`] sends one request, and
//! retries it with growing pauses while the server is unreachable or says to try again. Every error becomes a
//! [`Failure`], which has a message for the user and the command's exit code.
//!
//! To append, a `source` opens a file, a pipe or a text, and `input` splits that into pieces of bytes or JSON messages.
//! `encoding` notices text that is not UTF-8. `sender` gathers those into requests, and `producer` sends them.
//! To read, `printer` writes each page to the output while it is still arriving.
//!
//! # Invariants
//!
//! - Every request must be safe to repeat. Appends are, because `producer` gives each an id, an epoch and a sequence
//!   number, by which the server recognises a duplicate.
//! - When a page breaks off and is fetched again, the part that was already printed is not printed twice.

mod encoding;
mod failure;
mod input;
mod printer;
mod producer;
mod sender;
mod source;

use std::cell::Cell;
use std::time::Duration;

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{Method, RequestBuilder, StatusCode, Url, redirect};
use tokio::time::{Instant, sleep};

pub use self::encoding::{TextCheck, type_by_extension};
pub use self::failure::{Cause, Failure, printable, warn};
pub use self::printer::Printer;
pub use self::producer::Producer;
pub use self::sender::{Format, Sender};
pub use self::source::{Looks, Source};
use crate::outbound::with_certificate_advice;

const USUAL_ROOT: &str = "/v1/stream";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Well over the usual long-poll.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(100);
/// A server that has never answered is more likely a wrong URL than one that is restarting.
const FIRST_CONTACT_PATIENCE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(1);
const MAX_BODY_BYTES: usize = 16 << 20;
const MAX_PAGE_BYTES: usize = 1 << 30;

/// Where a server's streams are.
#[derive(Clone)]
pub struct Root(Url);

impl std::str::FromStr for Root {
    type Err = &'static str;

    /// Without any path, not even a slash, it is the usual root.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let has_path = text.split_once("://").is_some_and(|(_, rest)| rest.contains('/'));
        let url = Url::parse(&format!("{text}{}", if has_path { "" } else { USUAL_ROOT })).ok();
        let is_plain = |url: &Url| matches!(url.scheme(), "http" | "https") && url.query().or(url.fragment()).is_none();
        url.filter(is_plain)
            .map(Self)
            .ok_or("write a URL such as http://localhost:4437 or https://example.com/v1/stream")
    }
}

impl Root {
    /// Returns the root with a final slash.
    pub fn folder(&self) -> Url {
        let mut folder = self.0.clone();
        folder.set_path(&format!("{}/", self.0.path().trim_end_matches('/')));
        folder
    }

    /// `stream` is a name below the root, or else a path or a URL as it is sent.
    pub fn locate(&self, stream: &str) -> Result<Url, Failure> {
        if !["/", "http://", "https://"].iter().any(|start| stream.starts_with(start)) {
            return self.locate_name(stream);
        }
        self.0.join(stream).map_err(|error| Failure::new(Cause::Usage, format!("{stream:?} is no URL: {error}")))
    }

    pub fn locate_name(&self, name: &str) -> Result<Url, Failure> {
        // A URL would lose such segments, and so name another stream.
        if name.split('/').any(|segment| matches!(segment, "" | "." | "..")) {
            return Err(Failure::new(Cause::Usage, format!("{name:?} has an empty, . or .. segment")));
        }
        let located = self.folder().join(&utf8_percent_encode(name, ESCAPED).to_string());
        located.map_err(|error| Failure::new(Cause::Usage, format!("{name:?} is no URL: {error}")))
    }
}

pub type BodySink<'a> = &'a mut dyn FnMut(&Reply, u64, &[u8]) -> Result<(), Failure>;

pub struct Client {
    http: reqwest::Client,
    patience: Duration,
    has_had_contact: Cell<bool>,
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// Whether an earlier attempt may have had its effect.
    pub is_repeat: bool,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }

    pub fn is_true(&self, name: &str) -> bool {
        self.header(name).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    pub fn holds_json(&self) -> bool {
        self.header("content-type").is_some_and(is_json)
    }

    /// Whether the server says that the URL is not below its stream root.
    pub fn has_wrong_root(&self) -> bool {
        serde_json::from_slice(&self.body).is_ok_and(|body: serde_json::Value| body["error"] == "UNKNOWN_PATH")
    }

    pub fn ok(self) -> Result<Self, Failure> {
        if self.status.is_success() { Ok(self) } else { Err(Failure::of(&self)) }
    }
}

pub fn is_json(content_type: &str) -> bool {
    content_type.split(';').next().is_some_and(|essence| essence.trim().eq_ignore_ascii_case("application/json"))
}

impl Client {
    /// For the server of `url`, which it waits for up to `patience` whenever that is away.
    pub fn new(url: &Url, token: Option<&str>, patience: Duration) -> Result<Self, Failure> {
        let mut sent = HeaderMap::new();
        if let Some(token) = token.map(str::trim).filter(|token| !token.is_empty()) {
            let bearer = HeaderValue::try_from(format!("Bearer {token}"));
            let mut bearer = bearer.map_err(|_| Failure::new(Cause::Usage, "the token must be one line"))?;
            bearer.set_sensitive(true);
            sent.insert(AUTHORIZATION, bearer);
        }
        // A redirect would turn an append into a read, and report success.
        let mut builder = reqwest::Client::builder().redirect(redirect::Policy::none()).default_headers(sent);
        if url.scheme() == "http" {
            builder = builder.tls_certs_only([]);
        }
        if matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")) {
            builder = builder.no_proxy();
        }
        let http = builder.connect_timeout(CONNECT_TIMEOUT).read_timeout(SILENCE_TIMEOUT).build();
        let http = http.map_err(|error| Failure::new(Cause::Other, crate::outbound::describe(error)))?;
        Ok(Self { http, patience, has_had_contact: Cell::new(false) })
    }

    pub fn request(&self, method: Method, url: &Url) -> RequestBuilder {
        self.http.request(method, url.clone())
    }

    pub fn get(&self, url: &Url, query: &[(&str, impl AsRef<str>)]) -> RequestBuilder {
        let mut url = url.clone();
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query.iter().map(|(key, value)| (key, value.as_ref())));
        }
        self.request(Method::GET, &url)
    }

    /// Retries until the server gives an answer that does not say to try again, or the patience runs out.
    pub async fn send(&self, request: RequestBuilder) -> Result<Reply, Failure> {
        self.exchange(request, None).await
    }

    /// Like [`Self::send`], but the body of a success goes to `sink` as it comes, with how much of it has come before.
    /// If it breaks off, it comes again from its start.
    pub async fn receive(&self, request: RequestBuilder, sink: BodySink<'_>) -> Result<Reply, Failure> {
        self.exchange(request, Some(sink)).await
    }

    /// Like [`Self::send`], for a page, which may be far larger than other answers.
    pub async fn page(&self, request: RequestBuilder) -> Result<Reply, Failure> {
        let mut body = Vec::new();
        let collect = &mut |_: &Reply, before: u64, piece: &[u8]| {
            body.truncate(before as usize);
            body.extend_from_slice(piece);
            let too_large = || Failure::new(Cause::Other, "the server's page is over 1 GiB");
            if body.len() > MAX_PAGE_BYTES { Err(too_large()) } else { Ok(()) }
        };
        let reply = self.receive(request, collect).await?.ok()?;
        Ok(Reply { body: body.into(), ..reply })
    }

    /// The offset at which a read with `last` or `since` starts. None of its body is read.
    pub async fn start_of(&self, stream: &Url, query: &[(&str, &str)]) -> Result<String, Failure> {
        let mut start = None;
        let stop = &mut |page: &Reply, _, _: &[u8]| {
            start = page.header("stream-start-offset").map(String::from);
            Err(Failure::new(Cause::OutputClosed, "only the headers are needed"))
        };
        let start = match self.receive(self.get(stream, query), stop).await {
            Err(failure) if failure.cause == Cause::OutputClosed => start,
            page => page?.ok()?.header("stream-start-offset").map(String::from),
        };
        start.ok_or(Failure::new(Cause::Other, "the server cannot count back from the end, or search by time"))
    }

    async fn exchange(&self, request: RequestBuilder, mut sink: Option<BodySink<'_>>) -> Result<Reply, Failure> {
        let request = request.build().map_err(|error| Failure::new(Cause::Usage, crate::outbound::describe(error)))?;
        let (origin, mut pause) = (request.url().origin().ascii_serialization(), Duration::from_millis(50));
        let (mut failing_since, mut is_repeat) = (None, false);
        loop {
            let copy = request.try_clone().ok_or(Failure::new(Cause::Other, "a request cannot be repeated"))?;
            let failure = match self.attempt(copy, is_repeat, &mut sink).await {
                Ok(reply) if !matches!(reply.status.as_u16(), 408 | 429 | 500 | 502..=504) => return Ok(reply),
                Ok(reply) => {
                    let asked = reply.headers.get(RETRY_AFTER).and_then(|seconds| seconds.to_str().ok()?.parse().ok());
                    (pause, is_repeat) = (asked.map_or(pause, Duration::from_secs).min(self.patience), true);
                    Failure::of(&reply)
                }
                Err(Broken::Fatal(failure)) => return Err(failure),
                // A server may hold a long-poll for longer than this client waits.
                Err(Broken::Transport(error))
                    if error.is_timeout() && !error.is_connect() && is_long_poll(request.url()) =>
                {
                    failing_since = None;
                    continue;
                }
                Err(Broken::Transport(error)) => {
                    is_repeat |= !error.is_connect();
                    let cause = innermost(&error).to_string();
                    if cause.contains("certificate") {
                        let cause = with_certificate_advice(cause);
                        return Err(Failure::new(Cause::Other, format!("cannot trust {origin}: {cause}")));
                    }
                    Failure::new(Cause::Unavailable, format!("cannot reach {origin}: {cause}"))
                }
            };
            let patience =
                if self.has_had_contact.get() { self.patience } else { self.patience.min(FIRST_CONTACT_PATIENCE) };
            if failing_since.is_none() && self.has_had_contact.get() {
                warn(format!("{failure}; trying again for {}", humantime::format_duration(patience)));
            }
            if failing_since.get_or_insert_with(Instant::now).elapsed() >= patience {
                return Err(failure);
            }
            sleep(pause).await;
            pause = (2 * pause).clamp(Duration::from_millis(50), MAX_PAUSE);
        }
    }

    async fn attempt(
        &self,
        request: reqwest::Request,
        is_repeat: bool,
        sink: &mut Option<BodySink<'_>>,
    ) -> Result<Reply, Broken> {
        let mut response = self.http.execute(request).await.map_err(Broken::Transport)?;
        self.has_had_contact.set(true);
        let reply = Reply {
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            body: Bytes::new(),
            is_repeat,
        };
        let (mut body, mut received) = (Vec::new(), 0);
        while let Some(piece) = response.chunk().await.map_err(Broken::Transport)? {
            match sink.as_mut().filter(|_| reply.status.is_success()) {
                Some(sink) => sink(&reply, received, &piece).map_err(Broken::Fatal)?,
                None if body.len() > MAX_BODY_BYTES => {
                    return Err(Broken::Fatal(Failure::new(Cause::Other, "the server's answer is too large")));
                }
                None => body.extend_from_slice(&piece),
            }
            received += piece.len() as u64;
        }
        Ok(Reply { body: body.into(), ..reply })
    }
}

enum Broken {
    Transport(reqwest::Error),
    Fatal(Failure),
}

fn is_long_poll(url: &Url) -> bool {
    url.query_pairs().any(|(key, _)| key == "live")
}

fn innermost(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), innermost)
}
