//! The names of the protocol's headers, and the helpers for their values that requests and responses share.
//!
//! Nothing here can fail. Parsing that may refuse a request is in `request::parse`.

use axum::http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::protocol::{Offset, Position, Timestamp, json};

macro_rules! names {
    ($($constant:ident $name:literal)*) => {$(pub const $constant: HeaderName = HeaderName::from_static($name);)*};
}

names! {
    CLOSED "stream-closed"
    COMPACT_BY "stream-compact-by"
    COMPACTED_TO "stream-compacted-to"
    CURSOR "stream-cursor"
    EARLIEST_OFFSET "stream-earliest-offset"
    EXPIRES_AT "stream-expires-at"
    FORK_OFFSET "stream-fork-offset"
    FORK_SUB_OFFSET "stream-fork-sub-offset"
    FORKED_FROM "stream-forked-from"
    NEXT_OFFSET "stream-next-offset"
    RETENTION_BYTES "stream-retention-bytes"
    RETENTION_SECONDS "stream-retention-seconds"
    SEQ "stream-seq"
    SNAPSHOT_OFFSET "stream-snapshot-offset"
    SSE_ENCODING "stream-sse-data-encoding"
    START_OFFSET "stream-start-offset"
    TRIM_BEFORE "stream-trim-before"
    TTL "stream-ttl"
    UNTIL_REACHED "stream-until-reached"
    UP_TO_DATE "stream-up-to-date"
    PRODUCER_ID "producer-id"
    PRODUCER_EPOCH "producer-epoch"
    PRODUCER_SEQ "producer-seq"
    PRODUCER_EXPECTED_SEQ "producer-expected-seq"
    PRODUCER_RECEIVED_SEQ "producer-received-seq"
    VERSION "version"
    CURRENT_VERSION "current-version"
    ACCEL_BUFFERING "x-accel-buffering"
    FETCH_SITE "sec-fetch-site"
    FORWARDED_FOR "x-forwarded-for"
    FORWARDED_HOST "x-forwarded-host"
    FORWARDED_PROTO "x-forwarded-proto"
    LAST_EVENT_ID "last-event-id"
    RESOURCE_POLICY "cross-origin-resource-policy"
}

pub const REPR_DIGEST: HeaderName = HeaderName::from_static("repr-digest");
pub const CONTENT_DIGEST: HeaderName = HeaderName::from_static("content-digest");

/// The methods that a stream's URL takes.
pub const METHODS: HeaderValue = HeaderValue::from_static("GET, HEAD, PUT, POST, PATCH, DELETE, OPTIONS");
pub const TRUE: HeaderValue = HeaderValue::from_static("true");

/// The members of a comma-separated list, over all of its lines. One that is not text spoils no other.
pub fn list<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a str> + use<'a> {
    members(headers, name).filter(|member| !member.is_empty()).map(|member| str::from_utf8(member).unwrap_or("?"))
}

/// What must be undone to get a body's own bytes. hyper undoes `chunked` alone, and passes any other
/// transfer coding on as it is.
pub fn codings(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    let in_transfer =
        list(headers, &header::TRANSFER_ENCODING).filter(|coding| !coding.eq_ignore_ascii_case("chunked"));
    list(headers, &header::CONTENT_ENCODING)
        .chain(in_transfer)
        .filter(|coding| !coding.eq_ignore_ascii_case("identity"))
}

/// Like [`list`], but with the raw bytes of each member, and with the empty ones.
pub fn members<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let lines = headers.get_all(name).into_iter().map(HeaderValue::as_bytes);
    lines.flat_map(|line| line.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
}

/// For text that the server has made or checked. Anything else becomes empty rather than a second header.
pub fn value(text: impl AsRef<[u8]>) -> HeaderValue {
    HeaderValue::from_bytes(text.as_ref()).unwrap_or(HeaderValue::from_static(""))
}

pub fn offset_value(offset: Offset) -> HeaderValue {
    value(offset.to_ascii())
}

pub fn rfc3339(time: Timestamp) -> Option<String> {
    Some(format!("{:.3}", jiff::Timestamp::from_millisecond(time.0.try_into().ok()?).ok()?))
}

/// A list of Braid's versions, each a JSON string in ASCII.
pub fn versions(versions: &[Box<str>]) -> HeaderValue {
    value(versions.iter().map(|version| json::quote_in_ascii(version)).collect::<Vec<_>>().join(", "))
}

/// What follows an offset in a Braid version or an event's id, to say where a trimmed stream starts. The same offset stands
/// for other content before and after a trim, so it cannot name both.
pub fn trim_suffix(earliest: Position) -> String {
    if earliest == 0 { String::new() } else { format!("~{earliest}") }
}

/// Takes a [`trim_suffix`] off.
pub fn split_trim_suffix(name: &str) -> (&str, Position) {
    name.rsplit_once('~').and_then(|(rest, earliest)| Some((rest, earliest.parse().ok()?))).unwrap_or((name, 0))
}

/// Keeps caches and proxies from holding back a response that goes on for long.
pub fn set_live(headers: &mut HeaderMap) {
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache, no-store, no-transform"));
    headers.insert(ACCEL_BUFFERING, HeaderValue::from_static("no"));
}

/// Adds to a list within one line, since some caches see only the last.
pub fn add_to_list(headers: &mut HeaderMap, name: HeaderName, members: HeaderValue) {
    match headers.entry(name) {
        header::Entry::Vacant(entry) => drop(entry.insert(members)),
        header::Entry::Occupied(mut entry) => {
            *entry.get_mut() = value([entry.get().as_bytes(), b", ", members.as_bytes()].concat());
        }
    }
}

/// Says where a stream goes on, or that it ends there.
pub fn set_next(headers: &mut HeaderMap, next: Offset, closed: bool) {
    headers.insert(NEXT_OFFSET, offset_value(next));
    if closed {
        headers.insert(CLOSED, TRUE);
    }
}
