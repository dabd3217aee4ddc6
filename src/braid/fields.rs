//! The header fields of Braid's requests, as the draft and as real clients write them.

use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, header};

use crate::documents::{JSON_PATCH, MERGE_PATCH, MergeType, Version, header_text};
pub use crate::http::headers::{CURRENT_VERSION, VERSION};
use crate::http::{Problem, headers, parse};
use crate::protocol::Start;

pub const PARENTS: HeaderName = HeaderName::from_static("parents");
pub const PATCHES: HeaderName = HeaderName::from_static("patches");
pub const SUBSCRIBE: HeaderName = HeaderName::from_static("subscribe");
pub const HEARTBEATS: HeaderName = HeaderName::from_static("heartbeats");
pub const MERGE_TYPE: HeaderName = HeaderName::from_static("merge-type");
pub const VERSION_TYPE: HeaderName = HeaderName::from_static("version-type");
pub const REPR_TYPE: HeaderName = HeaderName::from_static("repr-type");
const PEER: HeaderName = HeaderName::from_static("peer");

/// These ask nothing of a server but to keep the names that writers choose.
const NAMING_VERSION_TYPES: [&str; 3] = ["peer-counter", "relative-wallclock", "wallclockish"];
const MAX_VERSION_BYTES: usize = 256;
const MAX_VERSIONS: usize = 256;

/// Whether a request asks for Braid. Every append passes through here.
pub fn asks_for_braid(request: &Parts) -> bool {
    let is_braid_field = |name: &HeaderName| match (name.as_str(), &request.method) {
        (_, &Method::DELETE) => false,
        ("parents", _) => true,
        // The clients of other APIs send one with every request, and an append needs none.
        ("version", &Method::POST) => false,
        ("version", method) if method.is_safe() => request.headers.get(VERSION).is_some_and(may_name_a_position),
        ("version", _) => has_version(&request.headers),
        ("subscribe", method) => method.is_safe() && subscribes(&request.headers),
        ("version-type", method) => method != Method::GET,
        ("patches" | "content-range" | "merge-type" | "current-version", method) => !method.is_safe(),
        ("content-type", &Method::PATCH) => is_json_patch(&request.headers) || is_merge_patch(&request.headers),
        _ => false,
    };
    request.headers.keys().any(is_braid_field)
        && matches!(request.method, Method::GET | Method::HEAD | Method::PUT | Method::POST | Method::PATCH)
}

/// Braid's versions are quoted. An offset without its quotes is refused, since its sender surely meant it.
fn may_name_a_position(version: &HeaderValue) -> bool {
    let text = header_text(version.as_bytes());
    text.is_empty() || text.starts_with('"') || matches!(text.parse(), Ok(Start::At(_)))
}

/// Whether there is a `Version` other than a bare date, by which other APIs name their own versions.
pub fn has_version(sent: &HeaderMap) -> bool {
    let is_date = |text: &[u8]| text.get(4) == Some(&b'-') && text.iter().take(4).all(u8::is_ascii_digit);
    sent.get(VERSION).is_some_and(|version| !is_date(version.as_bytes()))
}

fn subscribes(sent: &HeaderMap) -> bool {
    sent.get(SUBSCRIBE).is_some_and(|value| value != "?0" && !value.as_bytes().eq_ignore_ascii_case(b"false"))
}

/// The Braid fields of one request, parsed.
pub struct BraidFields {
    pub version: Option<Vec<Version>>,
    /// An empty list is the root, before any version.
    pub parents: Option<Vec<Version>>,
    pub current: Option<Vec<Version>>,
    pub subscribes: bool,
    /// The interval, and how it was spelled.
    pub heartbeats: Option<(Duration, HeaderValue)>,
    pub peer: Option<Box<str>>,
    pub merge_type: Option<MergeType>,
    pub is_bytestream: bool,
}

impl BraidFields {
    pub fn of(sent: &HeaderMap) -> Result<Self, Problem> {
        let merge_type = unquoted(sent, &MERGE_TYPE)?.map(|name| {
            let message = format!(
                "the merge type {name:?} is not supported; use aww, simpleton or json, or leave the header out"
            );
            MergeType::named(&name).ok_or_else(|| Problem::bad_request("UNSUPPORTED_MERGE_TYPE", message))
        });
        Ok(Self {
            version: if has_version(sent) { versions(sent, &VERSION)? } else { None },
            parents: versions(sent, &PARENTS)?,
            current: versions(sent, &CURRENT_VERSION)?,
            subscribes: subscribes(sent),
            heartbeats: heartbeats(sent)?,
            peer: unquoted(sent, &PEER)?,
            merge_type: merge_type.transpose()?,
            is_bytestream: is_bytestream(sent)?,
        })
    }
}

fn is_bytestream(sent: &HeaderMap) -> Result<bool, Problem> {
    let Some(named) = unquoted(sent, &VERSION_TYPE)? else { return Ok(false) };
    let is = |known: &str| is_type(named.as_bytes(), known);
    if is("bytestream") || NAMING_VERSION_TYPES.into_iter().any(is) {
        return Ok(is("bytestream"));
    }
    let message = format!("the version type {named:?} is not supported; use bytestream, or leave the header out");
    Err(Problem::bad_request("UNSUPPORTED_VERSION_TYPE", message))
}

/// The one version of a list, if it has any.
pub fn only<'a>(name: &HeaderName, versions: &'a [Version]) -> Result<Option<&'a Version>, Problem> {
    if versions.len() > 1 { Err(Problem::header(name, "must name one version here")) } else { Ok(versions.first()) }
}

/// Clients write these as JSON, whose escapes Structured Fields do not have.
fn versions(sent: &HeaderMap, name: &HeaderName) -> Result<Option<Vec<Version>>, Problem> {
    if !sent.contains_key(name) {
        return Ok(None);
    }
    let lines = sent.get_all(name).iter().map(|line| header_text(line.as_bytes().trim_ascii()));
    let list = format!("[{}]", lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(","));
    let mut versions: Vec<Version> = serde_json::from_str(&list)
        .map_err(|_| Problem::header(name, "must be a list of quoted strings, such as \"a\", \"b\""))?;
    versions.sort();
    versions.dedup();
    if versions.len() > MAX_VERSIONS || versions.iter().any(|version| !(1..=MAX_VERSION_BYTES).contains(&version.len()))
    {
        return Err(Problem::header(
            name,
            format!("may have {MAX_VERSIONS} versions of 1 to {MAX_VERSION_BYTES} bytes"),
        ));
    }
    Ok(Some(versions))
}

fn unquoted(sent: &HeaderMap, name: &HeaderName) -> Result<Option<Box<str>>, Problem> {
    let Some(text) = parse::single(sent, name)?.filter(|value| !value.is_empty()).map(header_text) else {
        return Ok(None);
    };
    if text.len() > MAX_VERSION_BYTES {
        return Err(Problem::header(name, format!("may have {MAX_VERSION_BYTES} bytes")));
    }
    Ok(Some(serde_json::from_str(&text).unwrap_or_else(|_| text.into())))
}

fn heartbeats(sent: &HeaderMap) -> Result<Option<(Duration, HeaderValue)>, Problem> {
    let Some(text) = parse::word(sent, &HEARTBEATS)? else { return Ok(None) };
    match text.strip_suffix('s').unwrap_or(text).parse() {
        Ok(seconds @ 0.05..=86_400.0) => Ok(Some((Duration::from_secs_f64(seconds), headers::value(text)))),
        _ => Err(Problem::header(&HEARTBEATS, "must be from 0.05 to 86400 seconds, such as 20s")),
    }
}

/// Ignored, they would let a retry apply twice.
pub fn refuse_producers(sent: &HeaderMap) -> Result<(), Problem> {
    let name = [headers::PRODUCER_ID, headers::SEQ].into_iter().find(|name| sent.contains_key(name));
    name.map_or(Ok(()), |name| {
        Err(Problem::header(&name, "is for streams; here Version and Parents make a retry safe"))
    })
}

pub fn range(sent: &HeaderMap) -> Result<Option<&[u8]>, Problem> {
    parse::single(sent, &header::CONTENT_RANGE)
}

pub fn is_json_patch(sent: &HeaderMap) -> bool {
    sent.get(header::CONTENT_TYPE).is_some_and(|named| is_type(named.as_bytes(), JSON_PATCH))
}

pub fn is_merge_patch(sent: &HeaderMap) -> bool {
    sent.get(header::CONTENT_TYPE).is_some_and(|named| is_type(named.as_bytes(), MERGE_PATCH))
}

/// Whether a `Content-Type` names this type, whatever its parameters.
pub fn is_type(content_type: &[u8], essence: &str) -> bool {
    let named = content_type.split(|&byte| byte == b';').next().unwrap_or_default();
    named.trim_ascii().eq_ignore_ascii_case(essence.as_bytes())
}
