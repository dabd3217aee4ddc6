//! Braid on a stream or an upload, where a version is a position and an update is an append.

use std::borrow::Cow;
use std::ops::ControlFlow;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::Response;
use bytes::Bytes;

use super::fields::{self, BraidFields, CURRENT_VERSION, PARENTS, VERSION};
use super::stored_digest::has_digest_after;
use super::wire::{self, GO_ON};
use super::{lifetime, update, upload};
use crate::documents::{self, Edit, Patch, Span, Version};
use crate::http::handlers::{post, send_page};
use crate::http::live::{Flow, Follower, Formatter, Outbox, StreamEvent};
use crate::http::request::digests;
use crate::http::response::{self, Page};
use crate::http::{Audience, Exchange, Problem, caching, headers, offload, request};
use crate::protocol::{AppendMethod, AppendRequest, Config, ContentType, Offset, Position, Refusal, Start, View, json};
use crate::store::{Error, Reader, Store};

/// A subscription's first update has this much at most, unless one append or message is larger.
const SNAPSHOT_BYTES: u64 = 1 << 20;

/// How the states of a stream are named: by the offset at which they end, or else by the agent of an upload. A state that
/// lacks the trimmed start of its stream has a name of its own.
struct Versions {
    agent: Option<Box<str>>,
    /// Where the reader's states start.
    earliest: Position,
}

impl Versions {
    fn format(&self, config: &Config, position: Position) -> Vec<u8> {
        let mut name: Vec<u8> = match &self.agent {
            Some(agent) => upload::version(agent, position).as_bytes().into(),
            None => quoted(config.offset(position)),
        };
        // It goes before the closing quote.
        name.splice(name.len() - 1..name.len() - 1, headers::trim_suffix(self.earliest).into_bytes());
        name
    }

    fn header(&self, config: &Config, position: Position) -> HeaderValue {
        headers::value(self.format(config, position))
    }

    /// Where the named state ends. Its start becomes that of the reader's states.
    async fn locate(
        &mut self,
        reader: &mut Reader,
        name: &HeaderName,
        versions: &[Version],
        view: View,
    ) -> Result<Position, Problem> {
        let at = |position| Start::At(reader.config().offset(position));
        let named = fields::only(name, versions)?.map(|version| headers::split_trim_suffix(version));
        self.earliest = named.map_or(0, |(_, earliest)| earliest);
        let start = match named {
            None => at(0),
            Some((version, _)) => {
                match upload::split(version).filter(|(agent, _)| self.agent.as_deref() == Some(agent)) {
                    Some((_, position)) => at(position),
                    None => version
                        .parse()
                        .map_err(|_| Problem::header(name, "must be a version that this stream gave out"))?,
                }
            }
        };
        // `-1` and `now` stand for the stream as it is kept.
        if !matches!(start, Start::At(_)) {
            self.earliest = view.earliest;
        }
        Ok(reader.locate(start, view).await?)
    }
}

fn quoted(offset: Offset) -> Vec<u8> {
    [b"\"", &offset.to_ascii()[..], b"\""].concat()
}

pub async fn read(
    mut reader: Reader,
    exchange: Exchange<'_>,
    audience: Audience,
    fields: &BraidFields,
) -> Result<Response, Problem> {
    let (app, view) = (exchange.app, reader.view().live()?);
    let mut versions = Versions { agent: upload::agent_of(&reader), earliest: view.earliest };
    let mut end = view.tail;
    if let Some(version) = &fields.version {
        end = versions.locate(&mut reader, &VERSION, version, view).await?;
    }
    let mut from = None;
    if let Some(parents) = &fields.parents {
        from = Some(versions.locate(&mut reader, &PARENTS, parents, view).await?);
    }
    match from {
        Some(from) if from > end => return Err(Problem::header(&PARENTS, "must come before Version")),
        // Clients reconnect after every end of a response, and stop only for an error.
        Some(from) if fields.subscribes && view.closed && from == end => {
            return Err(Refusal::Closed { tail: reader.config().offset(end) }.into());
        }
        // The start of that state is gone.
        None if versions.earliest != view.earliest => {
            return Err(Refusal::Trimmed { earliest: reader.config().offset(view.earliest) }.into());
        }
        _ => {}
    }
    let current = versions.header(reader.config(), view.tail);
    if exchange.request.method == Method::HEAD {
        let mut sent = response::describe(&reader, view, app.store.now());
        sent.extend([(VERSION, versions.header(reader.config(), end)), (CURRENT_VERSION, current)]);
        return Ok(response::respond_without_body(StatusCode::OK, sent));
    }

    reader.touch();
    let (content_type, mut sent) = (reader.config().content_type.clone(), HeaderMap::with_capacity(12));
    sent.insert(CURRENT_VERSION, current);
    if from.is_none() {
        reader.check_history_is_whole()?;
        sent.insert(headers::EARLIEST_OFFSET, headers::offset_value(reader.config().offset(view.earliest)));
        if !fields.subscribes {
            // A state that does not fit in a page is labelled as the earlier one that does.
            let end = reader.page_end(view.earliest..end, app.settings.max_read).await?;
            sent.extend([(VERSION, versions.header(reader.config(), end)), (header::CACHE_CONTROL, caching::NO_STORE)]);
            headers::set_next(&mut sent, reader.config().offset(end), view.closed && end == view.tail);
            return send_page(app, Page::new(reader, view.earliest..end), None, sent).await;
        }
    }
    let mut outbox = Outbox::new(&app.live, reader);
    let from = match from {
        Some(from) => from,
        None => {
            let end = outbox.reader.page_end(view.earliest..end, SNAPSHOT_BYTES.min(app.settings.max_read)).await?;
            let (snapshot, version) =
                (outbox.page(view.earliest..end).await?, versions.format(outbox.reader.config(), end));
            wire::begin(&mut outbox, &version, None);
            wire::end_with_snapshot(&mut outbox, &content_type, snapshot);
            end
        }
    };
    let updates = Follower::start(wire::follow_options(app, audience, fields, from, end), versions, outbox);
    Ok(wire::respond(fields, &content_type, sent, Body::from_stream(updates)))
}

impl Formatter for Versions {
    async fn write(&mut self, event: StreamEvent<'_>, outbox: &mut Outbox) -> Flow {
        match event {
            StreamEvent::Append(append) => {
                let (content, config) = (outbox.content_of(append).await?, outbox.reader.config());
                let [parent, version] = [append.range.start, append.range.end].map(|end| self.format(config, end));
                let range: &[u8] = if config.content_type.is_json() { b"json [-0:-0]" } else { b"bytes -0" };
                wire::begin(outbox, &version, Some(&parent));
                wire::end_with(outbox, &[b"Content-Range: ", range, b"\r\n"], content);
            }
            StreamEvent::Closed => {
                let version = self.format(outbox.reader.config(), outbox.reader.view().tail);
                wire::begin(outbox, &version, None);
                outbox.write(&[b"Stream-Closed: true\r\nPatches: 0\r\n\r\n"]);
                return Ok(ControlFlow::Break(()));
            }
            StreamEvent::Heartbeat => outbox.write(&[wire::HEARTBEAT]),
            StreamEvent::Deleted => wire::write_error(outbox, StatusCode::NOT_FOUND),
            StreamEvent::Trimmed { .. } | StreamEvent::End => {}
        }
        GO_ON
    }
}

pub async fn is_append(store: &Store, edit: &Edit) -> Result<bool, Error> {
    let Edit::Patches(patches) = edit else { return Ok(false) };
    let (patches, appends) =
        (patches.clone(), |patch: &Patch| matches!(patch.span(), Ok(Some(span)) if span.is_append()));
    offload(store, update::size_of_edit(edit), move || patches.iter().all(appends)).await
}

pub async fn append(
    reader: Reader,
    exchange: Exchange<'_>,
    fields: &BraidFields,
    edit: Edit,
) -> Result<Response, Problem> {
    let (sent, stream_type) = (&exchange.request.headers, reader.config().content_type.clone());
    let len = update::size_of_edit(&edit);
    let (body, content_type) = match edit {
        _ if fields.merge_type.is_some() => return Err(unfit("has no merge type")),
        Edit::Snapshot(body) if exchange.request.method == Method::POST => (body, update::resource_type(sent)?),
        Edit::Snapshot(_) => return Err(unfit("cannot be replaced")),
        Edit::MergePatch(_) => return Err(unfit("takes no merge patch")),
        Edit::Patches(patches) => {
            // A lone patch is passed on as it is, without a copy.
            let copied = if patches.len() == 1 { 0 } else { len };
            let content_type = Some(stream_type.clone());
            (offload(&exchange.app.store, copied, move || join(&patches, &stream_type)).await??, content_type)
        }
    };
    let view = reader.view().live()?;
    let only_at = match &fields.parents {
        Some(parents) => {
            match fields::only(&PARENTS, parents)?.map(|parent| headers::split_trim_suffix(parent).0.parse()) {
                None | Some(Ok(Start::Earliest)) => Some(reader.config().offset(0)),
                Some(Ok(Start::At(offset))) => Some(offset),
                Some(_) => return Err(stale(reader.config().offset(view.tail))),
            }
        }
        None => None,
    };
    if let Some(digest) = digests::digest(sent, &headers::REPR_DIGEST)?.filter(|_| digests::is_partial(sent))
        && !digests::has_digest(&exchange.app.store, &digest, &body).await?
    {
        // The answer tells whether a guess at the stream's content is right.
        exchange.caller.may_read(exchange.name)?;
        if !has_digest_after(&exchange.app.store, reader.another(), digest, &body).await? {
            return Err(Problem::wrong_digest(&headers::REPR_DIGEST, "the stream after this append, or of the append"));
        }
    }
    let method = match exchange.request.method {
        Method::PUT => AppendMethod::Put,
        Method::PATCH => AppendMethod::Patch,
        _ => AppendMethod::Post,
    };
    // As on a plain append, a POST's headers change no settings.
    let changes = if method == AppendMethod::Post { Default::default() } else { lifetime::changes(exchange, &reader)? };
    let request = AppendRequest { method, content_type, body, only_at, ..request::effects(sent)? };
    let (mut sent, tail) = if request.body.is_empty() && !request.close && exchange.request.method != Method::POST {
        let (mut sent, tail) = (HeaderMap::new(), reader.config().offset(view.tail));
        if only_at.is_some_and(|expected| expected != tail) {
            return Err(stale(tail));
        }
        headers::set_next(&mut sent, tail, view.closed);
        (sent, tail)
    } else {
        match exchange.app.store.append(exchange.name, request).await {
            Err(Error::Refused(Refusal::TailMoved { tail })) => return Err(stale(tail)),
            appended => appended.map(|appended| (post::acknowledge(appended), appended.tail))?,
        }
    };
    lifetime::apply(exchange, changes).await?;
    sent.extend([VERSION, CURRENT_VERSION].map(|name| (name, headers::value(quoted(tail)))));
    Ok(response::respond(StatusCode::OK, sent, Body::empty()))
}

/// The patches of one update are one append.
fn join(patches: &[Patch], stream_type: &ContentType) -> Result<Bytes, Problem> {
    for patch in patches {
        if !patch.span()?.is_some_and(|span| span.is_append() && matches!(span, Span::Json(_)) == stream_type.is_json())
        {
            let ranges = if stream_type.is_json() { "json [-0:-0]" } else { "bytes -0 or lines -" };
            return Err(unfit(&format!("takes no patch but {ranges}")));
        }
    }
    if let [patch] = patches {
        return Ok(patch.content.clone());
    }
    let stored = patches.iter().map(|patch| match stream_type.is_json() {
        true => json::split(&patch.content, stream_type).map(|(messages, _)| Cow::Owned(messages)),
        false => Ok(Cow::Borrowed(&patch.content[..])),
    });
    let joined = stored.collect::<Result<Vec<Cow<[u8]>>, _>>()?.concat();
    // With no messages the body stays empty, since an empty array would be refused.
    Ok(if joined.is_empty() { Bytes::new() } else { response::frame(stream_type, joined.into()) })
}

fn unfit(complaint: &str) -> Problem {
    documents::Error::Unfit(format!("this is a stream, which only grows, and {complaint}")).into()
}

fn stale(tail: Offset) -> Problem {
    Problem::from(documents::Error::Stale(vec![tail.to_string().into()]))
        .with(headers::NEXT_OFFSET, headers::offset_value(tail))
}
