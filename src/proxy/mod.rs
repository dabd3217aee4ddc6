//! The proxy extension: the server makes an HTTP request for a client, and stores the response as a stream. A client
//! that loses its connection can then resume the response, such as a language model's, without repeating the request.
//!
//! # The path of a request
//!
//! 1. A client posts to `/v1/proxy`, and names the other server, called the upstream, in a header. `outgoing` builds
//!    the request, and `upstream` checks its URL against the operator's `allowlist` and sends it.
//! 2. When the response begins, `upstream` creates a hidden stream under `__ds/proxy/`. The client gets a `signed_url`,
//!    with which it reads that stream as it would any other, and some `upstream_headers`.
//! 3. A task in `pipe` appends the body as it arrives, after `decoding` has undone any compression. It does so whether
//!    or not anybody is reading, and closes the stream with an `outcome` that says how the response ended. Until then
//!    operators find it among the `running` ones.
//!
//! # Invariants
//!
//! - The routes and the task communicate only through the stream, so they may run on different nodes of a cluster. An
//!   abort sets an attribute of the stream that the task watches, and deleting the stream ends the task too.
//! - The secrets in the headers that the operator attaches are never logged, and `masking` keeps them out of responses.
//! - Every stream is closed in the end. `orphans` closes those that a process was filling when it died.

mod allowlist;
mod decoding;
mod masking;
mod orphans;
mod outcome;
mod outgoing;
mod pipe;
mod running;
mod signed_url;
mod state;
mod upstream;
mod upstream_headers;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{self, any};
use tokio::sync::Semaphore;

pub use self::allowlist::Allowed;
use self::outcome::Labels;
pub use self::outgoing::{AttachedHeader, StrippedHeader};
pub use self::state::Settings;
use self::state::{Proxy, stream_of};
use crate::http::handlers::health::wrong_method;
use crate::http::handlers::{get, head};
use crate::http::response::no_content;
use crate::http::{App, Audience, Caller, PROXIED_PATH, PROXY_PATH, Problem, RequestBody, query, target};
use crate::outbound::{Keyring, Outbound};
use crate::protocol::{Refusal, Timestamp};
use crate::store::Error;

/// Starts the proxy. Without settings it forwards nothing, but still closes the streams that an earlier process left open.
pub fn start(app: Arc<App>, settings: Option<Settings>, outbound: Arc<Outbound>, keyring: Arc<Keyring>) -> Router {
    let run = format!("{:016x}", fastrand::u64(..));
    let store = app.store.clone();
    if store.is_shared() {
        if settings.is_some() {
            tokio::spawn(orphans::send_heartbeats(store.clone(), run.clone()));
        }
        tokio::spawn(orphans::watch_heartbeats(store, run.clone()));
    } else {
        tokio::spawn(orphans::close_earlier_runs(store, run.clone()));
    }
    let listing_path = format!("{}/{PROXIED_PATH}", app.settings.root);
    let Some(settings) = settings else {
        let is_off =
            async || Problem::new(StatusCode::NOT_FOUND, "UNKNOWN_PATH", "the proxy is off; --proxy-allow turns it on");
        return Router::new().route(&listing_path, any(is_off));
    };
    let upstreams = Arc::new(Semaphore::new(settings.max_upstreams));
    let routes = Router::new().route(&listing_path, routing::get(list_running));
    let proxy = Arc::new(Proxy { app, settings, outbound, keyring, upstreams, running: Default::default(), run });
    let paths = [PROXY_PATH.into(), format!("{PROXY_PATH}/"), format!("{PROXY_PATH}/{{*id}}")];
    paths
        .iter()
        .fold(routes.method_not_allowed_fallback(wrong_method), |router, path| router.route(path, any(route)))
        .with_state(proxy)
}

async fn list_running(State(proxy): State<Arc<Proxy>>, request: Parts) -> Response {
    let sent = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
    let admitted = Caller::admit(&proxy.app, &request).await.and_then(|caller| caller.may_administer_the_server());
    let answer = admitted.map(|()| (sent, format!("{}\n", proxy.running.describe())));
    proxy.app.for_credentials_only(&request.method, answer.into_response())
}

async fn route(State(proxy): State<Arc<Proxy>>, request: Request) -> Response {
    let (head, mut body) = RequestBody::of(request);
    let answer = proxy.dispatch(&head, &mut body).await;
    let response = body.conclude(answer.map_err(|problem| match problem.status() {
        status @ StatusCode::NOT_FOUND => {
            Problem::new(status, "NOT_FOUND", "there is no such stream; it may have expired or been deleted")
        }
        _ => problem,
    }));
    proxy.app.for_credentials_only(&head.method, response)
}

impl Proxy {
    async fn dispatch(&self, request: &Parts, body: &mut RequestBody) -> Result<Response, Problem> {
        let caller = Caller::admit_by_parameter(&self.app, request, Some("secret")).await?;
        let query = request.uri.query().unwrap_or_default();
        let Some(id) = target::below(PROXY_PATH, request.uri.path()).filter(|id| !id.is_empty()) else {
            if request.method != Method::POST {
                return Err(Problem::wrong_method(HeaderValue::from_static("POST, OPTIONS")));
            }
            caller.may_proxy()?;
            return Box::pin(self.forward(request, body)).await;
        };
        // No other spelling of an id can have been signed, and none names a stream.
        let name = stream_of(id);
        match request.method {
            Method::GET => {
                let until = self.may_read(&caller, id, query).await?;
                get::read(&self.app, Audience { is_public: false, until }, &Labels, &name, request).await
            }
            Method::HEAD => {
                caller.may_proxy()?;
                head::head(&self.app, &Labels, &name, |_| false).await
            }
            Method::PATCH => {
                self.check_signature(id, query).await?;
                if query::parameter(query, "action")?.as_deref() != Some("abort") {
                    return Err(Problem::bad_request(
                        "INVALID_ACTION",
                        "PATCH needs action=abort, which is the only action",
                    ));
                }
                pipe::abort(&self.app.store, &name).await?;
                Ok(no_content())
            }
            Method::DELETE => {
                caller.may_proxy()?;
                match self.app.store.delete(&name).await {
                    Ok(()) | Err(Error::Refused(Refusal::NotFound)) => Ok(no_content()),
                    Err(error) => Err(error.into()),
                }
            }
            _ => Err(Problem::wrong_method(HeaderValue::from_static("GET, HEAD, PATCH, DELETE, OPTIONS"))),
        }
    }

    /// Returns the time until which the caller may read. A token with the right to proxy needs no valid signature.
    async fn may_read(&self, caller: &Caller<'_>, id: &str, query: &str) -> Result<Option<Timestamp>, Problem> {
        match self.check_signature(id, query).await {
            Ok(expiry) => Ok(Some(expiry)),
            Err(_) if caller.has_token() => caller.may_proxy(),
            Err(problem) => Err(problem),
        }
    }
}
