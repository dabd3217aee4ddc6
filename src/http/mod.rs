//! The protocol over HTTP.
//!
//! [`Api::respond`] sees every request. It answers preflights, passes the rest to the router, and adds the
//! headers that all responses share. That is done by hand because layers cost a tenth of the request rate.
//!
//! Handlers are thin: they parse a request, call the store once, and spell its answer. Any failure becomes
//! a [`Problem`], which is the one place where errors get their status and body.

mod body;
mod caching;
mod cors;
mod headers;
mod page;
mod problem;
mod read;
mod sse;
mod target;
mod write;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use tower_service::Service;

pub use self::cors::Origins;
use self::problem::Problem;
use crate::protocol::TtlMode;
use crate::store::Store;

const METHODS: HeaderValue = HeaderValue::from_static("GET, HEAD, PUT, POST, PATCH, DELETE, OPTIONS");

pub struct Settings {
    /// The path above all streams, without a trailing slash.
    pub root: String,
    pub long_poll_timeout: Duration,
    pub sse_lifetime: Duration,
    pub max_read: u64,
    pub max_append: usize,
    pub body_timeout: Duration,
    pub ttl_mode: TtlMode,
    pub origins: Origins,
}

/// What handlers work with.
struct App {
    settings: Settings,
    store: Arc<Store>,
    feeds: sse::Feeds,
}

pub struct Api {
    app: Arc<App>,
    router: Router,
}

impl Api {
    pub fn new(settings: Settings, store: Arc<Store>) -> Self {
        let streams = format!("{}/{{*name}}", settings.root);
        let app = Arc::new(App { settings, store, feeds: sse::Feeds::default() });
        let router = Router::new().route(&streams, any(stream)).fallback(elsewhere).with_state(app.clone());
        Self { app, router }
    }

    pub fn respond(&self, request: Request) -> impl Future<Output = Response> + use<> {
        let verdict = self.app.settings.origins.judge(&request);
        let routed = match verdict.answer(&request) {
            Some(answer) => Err(Box::new(answer)),
            None => Ok(self.router.clone().call(request)),
        };
        async move {
            let mut response = match routed {
                Ok(routed) => routed.await.into_response(),
                Err(answer) => *answer,
            };
            let headers = response.headers_mut();
            headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            headers.insert(headers::RESOURCE_POLICY, HeaderValue::from_static("cross-origin"));
            verdict.add_to(headers);
            response
        }
    }
}

async fn stream(State(app): State<Arc<App>>, request: Request) -> Response {
    let (head, mut body) = request.into_parts();
    dispatch(&app, &head, &mut body).await.unwrap_or_else(|problem| {
        body::discard(&head.headers, body);
        problem.into_response()
    })
}

async fn dispatch(app: &Arc<App>, head: &Parts, body: &mut Body) -> Result<Response, Problem> {
    let name = target::stream_name(&app.settings.root, head.uri.path())?;
    // Boxed, so that appends do not pay for the size of the other handlers.
    match head.method {
        Method::POST => write::append(app, &name, head, body).await,
        Method::GET => Box::pin(read::get(app, &name, head)).await,
        Method::PUT => Box::pin(write::create(app, &name, head, body)).await,
        Method::HEAD => Box::pin(read::head(app, &name)).await,
        Method::PATCH => Box::pin(write::trim(app, &name, head, body)).await,
        Method::DELETE => Box::pin(write::delete(app, &name)).await,
        _ => {
            let message = "a stream takes PUT, POST, GET, HEAD, PATCH and DELETE";
            Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, "METHOD_NOT_ALLOWED", message)
                .with(header::ALLOW, METHODS))
        }
    }
}

async fn elsewhere(State(app): State<Arc<App>>, request: Request) -> Problem {
    let (head, body) = request.into_parts();
    body::discard(&head.headers, body);
    let message = format!("nothing is served at this path; streams are at {}/NAME", app.settings.root);
    Problem::new(StatusCode::NOT_FOUND, "UNKNOWN_PATH", message)
}
