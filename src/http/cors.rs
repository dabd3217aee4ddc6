//! Which web pages may use the server.

use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};

use super::headers::{self, METHODS};
use super::response::Problem;

const ALLOWED_HEADERS: &str = "authorization, content-type, content-encoding, if-match, if-none-match, last-event-id, \
    stream-closed, stream-seq, stream-ttl, stream-expires-at, stream-forked-from, stream-fork-offset, \
    stream-fork-sub-offset, stream-retention-seconds, stream-retention-bytes, stream-trim-before, \
    producer-id, producer-epoch, producer-seq, upstream-url, upstream-method, upstream-authorization";
const EXPOSED_HEADERS: &str = "stream-next-offset, stream-up-to-date, stream-closed, stream-cursor, \
    stream-start-offset, stream-earliest-offset, stream-ttl, stream-expires-at, stream-retention-seconds, \
    stream-retention-bytes, stream-sse-data-encoding, producer-epoch, producer-seq, producer-expected-seq, \
    producer-received-seq, etag, location, retry-after, content-encoding, www-authenticate, \
    upstream-content-type, upstream-status, upstream-outcome";

pub enum Origins {
    Any,
    /// Pages that this machine serves, on any port.
    Local,
    Listed(Vec<String>),
}

/// What the policy means for one request.
pub struct Verdict {
    allowed: Option<HeaderValue>,
    varies: bool,
}

impl Origins {
    pub(super) fn judge(&self, request: &Request) -> Verdict {
        let origin = request.headers().get(header::ORIGIN);
        // A cache may hand the answer to a request without an origin on to a page.
        let is_cacheable = request.method() == Method::GET;
        let allowed = match self {
            Self::Any => (is_cacheable || origin.is_some()).then_some(HeaderValue::from_static("*")),
            Self::Local => origin.filter(|origin| is_local(origin)).cloned(),
            Self::Listed(listed) => origin.filter(|origin| listed.iter().any(|allowed| allowed == *origin)).cloned(),
        };
        Verdict { allowed, varies: !matches!(self, Self::Any) && (is_cacheable || origin.is_some()) }
    }
}

fn is_local(origin: &HeaderValue) -> bool {
    let Ok(origin) = Uri::try_from(origin.as_bytes()) else { return false };
    let is_local = |host: &str| matches!(host, "localhost" | "127.0.0.1" | "[::1]") || host.ends_with(".localhost");
    origin.scheme().is_some() && origin.host().is_some_and(is_local)
}

/// As the console's is. Browsers say so in `Sec-Fetch-Site` too, but not over plain HTTP.
fn is_own(origin: &HeaderValue, request: &Request) -> bool {
    let authority = origin.to_str().ok().and_then(|origin| origin.split_once("://")).map(|(_, authority)| authority);
    authority.zip(request.headers().get(header::HOST)).is_some_and(|(authority, host)| host == authority)
}

impl Verdict {
    /// The response, if the request is to go no further.
    pub fn answer(&self, request: &Request) -> Option<Response> {
        let sent = request.headers();
        match *request.method() {
            Method::OPTIONS => Some(preflight(sent)),
            // Browsers send a plain-text POST without asking first, and would only hide its answer.
            Method::POST
                if self.allowed.is_none()
                    && sent.get(header::ORIGIN).is_some_and(|origin| !is_own(origin, request))
                    && sent.get(headers::FETCH_SITE).is_none_or(|site| site != "same-origin") =>
            {
                let message = "pages of this origin may not use the server; admit it with --cors-origin";
                Some(Problem::bad_request("ORIGIN_NOT_ALLOWED", message).into_response())
            }
            _ => None,
        }
    }

    pub fn add_to(self, headers: &mut HeaderMap) {
        if self.varies {
            headers::add_to_list(headers, header::VARY, HeaderValue::from_static("origin"));
        }
        if let Some(origin) = self.allowed {
            headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            headers::add_to_list(
                headers,
                header::ACCESS_CONTROL_EXPOSE_HEADERS,
                const { HeaderValue::from_static(EXPOSED_HEADERS) },
            );
        }
    }
}

fn preflight(sent: &HeaderMap) -> Response {
    // Pages add headers of their own, such as for tracing, and the server ignores those.
    let asked = headers::list(sent, &header::ACCESS_CONTROL_REQUEST_HEADERS);
    let further = asked.filter(|name| !ALLOWED_HEADERS.split(", ").any(|known| known.eq_ignore_ascii_case(name)));
    let allowed: Vec<&str> = [ALLOWED_HEADERS].into_iter().chain(further).collect();
    let headers = [
        (header::ALLOW, METHODS),
        (header::ACCESS_CONTROL_ALLOW_METHODS, METHODS),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, headers::value(allowed.join(", "))),
        (header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("7200")),
    ];
    (StatusCode::NO_CONTENT, headers).into_response()
}
