//! The routes for those who run the server: `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};

use crate::access::{Credentials, Denial};
use crate::http::app::App;
use crate::http::request::Caller;
use crate::http::response::{Problem, caching};
use crate::store::Error;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub async fn health() -> Response {
    uncached("text/plain", "ok\n".into())
}

/// A full disk leaves the server ready, since the deletes that cure it must still arrive.
pub async fn readiness(State(app): State<Arc<App>>) -> Result<Response, Problem> {
    let keys = app.settings.credentials.as_ref().and_then(Credentials::key_source);
    let failure = app.store.failure();
    let obstacle = match (app.store.check_reachable(), keys) {
        _ if app.drain.has_begun() => "the server is stopping".into(),
        _ if matches!(failure, Some(Error::Fenced(_))) => "a newer server has taken the bucket over".into(),
        _ if failure.is_some() => "writes have stopped after a disk failure; the log has the cause".into(),
        (Err(unreachable), _) => unreachable.to_string(),
        (_, Some(keys)) if !keys.has_keys() => Denial::KeysUnavailable.to_string(),
        _ => return Ok(uncached("text/plain", "ready\n".into())),
    };
    Err(Problem::unavailable("NOT_READY", obstacle))
}

pub async fn metrics(State(app): State<Arc<App>>, request: Parts) -> Response {
    app.for_credentials_only(&request.method, render_metrics(&app, &request).await.into_response())
}

async fn render_metrics(app: &App, request: &Parts) -> Result<Response, Problem> {
    Caller::admit(app, request).await?.may_administer_the_server()?;
    let text = app.metrics.render(&app.store.usage().await?, app.store.check_writable().is_ok());
    Ok(uncached(
        OPEN_METRICS,
        text.map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "INTERNAL_ERROR", error))?,
    ))
}

pub async fn wrong_method() -> Problem {
    Problem::wrong_method(HeaderValue::from_static("GET, HEAD, OPTIONS"))
}

fn uncached(content_type: &'static str, text: String) -> Response {
    ([(header::CONTENT_TYPE, HeaderValue::from_static(content_type)), (header::CACHE_CONTROL, caching::NO_STORE)], text)
        .into_response()
}
