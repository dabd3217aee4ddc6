//! The protocol over HTTP.
//!
//! [`Api::respond`] sees every request. It answers preflights, passes the rest to the router, counts them,
//! and adds the headers that all responses share. That is done by hand, since every layer costs every request.
//!
//! Handlers are thin: they parse a request, call the store once, and spell its answer. Access is decided
//! before they run. Any failure becomes a [`Problem`], the one place where errors get their status and body.

mod body;
mod caching;
mod caller;
mod compression;
mod cors;
mod front;
pub mod headers;
mod metrics;
mod operation;
pub mod page;
mod problem;
pub mod read;
mod sse;
pub mod target;
mod turns;
mod write;

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use bytesize::ByteSize;
use tokio::sync::Semaphore;
use tower_service::Service;
use tracing::Level;

pub use self::body::Upload;
pub use self::caller::{Audience, Caller};
use self::compression::Encoders;
pub use self::cors::Origins;
pub use self::front::{Front, Peer};
pub use self::metrics::Share;
use self::metrics::{Metrics, Operation};
pub use self::problem::Problem;
pub use self::read::Extension;
use self::turns::Turns;
use crate::access::{Credentials, Permission, RateLimit};
use crate::protocol::TtlMode;
use crate::store::{self, Store};

pub const PROXY_PATH: &str = "/v1/proxy";
const METHODS: HeaderValue = HeaderValue::from_static("GET, HEAD, PUT, POST, PATCH, DELETE, OPTIONS");

pub struct Settings {
    /// The path above all streams, without a trailing slash.
    pub root: String,
    pub long_poll_timeout: Duration,
    pub sse_lifetime: Duration,
    pub ttl_mode: TtlMode,
    pub compresses: bool,
    pub front: Front,

    /// None if the server is open to all who can reach it.
    pub credentials: Option<Credentials>,
    /// Whether it is open only because nobody else should be able to reach it.
    pub is_local_only: bool,
    pub origins: Origins,
    pub rate_limit: Option<RateLimit>,

    pub max_read: u64,
    pub max_append: usize,
    pub max_in_flight: usize,
    pub max_large_reads: usize,
    pub max_header_bytes: usize,
    pub body_timeout: Duration,
}

/// What handlers work with.
pub struct App {
    pub settings: Settings,
    pub store: Arc<Store>,
    metrics: Metrics,
    feeds: sse::Feeds,
    encoders: Encoders,
    turns: Turns,
    cores: Arc<Semaphore>,
}

impl App {
    /// Runs heavy work away from the async workers, on no more threads than there are cores.
    async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, store::Error> {
        let core = self.cores.clone().acquire_owned().await;
        let outcome = tokio::task::spawn_blocking(move || (work(), core).0).await;
        outcome.map_err(|_| store::Error::Stopping)
    }
}

pub struct Api {
    app: Arc<App>,
    router: Router,
}

impl Api {
    /// `features` gives the routes of everything beyond the base protocol.
    pub fn new(settings: Settings, store: Arc<Store>, features: impl FnOnce(&Arc<App>) -> Router) -> Self {
        let streams = format!("{}/{{*name}}", settings.root);
        let app = Arc::new(App {
            metrics: Metrics::new(&store),
            feeds: sse::Feeds::default(),
            encoders: Encoders::default(),
            turns: Turns::start(settings.max_large_reads),
            cores: Arc::new(Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from))),
            settings,
            store,
        });
        let [health, readiness, metrics] = operation::PATHS;
        let router = Router::new()
            .route(health, get(operation::health))
            .route(readiness, get(operation::readiness))
            .route(metrics, get(operation::metrics))
            .method_not_allowed_fallback(operation::wrong_method)
            .route(&streams, any(stream))
            .fallback(elsewhere)
            .with_state(app.clone())
            .merge(features(&app));
        Self { app, router }
    }

    /// Counts as an open connection for as long as it is held.
    pub fn count_connection(&self) -> Share {
        Share::new(&self.app.metrics.connections, 1)
    }

    pub fn respond(&self, mut request: Request, peer: Peer) -> impl Future<Output = Response> + use<> {
        let (app, started) = (self.app.clone(), Instant::now());
        let operation = Operation::of(&request, &app.settings.root);
        // The query is left out, since it may hold a token.
        let logged =
            tracing::enabled!(Level::DEBUG).then(|| format!("{} {:?}", request.method(), request.uri().path()));
        let verdict = app.settings.origins.judge(&request);
        let must_close = peer.is_surplus && request.version() < Version::HTTP_2;
        let mut routed =
            match self.refusal(&request, peer).map(Problem::into_response).or_else(|| verdict.answer(&request)) {
                Some(answer) => {
                    Upload::of(request).1.discard();
                    Err(Box::new(answer))
                }
                None => {
                    request.extensions_mut().insert(peer);
                    Ok(self.router.clone().call(request))
                }
            };
        async move {
            let mut response = match &mut routed {
                Ok(routed) => routed.await.into_response(),
                Err(answer) => std::mem::take(&mut **answer),
            };
            let headers = response.headers_mut();
            headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            headers.insert(headers::RESOURCE_POLICY, HeaderValue::from_static("cross-origin"));
            verdict.add_to(headers);
            if must_close {
                headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            let (status, took) = (response.status(), started.elapsed());
            app.metrics.record(operation, status, took);
            if let Some(request) = logged {
                tracing::debug!(status = status.as_u16(), seconds = took.as_secs_f64(), "{request}");
            }
            response
        }
    }

    /// The limits that hold on every route.
    fn refusal(&self, request: &Request, peer: Peer) -> Option<Problem> {
        let settings = &self.app.settings;
        // A server that is merely busy must not be taken for dead, and its operator must see why it is.
        if peer.is_surplus && !operation::PATHS.contains(&request.uri().path()) {
            return Some(Problem::unavailable(
                "TOO_MANY_CONNECTIONS",
                "the server is at its --max-connections; try again",
            ));
        }
        if settings.is_local_only && !settings.front.is_meant_for_us(request) {
            let message = "a server without credentials answers only to local host names; \
                give it credentials, --allow-anonymous or --public-url";
            return Some(Problem::bad_request("HOST_NOT_ALLOWED", message));
        }
        let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
        let fields: usize = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
        let limit = settings.max_header_bytes;
        (target + fields > limit).then(|| {
            let message =
                format!("the URL and headers are larger than the {} of --max-header-size", ByteSize(limit as u64));
            Problem::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "HEADERS_TOO_LARGE", message)
        })
    }
}

async fn stream(State(app): State<Arc<App>>, request: Request) -> Response {
    let (head, mut upload) = Upload::of(request);
    let answer = dispatch(&app, &head, &mut upload).await;
    upload.conclude(answer)
}

async fn dispatch(app: &Arc<App>, head: &Parts, upload: &mut Upload) -> Result<Response, Problem> {
    let caller = Caller::admit(app, head).await?;
    let name = target::stream_name(&app.settings.root, head.uri.path())?;
    write::refuse_conditions(head)?;
    // Boxed, so that appends do not pay for the size of the other handlers.
    match head.method {
        Method::POST => {
            caller.may(Permission::Write, &name)?;
            write::append(app, &name, head, upload).await
        }
        Method::PUT => {
            caller.may(Permission::Write, &name)?;
            Box::pin(write::create(app, &caller, &name, head, upload)).await
        }
        Method::GET => {
            let audience = caller.may_read(&name)?;
            Box::pin(read::get(app, audience, &(), &name, head)).await
        }
        Method::HEAD => {
            caller.may_read(&name)?;
            Box::pin(read::head(app, &(), &name)).await
        }
        Method::PATCH => {
            caller.may(Permission::Admin, &name)?;
            Box::pin(write::trim(app, &name, head, upload)).await
        }
        Method::DELETE => {
            caller.may(Permission::Admin, &name)?;
            Box::pin(write::delete(app, &name)).await
        }
        _ => Err(Problem::wrong_method(METHODS)),
    }
}

async fn elsewhere(State(app): State<Arc<App>>, request: Request) -> Problem {
    Upload::of(request).1.discard();
    let message = format!("nothing is served at this path; streams are at {}/NAME", app.settings.root);
    Problem::new(StatusCode::NOT_FOUND, "UNKNOWN_PATH", message)
}
