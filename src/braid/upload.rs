//! Resumable uploads: a stream whose versions are `AGENT-BYTES`, and which closes at its declared size.

use axum::body::Body;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::Response;
use bytes::Bytes;

use super::fields::{self, BraidFields, CURRENT_VERSION, PARENTS, PATCHES, VERSION, VERSION_TYPE};
use super::stored_digest::has_digest_after;
use super::{lifetime, update};
use crate::access::Permission;
use crate::digest::Digest;
use crate::documents::{self, Version};
use crate::http::request::digests;
use crate::http::{App, Exchange, Problem, RequestBody, headers, request, response};
use crate::protocol::{AppendRequest, ContentType, CreateRequest, Kind, Offset, Position, Refusal, SettingsUpdate};
use crate::store::{Error, Reader};

/// The attribute with the version at which the upload is complete.
const GOAL: &str = "final-version";
/// The attribute with the `Repr-Digest` of the upload's first request, which may be empty.
const DIGEST: &str = "digest";

pub fn version(agent: &str, size: Position) -> HeaderValue {
    headers::versions(&[format!("{agent}-{size}").into()])
}

pub fn split(version: &str) -> Option<(&str, Position)> {
    let (agent, digits) = version.rsplit_once('-')?;
    Some((agent, number(digits)?))
}

fn number(digits: &str) -> Option<u64> {
    digits.parse().ok().filter(|_| digits.bytes().all(|byte| byte.is_ascii_digit()))
}

/// None if the stream is no upload.
pub fn agent_of(reader: &Reader) -> Option<Box<str>> {
    Some(split(&reader.attribute(GOAL)?)?.0.into())
}

fn named<'a>(name: &HeaderName, versions: &'a Option<Vec<Version>>) -> Result<Option<(&'a str, Position)>, Problem> {
    let version = fields::only(name, versions.as_deref().unwrap_or_default())?;
    let malformed = || Problem::header(name, "must be AGENT-BYTES in an upload, such as \"abc-900\"");
    version.map(|version| split(version).ok_or_else(malformed)).transpose()
}

pub fn nothing_received() -> Problem {
    Problem::new(
        StatusCode::RANGE_NOT_SATISFIABLE,
        "NOTHING_RECEIVED",
        "nothing of that upload is stored; start it anew",
    )
}

/// The answer to HEAD.
pub fn received_so_far(app: &App, reader: &Reader, fields: &BraidFields) -> Result<Response, Problem> {
    let (view, agent) = (reader.view().live()?, agent_of(reader).unwrap_or_default());
    let (asker, from) = named(&PARENTS, &fields.parents)?.unwrap_or((&agent, 0));
    if *asker != *agent || from > view.tail || (view.tail == 0 && !view.closed) {
        return Err(nothing_received());
    }
    let mut sent = response::describe(reader, view, app.store.now());
    sent.extend([(PARENTS, version(&agent, from)), (VERSION, version(&agent, view.tail))]);
    sent.insert(VERSION_TYPE, HeaderValue::from_static("bytestream"));
    Ok(response::respond_without_body(if view.closed { StatusCode::OK } else { StatusCode::PARTIAL_CONTENT }, sent))
}

/// The part of an upload that one request brings.
struct Part<'a> {
    agent: &'a str,
    start: Position,
    /// The most that the request may reach.
    end: Position,
    size: Position,
}

impl<'a> Part<'a> {
    fn of(
        exchange: Exchange<'_>,
        len: Option<u64>,
        fields: &'a BraidFields,
        goal: Option<&'a str>,
    ) -> Result<Self, Problem> {
        let sent = &exchange.request.headers;
        let is_plain =
            fields.merge_type.is_none() && !sent.contains_key(PATCHES) && headers::codings(sent).next().is_none();
        if !is_plain || exchange.request.method != Method::PUT {
            let message =
                "an upload takes its bytes as they are, by PUT, with no Patches, Merge-Type or Content-Encoding";
            return Err(documents::Error::Unfit(message.into()).into());
        }
        fields::refuse_producers(sent)?;
        let missing =
            || Problem::header(&CURRENT_VERSION, "must give the upload's agent and size, such as \"abc-900\"");
        let (agent, size) = named(&CURRENT_VERSION, &fields.current)?.or(goal.and_then(split)).ok_or_else(missing)?;
        let parent = named(&PARENTS, &fields.parents)?;
        let range = fields::range(sent)?.map(|range| byte_range(range, len, size)).transpose()?;
        let (start, end) = range.unwrap_or((parent.map_or(0, |(_, start)| start), size));
        if parent.is_some_and(|parent| parent != (agent, start)) {
            return Err(Problem::header(&PARENTS, "must have the upload's agent, and the start of Content-Range"));
        }
        if start.saturating_add(len.unwrap_or(0)) > end {
            return Err(too_long());
        }
        Ok(Self { agent, start, end, size })
    }

    fn misplaced(&self, tail: Position) -> Problem {
        let message =
            format!("the upload has {tail} bytes, but this request starts at {}; resume from {tail}", self.start);
        Problem::new(StatusCode::CONFLICT, "STALE_PARENTS", message).with(CURRENT_VERSION, version(self.agent, tail))
    }
}

/// HTTP includes the last byte, and the draft's example leaves it out. The body's length tells which is meant.
fn byte_range(text: &[u8], len: Option<u64>, size: u64) -> Result<(Position, Position), Problem> {
    let parse = || {
        let text = str::from_utf8(text).ok()?.strip_prefix("bytes")?.trim_start_matches([' ', '=']);
        let (range, total) = text.split_once('/').unwrap_or((text, "*"));
        let (first, last) = range.split_once('-').and_then(|(first, last)| number(first).zip(number(last)))?;
        let is_exclusive = len.map_or(last == size, |len| last.checked_sub(first) == Some(len));
        let end = if is_exclusive { last } else { last.checked_add(1)? };
        let fits = first <= end && end <= size && len.is_none_or(|len| end - first == len);
        (fits && (total == "*" || number(total) == Some(size))).then_some((first, end))
    };
    let complaint = format!("must be bytes FIRST-LAST/{size}, within the upload and as long as the body");
    parse().ok_or_else(|| Problem::header(&header::CONTENT_RANGE, complaint))
}

fn too_long() -> Problem {
    Problem::bad_request("INVALID_BODY", "the body reaches past the upload's declared size, or its Content-Range")
}

pub async fn put(
    known: Option<Reader>,
    exchange: Exchange<'_>,
    body: &mut RequestBody,
    fields: &BraidFields,
) -> Result<Response, Problem> {
    let goal = known.as_ref().and_then(|reader| reader.attribute(GOAL));
    let len = body.announced_len();
    let part = Part::of(exchange, len, fields, goal.as_deref())?;
    body.check_len(exchange.app)?;
    let Exchange { app, caller, name, request } = exchange;
    let digest = digests::digest(&request.headers, &headers::REPR_DIGEST)?;
    if part.size == 0 && digest.as_ref().is_some_and(|digest| !digest.matches(&[])) {
        return Err(wrong_digest());
    }
    // No byte of a body with a digest of its own may be stored before all have been checked.
    let mut checked = None;
    if request.headers.contains_key(headers::CONTENT_DIGEST) {
        checked = Some(read_checked(exchange, body).await?);
    }
    let (reader, changes) = match known {
        Some(reader) if part.start > 0 || is_same_upload(&reader, &part) => {
            lifetime::changes(exchange, &reader).map(|changes| (reader, changes))?
        }
        replaced => {
            // Another agent starts anew. To replace a finished upload is to delete something.
            let replaced = replaced.map(|replaced| (replaced.view(), replaced));
            if replaced.as_ref().is_some_and(|(view, _)| view.closed) {
                caller.may(Permission::Admin, name)?;
                // A request that can still be refused for its body must not have cost the old file.
                if checked.is_none() && (len.is_none() || (digest.is_some() && len == Some(part.size))) {
                    checked = Some(read_checked(exchange, body).await?);
                }
                if let Some(whole) = checked.as_ref().filter(|_| len.is_none_or(|len| len == part.size)) {
                    check_first_part(exchange, &part, digest.as_ref(), whole).await?;
                }
            }
            let replaced_tail = replaced.map(|(view, replaced)| replaced.config().offset(view.tail));
            (create(exchange, &part, replaced_tail).await?, SettingsUpdate::default())
        }
    };
    let declared = reader.attribute(DIGEST).filter(|declared| **declared != *sent_digest(exchange));
    let digests = [digest, declared.and_then(|declared| Digest::parse(declared.split_terminator(',')).ok()?)];
    if reader.attribute(GOAL).as_deref().and_then(split) != Some((part.agent, part.size)) {
        return Err(match reader.kind() {
            Kind::Upload => Refusal::ExistsDifferently("upload's agent or size").into(),
            kind => Refusal::WrongKind(kind).into(),
        });
    }
    let mut tail = reader.view().live()?.tail;
    if part.start != tail {
        return Err(part.misplaced(tail));
    }
    lifetime::apply(exchange, changes).await?;
    loop {
        let piece = match checked.as_mut() {
            Some(whole) => std::mem::take(whole),
            None => body.read_piece(app, (tail - part.start) as usize).await?,
        };
        if piece.is_empty() {
            break;
        }
        let (only_at, end) = (Some(reader.config().offset(tail)), tail + piece.len() as u64);
        if end > part.end {
            return Err(too_long());
        }
        for digest in digests.iter().flatten().filter(|_| end == part.size) {
            reader.refresh().await?;
            if reader.view().live()?.tail == tail
                && !has_digest_after(&app.store, reader.another(), digest.clone(), &piece).await?
            {
                return Err(app.store.delete_if(name, only_at).await.map(|()| wrong_digest())?);
            }
        }
        if end == part.end {
            body.track_response(app, name);
        }
        let request =
            AppendRequest { kind: Kind::Upload, body: piece, only_at, close: end == part.size, ..Default::default() };
        tail = match app.store.append(name, request).await {
            Err(Error::Refused(Refusal::TailMoved { tail })) => return Err(part.misplaced(tail.position)),
            appended => appended?.tail.position,
        };
    }
    if tail < part.end && exchange.request.headers.contains_key(header::CONTENT_RANGE) {
        let message = format!("the body is shorter than its Content-Range; the upload now has {tail} bytes");
        return Err(Problem::bad_request("INVALID_BODY", message));
    }
    let mut sent = HeaderMap::from_iter([(VERSION, version(part.agent, tail))]);
    headers::set_next(&mut sent, reader.config().offset(tail), tail == part.size);
    Ok(response::respond(StatusCode::OK, sent, Body::empty()))
}

/// The whole body, checked against its `Content-Digest`. Its `Repr-Digest` is that of the whole upload.
async fn read_checked(Exchange { app, request, .. }: Exchange<'_>, body: &mut RequestBody) -> Result<Bytes, Problem> {
    let mut sent = request.headers.clone();
    sent.remove(headers::REPR_DIGEST);
    body.read(app, &sent).await
}

/// A request with a digest and no range is meant to bring the whole file.
async fn check_first_part(
    Exchange { app, request, .. }: Exchange<'_>,
    part: &Part<'_>,
    digest: Option<&Digest>,
    body: &Bytes,
) -> Result<(), Problem> {
    let (len, has_known_end) =
        (body.len() as u64, digest.is_some() || request.headers.contains_key(header::CONTENT_RANGE));
    match digest.filter(|_| len == part.size) {
        _ if len > part.end => Err(too_long()),
        _ if len < part.end && has_known_end => {
            let message = format!("the body has {len} of its {} bytes, so the earlier upload stays", part.end);
            Err(Problem::bad_request("INVALID_BODY", message))
        }
        Some(digest) if !digests::has_digest(&app.store, digest, body).await? => Err(wrong_digest()),
        _ => Ok(()),
    }
}

/// An upload of which nothing has arrived may start again with another size.
fn is_same_upload(reader: &Reader, part: &Part<'_>) -> bool {
    let has_begun = reader.view().tail > 0 || reader.view().closed;
    let goal = reader.attribute(GOAL);
    goal.as_deref().and_then(split).is_some_and(|(agent, size)| agent == part.agent && (has_begun || size == part.size))
}

fn sent_digest(exchange: Exchange<'_>) -> String {
    headers::list(&exchange.request.headers, &headers::REPR_DIGEST).collect::<Vec<_>>().join(",")
}

fn wrong_digest() -> Problem {
    Problem::wrong_digest(&headers::REPR_DIGEST, "the whole upload")
}

/// An upload that it replaces must still end at `replaced_tail`, since it may be complete otherwise.
async fn create(exchange: Exchange<'_>, part: &Part<'_>, replaced_tail: Option<Offset>) -> Result<Reader, Problem> {
    let Exchange { app, name, request, .. } = exchange;
    if part.start > 0 {
        return Err(nothing_received());
    }
    let asked = request::creation(app, request)?;
    if asked.fork.is_some() {
        return Err(Problem::header(&headers::FORKED_FROM, "cannot go with an upload"));
    }
    // JSON mode would want whole messages, and an upload breaks anywhere.
    let content_type = update::resource_type(&request.headers)?.filter(|named| !named.is_json());
    let digest = sent_digest(exchange);
    let creation = CreateRequest {
        content_type: content_type.or(Some(ContentType::octet_stream())),
        closed: part.size == 0,
        attributes: Kind::Upload.with([(GOAL, &format!("{}-{}", part.agent, part.size)), (DIGEST, &digest)]),
        ..asked
    };
    if replaced_tail.is_some() {
        match app.store.delete_if(name, replaced_tail).await {
            Ok(()) | Err(Error::Refused(Refusal::NotFound)) => {}
            Err(Error::Refused(Refusal::TailMoved { .. })) => {
                return Err(Refusal::ExistsDifferently("upload's agent or size").into());
            }
            Err(error) => return Err(error.into()),
        }
    }
    app.store.create(name, creation).await?;
    Ok(app.store.open(name).await?)
}
