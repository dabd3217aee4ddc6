//! A document's updates as pages of JSON.
//!
//! A subscription under `__ds/subscriptions` wakes its worker with offsets, whatever kind its streams are. This lets the
//! worker read a document as it reads a stream, and lets the console show its history.

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::documents::{Document, Patch, header_text};
use crate::http::query::ReadQuery;
use crate::http::{Exchange, Problem, caching, headers, offload, query, response};
use crate::protocol::{Position, Refusal, Start, Until, View};

/// Each step back reads a record, so `last` goes no further than this.
const MAX_LAST: u64 = 10_000;

/// The query of a request that asks for a feed: from an offset that the server gave out, or for the last updates.
pub fn query_of(request: &Parts) -> Option<ReadQuery> {
    let text = request.uri.query().filter(|_| request.method == Method::GET)?;
    let query = ReadQuery::parse(text).ok().filter(|query| query.live.is_none() && !query.wants_records)?;
    // `-1` and `now` are what a client sends that takes the document for a stream.
    let has_offset = query::parameter(text, "offset").is_ok_and(|it| it.is_some_and(|it| it.contains('_')));
    let is_by_time = query.selection.since.is_some() || matches!(query.selection.until, Some(Until::Time(_)));
    ((has_offset || query.last.is_some()) && !is_by_time).then_some(query)
}

async fn locate(document: &mut Document, start: Start, view: View) -> Result<Position, Problem> {
    let reader = document.reader();
    let position = reader.locate(start, view).await?;
    if position > view.earliest && reader.time_of_append(position).await?.is_none() {
        return Err(Refusal::InvalidOffset("it is not the end of an update").into());
    }
    Ok(position)
}

pub async fn read(
    mut document: Document,
    Exchange { app, .. }: Exchange<'_>,
    query: ReadQuery,
) -> Result<Response, Problem> {
    let view = document.reader().view().live()?;
    let until = if let Some(Until::Offset(until)) = query.selection.until { until } else { Start::Now };
    let end = locate(&mut document, until, view).await?;
    let mut start = locate(&mut document, query.offset.unwrap_or(until), view).await?;
    for _ in 0..query.last.unwrap_or(0).min(MAX_LAST) {
        if start > view.earliest {
            start = document.start_of_record_before(start).await?;
        }
    }
    document.reader().touch();
    let (permit, mut page) = (app.large_reads.acquire_for(end.saturating_sub(start)).await?, vec![b'[']);
    let (mut position, mut left) = (start, query.selection.limit.unwrap_or(u64::MAX));
    while position < end && left > 0 && (page.len() == 1 || (page.len() as u64) < app.settings.max_read) {
        let entry = document.entry_at(position).await?;
        let (ranges, mut snapshot) = (document.delta_of(&entry).await?.ranges, None);
        if ranges.is_none() {
            snapshot = Some(document.content_after(&entry).await?);
        }
        let (time, config) = (document.reader().time_of_append(entry.end()).await?, document.reader().config());
        let update = json!({
            "offset": config.offset(position).to_string(),
            "next_offset": config.offset(entry.end()).to_string(),
            "time": time.and_then(headers::rfc3339),
            "version": entry.heads(),
            "method": entry.method,
            "peer": entry.peer,
        });
        let len = entry.body_len() as usize + snapshot.as_ref().map_or(0, |snapshot| snapshot.len());
        page.extend((page.len() > 1).then_some(b','));
        page.extend(
            offload(&app.store, len, move || with_edit(update, ranges, snapshot.as_deref()).to_string()).await?.bytes(),
        );
        (position, left) = (entry.end(), left - 1);
    }
    page.push(b']');
    let mut sent = HeaderMap::from_iter([
        (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
        (header::CONTENT_LENGTH, page.len().into()),
        (header::CACHE_CONTROL, caching::NO_STORE),
        (headers::START_OFFSET, headers::offset_value(document.reader().config().offset(start))),
    ]);
    headers::set_next(&mut sent, document.reader().config().offset(position), false);
    sent.extend((position == view.tail).then_some((headers::UP_TO_DATE, headers::TRUE)));
    Ok(response::respond(StatusCode::OK, sent, response::body_with_permit(page.into(), permit)))
}

fn with_edit(mut update: Value, ranges: Option<Vec<Patch>>, snapshot: Option<&[u8]>) -> Value {
    let with = |mut object: Value, key: &str, bytes: &[u8]| {
        match str::from_utf8(bytes) {
            Ok(text) => object[key] = text.into(),
            Err(_) => object[format!("{key}_base64")] = STANDARD.encode(bytes).into(),
        }
        object
    };
    if let Some(ranges) = ranges {
        let patch = |patch: &Patch| {
            with(json!({ "range": patch.range.as_deref().map(header_text) }), "content", &patch.content)
        };
        update["patches"] = ranges.iter().map(patch).collect();
    }
    snapshot.into_iter().fold(update, |update, snapshot| with(update, "body", snapshot))
}
