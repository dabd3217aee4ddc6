//! The protocol over HTTP: this module turns requests into calls on the store, and the results into responses.
//!
//! `server` hands every request to [`Api::respond`]. That refuses requests which break a server-wide limit, applies
//! the CORS policy, and passes the rest to an axum router. On the way out it adds the headers that all responses
//! share, and counts the request. The router holds the streams' URLs, the health routes, and the routes that the
//! [`Features`] bring. A plain append, read or creation takes a shortcut to its handler.
//!
//! Each part imports only from the parts below it in this table, and none imports from this file.
//!
//! | part | job |
//! | --- | --- |
//! | `handlers/` | Has a file for each method. A handler parses a request, calls the store and builds the response. |
//! | `cors` | Applies the policy for web pages of other origins, with tower-http's layer. |
//! | `request/` | Reads a request: the stream's name, the query, the headers, the body and the caller's rights. |
//! | `app` | Holds the settings and the state that handlers share. |
//! | `direct` | Has the bodies that a plain HTTP/1.1 connection writes to its socket itself. |
//! | `drain` | Lets long work finish, and refuses new work, while the server is about to stop. |
//! | `origins`, `forwarding` | Say which origins are admitted, and what to believe from reverse proxies. |
//! | `live/` | Has the responses that wait for new data: long-polls, server-sent events and followers. |
//! | `response/` | Builds responses: pages of a stream, cache headers, compression and errors. |
//! | `headers`, `paths`, `chunked`, `metrics`, `offload` | Hold the names and small helpers that all the parts use. |
//!
//! These invariants hold throughout:
//!
//! - The rules of the protocol live in `protocol`. This module only translates them to and from HTTP.
//! - A caller's rights are checked before the store is asked anything about a stream.
//! - Every failure becomes a [`Problem`], which is the one place where errors get their status and body.
//! - Work that grows with a request is either done in bounded steps that yield, or moved off the network threads.
//! - Only `live/` has locks, and it states their order.

mod app;
pub mod chunked;
mod cors;
mod direct;
mod drain;
mod forwarding;
pub mod handlers;
pub mod headers;
pub mod live;
mod metrics;
mod offload;
mod origins;
mod paths;
pub mod request;
pub mod response;

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use bytesize::ByteSize;
use tower::Service;
use tracing::Level;

pub use self::app::{App, Settings};
use self::cors::Cors;
pub use self::direct::Direct;
pub use self::drain::DrainGuard;
pub use self::forwarding::{Forwarding, Peer};
pub use self::handlers::{Exchange, Overlay};
use self::handlers::{Streams, health};
pub use self::metrics::{GaugeGuard, Operation};
pub use self::offload::offload;
pub use self::origins::Origins;
use self::paths::HEALTH_PATHS;
pub use self::paths::{CONSOLE_PATH, LISTING_PATH, OPENAPI_PATH, PROXIED_PATH, PROXY_PATH};
pub use self::request::{Caller, RequestBody, parse, query, target};
pub use self::response::{Audience, Problem, caching};
use crate::store::Store;
use crate::traces::Span;

/// What the extensions of the protocol add to the server.
pub struct Features {
    pub routes: Router,
    /// The first overlay that handles a request answers it.
    pub overlays: Vec<Arc<dyn Overlay>>,
}

/// The whole HTTP interface of a server: the router, and the layers around it.
pub struct Api {
    app: Arc<App>,
    cors: Cors,
    router: Router,
    streams: Arc<Streams>,
}

impl Api {
    pub fn new(settings: Settings, store: Arc<Store>, features: impl FnOnce(&Arc<App>) -> Features) -> Self {
        let stream_paths = format!("{}/{{*name}}", settings.root);
        let app = Arc::new(App::new(settings, store));
        let Features { routes, overlays } = features(&app);
        let streams = Arc::new(Streams { app: app.clone(), overlays });
        let [health, readiness, metrics] = HEALTH_PATHS;
        let router = Router::new()
            .route(health, get(health::health))
            .route(readiness, get(health::readiness))
            .route(metrics, get(health::metrics))
            .method_not_allowed_fallback(health::wrong_method)
            .route(&stream_paths, any(handlers::handle).with_state(streams.clone()))
            .fallback(unknown_path)
            .with_state(app.clone())
            .merge(routes);
        Self { cors: Cors::new(&app.settings.origins, router.clone()), app, router, streams }
    }

    pub fn app(&self) -> &Arc<App> {
        &self.app
    }

    /// Counts as an open connection for as long as it is held.
    pub fn count_connection(&self) -> GaugeGuard {
        GaugeGuard::new(&self.app.metrics.connections, 1)
    }

    /// Answers one request. The head is only borrowed, so that a connection can use its allocations again, but it may
    /// come back empty.
    ///
    /// The outermost layers, which count the request and add the shared headers, are plain code and not axum middleware,
    /// because each such middleware costs every request several allocations.
    pub async fn respond(&self, request: &mut Parts, body: Body, peer: Peer) -> Response {
        let (started, operation) = (Instant::now(), Operation::of(request, &self.app.settings.root));
        // The query is left out, since it may hold a token.
        let logged = tracing::enabled!(Level::DEBUG).then(|| format!("{} {:?}", request.method, request.uri.path()));
        let must_close = peer.is_over_limit && request.version < Version::HTTP_2;
        let page_headers = self.cors.page_headers(request);
        let span = Span::of_request(request, &paths::HEALTH_PATHS);
        let mut response = self.route(request, body, operation, peer).await;
        let headers = response.headers_mut();
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
        headers.insert(headers::RESOURCE_POLICY, const { HeaderValue::from_static("cross-origin") });
        if let Some(page_headers) = page_headers {
            page_headers.add_to(headers);
        }
        if must_close {
            headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        let (status, took) = (response.status(), started.elapsed());
        let operation = response.extensions().get().copied().unwrap_or(operation);
        self.app.metrics.observe(operation, status, took);
        if let Some(span) = span {
            span.end_request(operation.as_str(), status);
        }
        if let Some(request) = logged {
            tracing::debug!(status = status.as_u16(), seconds = took.as_secs_f64(), "{request}");
        }
        response
    }

    /// Checks the limits and the CORS policy, and hands the request to the router if it passes them.
    async fn route(&self, request: &mut Parts, body: Body, operation: Operation, peer: Peer) -> Response {
        if let Some(problem) = self.refusal(request, peer).or_else(|| self.cors.refusal(request)) {
            RequestBody::new(request, body).discard();
            return self.cors.refuse(request, problem);
        }
        if request.extensions.get() != Some(&peer) {
            request.extensions.insert(peer);
        }
        let has_cors = Cors::applies_to(request);
        // The router would reach the same handler, after several allocations that an append then holds until the sync.
        // Without them, appends to 10,000 streams are 11% faster.
        if !has_cors && matches!(operation, Operation::Append | Operation::Read | Operation::Create) {
            return self.streams.handle(request, body).await;
        }
        let request = Request::from_parts(std::mem::replace(request, Request::new(()).into_parts().0), body);
        let mut response = match has_cors {
            true => Box::pin(self.cors.route(request)).await,
            false => Box::pin(self.router.clone().call(request)).await.into_response(),
        };
        if response.status() == StatusCode::NO_CONTENT {
            // The router puts this header even where HTTP forbids it.
            response.headers_mut().remove(header::CONTENT_LENGTH);
        }
        response
    }

    /// The limits that hold on every route.
    fn refusal(&self, request: &Parts, peer: Peer) -> Option<Problem> {
        let settings = &self.app.settings;
        // A server that is merely busy must not be taken for dead, and its operator must see why it is.
        if peer.is_over_limit && !HEALTH_PATHS.contains(&request.uri.path()) {
            return Some(Problem::unavailable(
                "TOO_MANY_CONNECTIONS",
                "the server is at its --max-connections; try again",
            ));
        }
        if settings.is_local_only && !settings.forwarding.has_allowed_host(request) {
            let message = "a server without credentials answers only to local host names; \
                give it credentials, --allow-anonymous or --public-url";
            return Some(Problem::bad_request("HOST_NOT_ALLOWED", message));
        }
        let target = request.uri.path_and_query().map_or(0, |target| target.as_str().len());
        let fields: usize = request.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
        let limit = settings.max_header_bytes;
        (target + fields > limit).then(|| {
            let message =
                format!("the URL and headers are larger than the {} of --max-header-size", ByteSize(limit as u64));
            Problem::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "HEADERS_TOO_LARGE", message)
        })
    }
}

async fn unknown_path(State(app): State<Arc<App>>, request: Request) -> Problem {
    RequestBody::of(request).1.discard();
    let message = format!("nothing is served at this path; streams are at {}/NAME", app.settings.root);
    Problem::new(StatusCode::NOT_FOUND, "UNKNOWN_PATH", message)
}
