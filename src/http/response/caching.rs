//! What caches may do with a page: its `ETag` and its `Cache-Control`.

use std::ops::Range;
use std::time::Duration;

use axum::http::{HeaderMap, HeaderValue, Method, header};
use axum::response::Response;

use crate::documents::Revision;
use crate::http::headers;
use crate::protocol::{Position, StreamId, Timestamp, View};
use crate::store::Reader;

pub const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

const FRESH_SECONDS: u64 = 60;
const STALE_SECONDS: u64 = 300;
/// A snapshot never changes, but copies of it should not outlive its deletion for long.
const IMMUTABLE_SECONDS: u64 = 24 * 3600;

/// Who may see a response, and for how long. It limits both cached copies and live reads.
#[derive(Clone, Copy)]
pub struct Audience {
    pub is_public: bool,
    /// When the token that allowed the read expires.
    pub until: Option<Timestamp>,
}

impl Audience {
    /// Shortens `wanted` so that it ends no later than the token.
    pub fn within(self, wanted: Duration, now: Timestamp) -> Duration {
        self.until.map_or(wanted, |until| wanted.min(Duration::from_millis(now.millis_until(until))))
    }
}

/// The same range gets another tag once more data follows it or the stream closes, since the headers that
/// say so would not reach a client through a 304. `variant` tells apart the reads with options.
pub fn etag(id: StreamId, range: &Range<Position>, view: View, variant: &str, coding: Option<&str>) -> String {
    let mut number = itoa::Buffer::new();
    let mut tag = String::with_capacity(64);
    for (separator, part) in [('"', id.0), (':', range.start), (':', range.end)] {
        tag.push(separator);
        tag.push_str(number.format(part));
    }
    tag.push_str(match (range.end < view.tail, view.closed) {
        (true, _) => ":m",
        (false, true) => ":c",
        (false, false) => "",
    });
    tag.push_str(variant);
    tag.extend(coding.into_iter().flat_map(|coding| [":", coding]).chain(["\""]));
    tag
}

/// A document changes only when its log grows.
pub fn document_etag((id, log_end): Revision) -> String {
    format!("\"{}:{log_end}\"", id.0)
}

/// For what may change at any time.
pub fn revalidated(is_public: bool) -> HeaderValue {
    HeaderValue::from_static(if is_public { "no-cache" } else { "private, no-cache" })
}

/// Adds `private` to a response that needed a credential, since some CDNs obey nothing else, and cache even errors.
/// A route's own `public` stands. No cache keeps the answer to a write that says nothing.
pub fn keep_private(method: &Method, response: &mut Response) {
    let sent = response.headers_mut();
    if headers::list(sent, &header::CACHE_CONTROL).any(|directive| matches!(directive, "public" | "private")) {
        return;
    }
    let directives = match sent.get(header::CACHE_CONTROL) {
        Some(directives) => headers::value([b"private, ", directives.as_bytes()].concat()),
        None if method.is_safe() => HeaderValue::from_static("private, no-store"),
        None => return,
    };
    sent.insert(header::CACHE_CONTROL, directives);
}

pub fn is_known(request: &HeaderMap, etag: &str) -> bool {
    headers::list(request, &header::IF_NONE_MATCH).any(|known| stands_for(known, etag))
}

/// Proxies that compress weaken a tag, and some scripts drop its quotes.
pub fn stands_for(sent: &str, etag: &str) -> bool {
    sent == "*" || sent.trim_start_matches("W/").trim_matches('"') == etag.trim_matches('"')
}

/// Lets caches keep a response to a read of a stream, for as long as the function `lifetime` says.
pub fn allow(
    lifetime: fn(bool, Option<u64>) -> HeaderValue,
    (audience, reader): (Audience, &Reader),
    now: Timestamp,
    headers: &mut HeaderMap,
) {
    let end = reader.deadline().into_iter().chain(audience.until).min();
    headers.insert(header::CACHE_CONTROL, lifetime(audience.is_public, end.map(|end| now.millis_until(end) / 1000)));
    if !audience.is_public {
        // A browser's own cache outlives its user's sign-out.
        headers::add_to_list(headers, header::VARY, HeaderValue::from_static("authorization"));
    }
}

/// Like [`lifetime`], for what never changes.
pub fn immutable(is_public: bool, seconds_left: Option<u64>) -> HeaderValue {
    match seconds_left.map_or(IMMUTABLE_SECONDS, |left| left.min(IMMUTABLE_SECONDS)) {
        0 => NO_STORE,
        left => headers::value(format!("{}, max-age={left}, immutable", if is_public { "public" } else { "private" })),
    }
}

/// No copy outlives a stream, or a token, that has `seconds_left`.
pub fn lifetime(is_public: bool, seconds_left: Option<u64>) -> HeaderValue {
    match seconds_left.filter(|&left| left < FRESH_SECONDS + STALE_SECONDS) {
        None if is_public => const { HeaderValue::from_static("public, max-age=60, stale-while-revalidate=300") },
        None => const { HeaderValue::from_static("private, max-age=60, stale-while-revalidate=300") },
        Some(0) => NO_STORE,
        Some(left) => {
            let (audience, fresh) = (if is_public { "public" } else { "private" }, left.min(FRESH_SECONDS));
            headers::value(format!("{audience}, max-age={fresh}, stale-while-revalidate={}", left - fresh))
        }
    }
}
