//! The headers of writes, parsed into the requests that the store takes.

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, Method, header};

use super::{parse, target, time};
use crate::http::app::{App, Settings};
use crate::http::headers;
use crate::http::response::Problem;
use crate::protocol::{
    AppendRequest, ContentType, CreateRequest, Expiry, ForkRequest, KeyPointers, Offset, Producer, Refusal, Retention,
    SettingsUpdate, Start, TtlMode,
};

/// What a request's headers ask of a new stream.
pub fn creation(app: &App, request: &Parts) -> Result<CreateRequest, Problem> {
    let sent = &request.headers;
    Ok(CreateRequest {
        fork: fork(request, &app.settings)?,
        content_type: content_type(sent)?,
        closed: parse::is_true(sent, &headers::CLOSED)?,
        expiry: expiry(sent, app.settings.ttl_mode)?,
        retention: Retention {
            seconds: retention_limit(sent, &headers::RETENTION_SECONDS)?,
            bytes: retention_limit(sent, &headers::RETENTION_BYTES)?,
        },
        compact_by: key_pointers(sent)?,
        ..CreateRequest::default()
    })
}

/// The settings that a request's headers change. The value `none` removes one.
pub fn settings(app: &App, request: &Parts) -> Result<SettingsUpdate, Problem> {
    use headers::{COMPACT_BY, EXPIRES_AT, RETENTION_BYTES, RETENTION_SECONDS, TTL};
    let (sent, mut values) = (&request.headers, request.headers.clone());
    for name in [TTL, EXPIRES_AT, RETENTION_SECONDS, RETENTION_BYTES, COMPACT_BY] {
        if headers::members(sent, &name).all(|value| value.eq_ignore_ascii_case(b"none")) {
            values.remove(name);
        }
    }
    let has = |name: HeaderName| sent.contains_key(name);
    Ok(SettingsUpdate {
        expiry: (has(TTL) || has(EXPIRES_AT)).then_some(expiry(&values, app.settings.ttl_mode)?),
        retention_seconds: has(RETENTION_SECONDS).then_some(retention_limit(&values, &RETENTION_SECONDS)?),
        retention_bytes: has(RETENTION_BYTES).then_some(retention_limit(&values, &RETENTION_BYTES)?),
        compact_by: has(COMPACT_BY).then_some(key_pointers(&values)?),
    })
}

fn key_pointers(sent: &HeaderMap) -> Result<Option<KeyPointers>, Problem> {
    let name = &headers::COMPACT_BY;
    let text = |member| str::from_utf8(member).map_err(|_| Problem::header(name, "is not UTF-8"));
    let pointers = headers::members(sent, name).map(text).collect::<Result<Vec<_>, _>>()?;
    let parse = || KeyPointers::new(pointers.iter().copied()).map_err(|complaint| Problem::header(name, complaint));
    (!pointers.is_empty()).then(parse).transpose()
}

/// What a request's headers ask of an append, beside its data.
pub fn effects(sent: &HeaderMap) -> Result<AppendRequest, Problem> {
    // Most appends have none of these headers, and one pass over the names costs less than looking each up.
    let may_matter = |name: &str| name.starts_with("stream-") || name.starts_with("producer-") || name == "if-match";
    if !sent.keys().any(|name| may_matter(name.as_str())) {
        return Ok(AppendRequest::default());
    }
    Ok(AppendRequest {
        close: parse::is_true(sent, &headers::CLOSED)?,
        stream_seq: parse::opaque(sent, &headers::SEQ)?,
        producer: producer(sent)?,
        only_at: expected_tail(sent)?,
        ..AppendRequest::default()
    })
}

/// A header that was set twice arrives as two lines or joined by a comma, and must name one type.
pub fn content_type(sent: &HeaderMap) -> Result<Option<ContentType>, Problem> {
    let name = &header::CONTENT_TYPE;
    let text = match parse::single(sent, name)? {
        Some(line) if line.contains(&b'"') || !line.contains(&b',') => Some(parse::text(name, line)?),
        _ => parse::word(sent, name)?,
    };
    Ok(text.filter(|text| !text.is_empty()).map(ContentType::new).transpose()?)
}

fn expiry(sent: &HeaderMap, mode: TtlMode) -> Result<Option<Expiry>, Problem> {
    match (parse::number(sent, &headers::TTL)?, parse::word(sent, &headers::EXPIRES_AT)) {
        (None, Ok(None)) => Ok(None),
        (Some(seconds), Ok(None)) => Ok(Some(Expiry::Ttl { seconds, mode })),
        (Some(_), _) => {
            Err(Problem::header(&headers::TTL, "cannot be combined with stream-expires-at; send one of them"))
        }
        (None, text) => {
            let time = text.ok().flatten().and_then(time::lenient);
            let complaint = "must be one RFC 3339 time with its zone, such as 2030-01-31T12:00:00Z";
            Ok(Some(Expiry::At(time.ok_or_else(|| Problem::header(&headers::EXPIRES_AT, complaint))?)))
        }
    }
}

/// A write that ignored its condition would do what its sender meant to rule out.
pub fn refuse_conditions(request: &Parts) -> Result<(), Problem> {
    let is_ignored = |name: &&HeaderName| {
        let is_honoured = request.method.is_safe() || (request.method == Method::POST && **name == header::IF_MATCH);
        !is_honoured && request.headers.contains_key(*name)
    };
    match [header::IF_MATCH, header::IF_NONE_MATCH].iter().find(is_ignored) {
        Some(name) => Err(Problem::header(
            name,
            "is not supported here; a stream's one conditional write is POST with If-Match, and a document takes PUT or PATCH",
        )),
        None => Ok(()),
    }
}

/// `*` asks only that the stream exists, as every append does.
fn expected_tail(sent: &HeaderMap) -> Result<Option<Offset>, Problem> {
    match parse::word(sent, &header::IF_MATCH)?.filter(|&tag| tag != "*").map(|tag| tag.trim_matches('"').parse()) {
        None => Ok(None),
        Some(Ok(Start::Earliest)) => Ok(Some(Offset::default())),
        Some(Ok(Start::At(offset))) => Ok(Some(offset)),
        Some(_) => {
            Err(Problem::header(&header::IF_MATCH, "must be a Stream-Next-Offset value in quotes, and not an ETag"))
        }
    }
}

/// Elsewhere zero often means no limit, and here it would drop everything.
fn retention_limit(sent: &HeaderMap, name: &HeaderName) -> Result<Option<u64>, Problem> {
    match parse::number(sent, name)? {
        Some(0) => {
            Err(Problem::header(name, "must be at least 1; to keep everything, leave it out, or on PATCH send none"))
        }
        limit => Ok(limit),
    }
}

fn fork(request: &Parts, Settings { root, forwarding, .. }: &Settings) -> Result<Option<ForkRequest>, Problem> {
    let sent = &request.headers;
    let (offset, sub_offset) = (offset(sent, &headers::FORK_OFFSET)?, parse::number(sent, &headers::FORK_SUB_OFFSET)?);
    let Some(source) = parse::single(sent, &headers::FORKED_FROM)? else {
        let is_plain = offset.is_none() && sub_offset.is_none();
        return if is_plain {
            Ok(None)
        } else {
            Err(Problem::header(&headers::FORKED_FROM, "is missing, yet a fork offset is given"))
        };
    };
    let path = forwarding.path(request, parse::text(&headers::FORKED_FROM, source)?);
    if target::below(root, path).is_none() || path.contains(['?', '#']) {
        return Err(Problem::header(
            &headers::FORKED_FROM,
            format!("must be the path of a stream on this server, such as {root}/NAME"),
        ));
    }
    Ok(Some(ForkRequest { source: target::stream_name(root, path)?, offset, sub_offset: sub_offset.unwrap_or(0) }))
}

pub fn offset(sent: &HeaderMap, name: &HeaderName) -> Result<Option<Start>, Problem> {
    let parse =
        |text: &str| text.parse().map_err(|refusal: Refusal| Problem::header(name, format!("is refused: {refusal}")));
    parse::word(sent, name)?.map(parse).transpose()
}

fn producer(sent: &HeaderMap) -> Result<Option<Producer>, Problem> {
    let id = parse::opaque(sent, &headers::PRODUCER_ID)?;
    match (id, parse::number(sent, &headers::PRODUCER_EPOCH)?, parse::number(sent, &headers::PRODUCER_SEQ)?) {
        (Some(id), Some(epoch), Some(seq)) => Ok(Some(Producer { id, epoch, seq })),
        (None, None, None) => Ok(None),
        _ => Err(Problem::bad_request(
            "INVALID_HEADER",
            "Producer-Id, Producer-Epoch and Producer-Seq go together; send all or none",
        )),
    }
}
