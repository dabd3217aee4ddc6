//! A document's updates from an offset on, as pages of JSON.
//!
//! A subscription under `__ds/subscriptions` wakes its worker with offsets, whatever kind its streams are. This lets the
//! worker read a document as it reads a stream.

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::documents::{Document, Entry, Patch, header_text};
use crate::http::{Exchange, Problem, caching, headers, offload, query, response};
use crate::protocol::{Refusal, Start};

/// Where a request asks to start, if it is a plain read from an offset that the server gave out.
pub fn start_of(request: &Parts) -> Option<Start> {
    let text = request.uri.query().filter(|_| request.method == Method::GET)?;
    let query = query::ReadQuery::parse(text).ok().filter(|query| query.live.is_none() && !query.has_options())?;
    // The start and the end of a document are read without an offset.
    query.offset.filter(|_| query::parameter(text, "offset").is_ok_and(|it| it.is_some_and(|it| it.contains('_'))))
}

pub async fn read(
    mut document: Document,
    Exchange { app, .. }: Exchange<'_>,
    start: Start,
) -> Result<Response, Problem> {
    let reader = document.reader();
    let view = reader.view().live()?;
    let mut position = reader.locate(start, view).await?;
    if position > view.earliest && reader.time_of_append(position).await?.is_none() {
        return Err(Refusal::InvalidOffset("it is not the end of an update").into());
    }
    reader.touch();
    let (permit, mut page) = (app.large_reads.acquire_for(view.tail - position).await?, vec![b'[']);
    while position < view.tail && (page.len() == 1 || (page.len() as u64) < app.settings.max_read) {
        let entry = document.entry_at(position).await?;
        let (ranges, mut snapshot) = (document.delta_of(&entry).await?.ranges, None);
        if ranges.is_none() {
            snapshot = Some(document.content_after(&entry).await?);
        }
        let len = entry.body_len() as usize + snapshot.as_ref().map_or(0, |snapshot| snapshot.len());
        page.extend((page.len() > 1).then_some(b','));
        position = entry.end();
        page.extend(
            offload(&app.store, len, move || describe(&entry, ranges, snapshot.as_deref()).to_string()).await?.bytes(),
        );
    }
    page.push(b']');
    let mut sent = HeaderMap::from_iter([
        (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
        (header::CONTENT_LENGTH, page.len().into()),
        (header::CACHE_CONTROL, caching::NO_STORE),
    ]);
    headers::set_next(&mut sent, document.reader().config().offset(position), false);
    sent.extend((position == view.tail).then_some((headers::UP_TO_DATE, headers::TRUE)));
    Ok(response::respond(StatusCode::OK, sent, response::body_with_permit(page.into(), permit)))
}

fn describe(entry: &Entry, ranges: Option<Vec<Patch>>, snapshot: Option<&[u8]>) -> Value {
    let with = |mut object: Value, key: &str, bytes: &[u8]| {
        match str::from_utf8(bytes) {
            Ok(text) => object[key] = text.into(),
            Err(_) => object[format!("{key}_base64")] = STANDARD.encode(bytes).into(),
        }
        object
    };
    let mut update = json!({ "version": entry.heads(), "method": entry.method, "peer": entry.peer });
    if let Some(ranges) = ranges {
        let patch = |patch: &Patch| {
            with(json!({ "range": patch.range.as_deref().map(header_text) }), "content", &patch.content)
        };
        update["patches"] = ranges.iter().map(patch).collect();
    }
    snapshot.into_iter().fold(update, |update, snapshot| with(update, "body", snapshot))
}
