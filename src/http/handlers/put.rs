//! PUT creates a stream, or confirms that the same stream exists already.

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::Response;

use crate::http::app::App;
use crate::http::headers;
use crate::http::request::{Caller, RequestBody, creation};
use crate::http::response::{Problem, respond};
use crate::protocol::Name;

pub async fn create(
    app: &App,
    caller: &Caller<'_>,
    name: &Name,
    request: &Parts,
    body: &mut RequestBody,
) -> Result<Response, Problem> {
    let mut creation = creation(app, request)?;
    if let Some(fork) = &creation.fork {
        caller.may_read(&fork.source)?;
    }
    creation.body = body.read_to_store(app, name, &request.headers).await?;
    let created = app.store.create(name, creation).await?;

    let mut headers = HeaderMap::new();
    headers.insert(header::CONTENT_TYPE, headers::value(created.content_type.as_str()));
    headers::set_next(&mut headers, created.tail, created.closed);
    if created.is_new {
        headers.insert(header::LOCATION, headers::value(app.settings.forwarding.url(request, request.uri.path())));
    }
    Ok(respond(if created.is_new { StatusCode::CREATED } else { StatusCode::OK }, headers, Body::empty()))
}
