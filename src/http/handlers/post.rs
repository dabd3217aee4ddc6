//! POST appends to a stream, closes it, or does both.

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;

use crate::http::app::App;
use crate::http::headers;
use crate::http::request::{RequestBody, content_type, effects};
use crate::http::response::{Problem, respond, respond_without_body};
use crate::protocol::{AppendRequest, Appended, Name};

/// Answers only once the store has committed the append.
pub async fn append(app: &App, name: &Name, request: &Parts, body: &mut RequestBody) -> Result<Response, Problem> {
    let sent = &request.headers;
    if body.awaits_continue() {
        // The client has not sent its body yet, and need not if the stream is missing.
        Box::pin(app.store.open(name)).await?;
    }
    let data = body.read_to_store(app, name, sent).await?;
    let content_type = if data.is_empty() { None } else { content_type(sent)? };
    let append = AppendRequest { content_type, body: data, ..effects(sent)? };
    body.track_response(app, name);
    let appended = app.store.append(name, append).await?;
    Ok(match appended.producer {
        Some(_) if appended.wrote => respond(StatusCode::OK, acknowledge(appended), Body::empty()),
        _ => respond_without_body(StatusCode::NO_CONTENT, acknowledge(appended)),
    })
}

/// The headers that confirm an append.
pub fn acknowledge(appended: Appended) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers::set_next(&mut headers, appended.tail, appended.closed);
    if let Some((epoch, seq)) = appended.producer {
        headers.insert(headers::PRODUCER_EPOCH, epoch.into());
        headers.insert(headers::PRODUCER_SEQ, seq.into());
    }
    headers
}
