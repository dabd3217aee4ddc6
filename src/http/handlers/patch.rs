//! PATCH trims the start of a stream.

use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;

use crate::http::app::App;
use crate::http::headers;
use crate::http::request::{RequestBody, offset};
use crate::http::response::{Problem, respond_without_body};
use crate::protocol::Name;

pub async fn trim(app: &App, name: &Name, request: &Parts, body: &mut RequestBody) -> Result<Response, Problem> {
    let before = offset(&request.headers, &headers::TRIM_BEFORE)?;
    let before = before
        .ok_or_else(|| Problem::header(&headers::TRIM_BEFORE, "is missing; PATCH trims a stream up to that offset"))?;
    if !body.read(app, &request.headers).await?.is_empty() {
        return Err(Problem::bad_request("INVALID_BODY", "a trim takes no body; append with POST"));
    }
    let earliest = app.store.trim(name, before).await?;
    let headers = HeaderMap::from_iter([(headers::EARLIEST_OFFSET, headers::offset_value(earliest))]);
    Ok(respond_without_body(StatusCode::NO_CONTENT, headers))
}
