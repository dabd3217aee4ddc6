//! `GET {root}/__ds/openapi.json`: a description of every route. It holds no data, so it needs no token.

use axum::Router;
use axum::http::header;
use axum::routing::get;
use bytes::Bytes;

use crate::http::OPENAPI_PATH;
use crate::http::handlers::health::wrong_method;

const DESCRIPTION: &str = include_str!("openapi.json");
/// The stream root with which the description is written.
const USUAL_ROOT: &str = "/v1/stream";

/// The root has no character that means anything in JSON.
pub fn routes(root: &str) -> Router {
    let text = Bytes::from(DESCRIPTION.replace(USUAL_ROOT, root));
    let sent = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-cache")];
    Router::new()
        .route(&format!("{root}/{OPENAPI_PATH}"), get(async move || (sent, text)))
        .method_not_allowed_fallback(wrong_method)
}
