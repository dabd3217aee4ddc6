//! Cross-origin resource sharing (CORS): which web pages may use the server.
//!
//! tower-http's layer admits origins and answers preflights. Only a request with an `Origin` header or the method
//! OPTIONS passes through it, since the layer builds a map of headers for every request that it sees. What the layer
//! cannot do is done by hand here, with the reason beside it.

use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use tower::{Layer, Service};
use tower_http::cors::{AllowOrigin, CorsLayer, Vary};

use super::headers::{self, METHODS};
use super::origins::Origins;
use super::request::RequestBody;
use super::response::Problem;

/// How long a browser may remember the answer to a preflight.
const PREFLIGHT_LIFETIME: Duration = Duration::from_secs(7200);
const ALLOWED_HEADERS: &str = "authorization, content-type, content-encoding, if-match, if-none-match, last-event-id, \
    stream-closed, stream-seq, stream-ttl, stream-expires-at, stream-forked-from, stream-fork-offset, \
    stream-fork-sub-offset, stream-retention-seconds, stream-retention-bytes, stream-trim-before, \
    stream-compact-by, producer-id, producer-epoch, producer-seq, upstream-url, upstream-method, \
    upstream-authorization";
const EXPOSED_HEADERS: &str = "stream-next-offset, stream-up-to-date, stream-closed, stream-cursor, stream-seq, \
    stream-start-offset, stream-earliest-offset, stream-ttl, stream-expires-at, stream-retention-seconds, \
    stream-retention-bytes, stream-sse-data-encoding, producer-epoch, producer-seq, producer-expected-seq, \
    producer-received-seq, etag, location, retry-after, content-encoding, www-authenticate, \
    stream-snapshot-offset, stream-until-reached, stream-compact-by, stream-compacted-to, stream-forked-from, \
    stream-fork-offset, upstream-content-type, upstream-status, upstream-outcome";

/// Whether a page came from this server, as the console does. Browsers say so in `Sec-Fetch-Site` too, but not over
/// plain HTTP.
fn is_own(origin: &HeaderValue, request: &Parts) -> bool {
    let authority = origin.to_str().ok().and_then(|origin| origin.split_once("://")).map(|(_, authority)| authority);
    authority.zip(request.headers.get(header::HOST)).is_some_and(|(authority, host)| host == authority)
}

pub struct Cors {
    origins: Origins,
    /// The router, inside tower-http's layer.
    layered: tower_http::cors::Cors<Router>,
}

impl Cors {
    pub fn new(origins: &Origins, router: Router) -> Self {
        let policy = origins.clone();
        let allowed = AllowOrigin::predicate(move |origin, _| policy.allow(origin));
        let layer = CorsLayer::new().allow_origin(allowed).max_age(PREFLIGHT_LIFETIME).vary(Vary::list([]));
        Self { origins: origins.clone(), layered: layer.layer(router) }
    }

    /// Whether a request must be routed through [`Cors::route`].
    pub fn applies_to(request: &Parts) -> bool {
        request.headers.contains_key(header::ORIGIN) || request.method == Method::OPTIONS
    }

    /// Passes a request through the layer to the router. The layer answers OPTIONS itself.
    pub fn route(&self, mut request: Request) -> impl Future<Output = Response> + use<> {
        let preflight = (request.method() == Method::OPTIONS).then(|| preflight_headers(request.headers()));
        if preflight.is_some() {
            // The layer would drop a body unread, which resets the connection.
            let (head, body) = RequestBody::of(request);
            body.discard();
            request = Request::from_parts(head, Body::empty());
        }
        let routed = self.layered.clone().call(request);
        async move {
            let Ok(response) = routed.await;
            match preflight {
                // The layer's own status is 200.
                Some(headers) => (StatusCode::NO_CONTENT, headers, response).into_response(),
                None => response,
            }
        }
    }

    /// Browsers send a plain-text POST without a preflight. The layer would let it append, and only hide the response
    /// from the page, so such a request is refused here.
    pub fn refusal(&self, request: &Parts) -> Option<Problem> {
        let sent = &request.headers;
        let is_foreign = |origin| !self.origins.allow(origin) && !is_own(origin, request);
        let is_refused = request.method == Method::POST
            && sent.get(header::ORIGIN).is_some_and(is_foreign)
            && sent.get(headers::FETCH_SITE).is_none_or(|site| site != "same-origin");
        let message = "pages of this origin may not use the server; admit it with --cors-origin";
        is_refused.then(|| Problem::bad_request("ORIGIN_NOT_ALLOWED", message))
    }

    /// The response to a request that is refused before it is routed, which an admitted page may read too. It cannot
    /// go through the layer, because that approves every OPTIONS request.
    pub fn refuse(&self, request: &Parts, problem: Problem) -> Response {
        let admitted = request.headers.get(header::ORIGIN).filter(|origin| self.origins.allow(origin));
        (admitted.map(|origin| [(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone())]), problem).into_response()
    }

    /// The headers to add to the response, if a page may see that. A GET needs them even without an `Origin`, and so
    /// without the layer, since a cache may hand its response on to a page.
    pub fn page_headers(&self, request: &Parts) -> Option<PageHeaders> {
        let may_reach_a_page = request.method == Method::GET || request.headers.contains_key(header::ORIGIN);
        may_reach_a_page.then_some(PageHeaders { allows_any_origin: matches!(self.origins, Origins::Any) })
    }
}

/// The headers of an answer to OPTIONS that the layer cannot write. It sends no `Allow`, and it spells a list of methods
/// without the spaces that `Allow` has. It allows either a fixed list of headers or those asked for, but not both.
fn preflight_headers(sent: &HeaderMap) -> HeaderMap {
    // Pages add headers of their own, such as for tracing, and the server ignores those.
    let asked = headers::list(sent, &header::ACCESS_CONTROL_REQUEST_HEADERS);
    let further = asked.filter(|name| !ALLOWED_HEADERS.split(", ").any(|known| known.eq_ignore_ascii_case(name)));
    let allowed: Vec<&str> = [ALLOWED_HEADERS].into_iter().chain(further).collect();
    HeaderMap::from_iter([
        (header::ALLOW, METHODS),
        (header::ACCESS_CONTROL_ALLOW_METHODS, METHODS),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, headers::value(allowed.join(", "))),
    ])
}

/// The CORS headers of every response that a web page may see, whether or not it came through the layer.
pub struct PageHeaders {
    allows_any_origin: bool,
}

impl PageHeaders {
    pub fn add_to(self, sent: &mut HeaderMap) {
        if self.allows_any_origin {
            // With a wildcard, one cached copy serves every page.
            sent.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, const { HeaderValue::from_static("*") });
        } else {
            // The layer would add a second `Vary` line, and some caches see only one.
            headers::add_to_list(sent, header::VARY, HeaderValue::from_static("origin"));
        }
        if sent.contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN) {
            // The layer would replace the names that an overlay has exposed.
            let exposed = const { HeaderValue::from_static(EXPOSED_HEADERS) };
            headers::add_to_list(sent, header::ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
        }
    }
}
