//! PATCH trims the start of a stream, changes its settings, or does both.

use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;

use crate::http::app::App;
use crate::http::headers;
use crate::http::request::{RequestBody, offset, settings};
use crate::http::response::{Problem, respond_without_body};
use crate::protocol::{Name, SettingsUpdate};

pub async fn patch(app: &App, name: &Name, request: &Parts, body: &mut RequestBody) -> Result<Response, Problem> {
    let (before, settings) = (offset(&request.headers, &headers::TRIM_BEFORE)?, settings(app, request)?);
    let changes_settings = settings != SettingsUpdate::default();
    if before.is_none() && !changes_settings {
        let complaint = "is missing; PATCH trims up to that offset, or changes Stream-TTL, Stream-Expires-At, \
            Stream-Compact-By or the retention headers";
        return Err(Problem::header(&headers::TRIM_BEFORE, complaint));
    }
    if !body.read(app, &request.headers).await?.is_empty() {
        return Err(Problem::bad_request("INVALID_BODY", "PATCH takes no body; append with POST"));
    }
    body.track_response(app, name);
    let earliest = match before {
        Some(before) if !changes_settings => app.store.trim(name, before).await?,
        _ => app.store.change_settings(name, settings, before).await?,
    };
    let headers = HeaderMap::from_iter([(headers::EARLIEST_OFFSET, headers::offset_value(earliest))]);
    Ok(respond_without_body(StatusCode::NO_CONTENT, headers))
}
