//! Making the upstream request, and answering the client as soon as the response begins.

use std::time::Duration;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::Response;
use reqwest::Url;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::outcome::CONTENT_TYPE;
use super::pipe::Pipe;
use super::state::{Proxy, stream_of};
use super::{allowlist, decoding, orphans};
use crate::http::response::{SANDBOX, respond};
use crate::http::{Problem, RequestBody, headers, parse};
use crate::outbound::{Failure, random_id, read_at_most};
use crate::protocol::{Attributes, CreateRequest, Expiry, TtlMode};

const URL: HeaderName = HeaderName::from_static("upstream-url");
const METHOD: HeaderName = HeaderName::from_static("upstream-method");
const AUTHORIZATION: HeaderName = HeaderName::from_static("upstream-authorization");
const STATUS: HeaderName = HeaderName::from_static("upstream-status");

const METHODS: [Method; 5] = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
/// These concern the client's connection, or this server.
const WITHHELD: [&str; 16] = [
    "authorization",
    "connection",
    "content-length",
    "expect",
    "host",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "te",
    "trailer",
    "trailers",
    "transfer-encoding",
    "upgrade",
    "upstream-authorization",
    "upstream-method",
    "upstream-url",
];
const MAX_ERROR_BYTES: usize = 64 << 10;
const ERROR_BODY_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_CONTENT_TYPE_BYTES: usize = 1024;
const UNKNOWN_TYPE: &str = "application/octet-stream";

impl Proxy {
    pub(super) async fn forward(&self, request: &Parts, body: &mut RequestBody) -> Result<Response, Problem> {
        let mut outgoing = outgoing(&request.headers)?;
        let reach = allowlist::reach(&self.settings.allowed, outgoing.url());
        let reach = reach.ok_or_else(|| not_allowed(&"it matches no --proxy-allow pattern"))?;
        let content = body.read_as_sent(&self.app).await?;
        if !content.is_empty() {
            *outgoing.body_mut() = Some(content.into());
        } else if !matches!(*outgoing.method(), Method::GET | Method::DELETE) {
            outgoing.headers_mut().insert(header::CONTENT_LENGTH, 0.into());
        }
        let permit = self.upstreams.clone().try_acquire_owned().map_err(|_| {
            Problem::unavailable("TOO_MANY_UPSTREAMS", "the server is at its --proxy-max-upstreams; try again")
        })?;
        // The request may cost money, and must not be made only for its answer to be thrown away.
        self.app.store.check_writable()?;
        let id = [self.run.clone(), random_id()?].concat();
        if self.app.store.is_shared() {
            orphans::enrol(&self.app.store, &self.run).await?;
        }
        let location = self.app.settings.forwarding.url(request, &self.signed_path(&id).await?);

        let response = match timeout(self.settings.header_timeout, self.outbound.send(outgoing, reach)).await {
            Ok(Ok(response)) => response,
            Ok(Err(Failure::Forbidden(cause))) => {
                return Err(not_allowed(&format!("{cause}, which a pattern must name without a star")));
            }
            Ok(Err(Failure::Unreachable(cause))) => {
                return Err(unusable(&format!("the upstream did not answer: {cause}")));
            }
            Err(_) => {
                let message = "the upstream sent no headers within --proxy-header-timeout";
                return Err(Problem::new(StatusCode::GATEWAY_TIMEOUT, "UPSTREAM_TIMEOUT", message));
            }
        };
        match response.status() {
            status if status.is_redirection() => Err(Problem::bad_request(
                "REDIRECT_NOT_ALLOWED",
                "the upstream redirects, and the proxy does not follow; send the final URL",
            )),
            status if !status.is_success() => Ok(pass_error_on(response).await),
            _ => self.keep(response, &id, &location, permit).await,
        }
    }

    async fn keep(
        &self,
        response: reqwest::Response,
        id: &str,
        location: &str,
        permit: OwnedSemaphorePermit,
    ) -> Result<Response, Problem> {
        let (store, name, content_type) = (&self.app.store, stream_of(id), content_type(&response));
        let attributes = Attributes::from([(CONTENT_TYPE.as_str().into(), content_type.into())]);
        let expiry = Expiry::Ttl { seconds: self.settings.stream_ttl.as_secs().max(1), mode: TtlMode::Fixed };
        let sent = HeaderMap::from_iter([
            (header::LOCATION, headers::value(location)),
            (CONTENT_TYPE, headers::value(content_type)),
        ]);
        let chunks = decoding::plain(response).ok_or_else(|| {
            unusable(
                "the upstream's body is not in just one of gzip, deflate, br and zstd; send Accept-Encoding: identity",
            )
        })?;
        store.create(&name, CreateRequest { expiry: Some(expiry), attributes, ..CreateRequest::default() }).await?;
        let pipe = Pipe::new(chunks, store.open(&name).await?, &self.settings, permit);
        tokio::spawn(pipe.run(store.clone(), name));
        Ok(respond(StatusCode::CREATED, sent, Body::empty()))
    }
}

fn outgoing(sent: &HeaderMap) -> Result<reqwest::Request, Problem> {
    let required = |name: &HeaderName, code| {
        let value = parse::single(sent, name)?.filter(|value| !value.is_empty());
        parse::text(name, value.ok_or_else(|| Problem::bad_request(code, format!("the {name} header is missing")))?)
    };
    let (url, method) = (required(&URL, "MISSING_UPSTREAM_URL")?, required(&METHOD, "MISSING_UPSTREAM_METHOD")?);
    let method = METHODS.into_iter().find(|known| known.as_str().eq_ignore_ascii_case(method));
    let method = method.ok_or_else(|| {
        Problem::bad_request("INVALID_UPSTREAM_METHOD", "Upstream-Method must be GET, POST, PUT, PATCH or DELETE")
    })?;
    let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or_else(|| {
        Problem::bad_request("INVALID_UPSTREAM_URL", "Upstream-URL must be a whole http or https URL")
    })?;

    let mut outgoing = reqwest::Request::new(method, url);
    let is_withheld = |name: &str| {
        WITHHELD.contains(&name) || headers::list(sent, &header::CONNECTION).any(|own| own.eq_ignore_ascii_case(name))
    };
    for (name, value) in sent.iter().filter(|(name, _)| !is_withheld(name.as_str())) {
        outgoing.headers_mut().append(name, value.clone());
    }
    outgoing
        .headers_mut()
        .extend(decoding::narrowed_accept_encoding(sent).map(|known| (header::ACCEPT_ENCODING, known)));
    if let Some(credentials) = parse::single(sent, &AUTHORIZATION)? {
        let mut credentials = headers::value(credentials);
        credentials.set_sensitive(true);
        outgoing.headers_mut().insert(header::AUTHORIZATION, credentials);
    }
    Ok(outgoing)
}

fn content_type(response: &reqwest::Response) -> &str {
    let given = response.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    given.filter(|text| (1..=MAX_CONTENT_TYPE_BYTES).contains(&text.len())).unwrap_or(UNKNOWN_TYPE)
}

/// The status is worth more than the body, which is cut where it breaks off or stalls.
async fn pass_error_on(response: reqwest::Response) -> Response {
    let content_type = headers::value(content_type(&response));
    let mut sent = HeaderMap::from_iter([
        (STATUS, response.status().as_u16().into()),
        (CONTENT_TYPE, content_type.clone()),
        (header::CONTENT_TYPE, content_type),
    ]);
    sent.extend(response.headers().get(header::RETRY_AFTER).map(|pause| (header::RETRY_AFTER, pause.clone())));
    sent.insert(header::CONTENT_SECURITY_POLICY, SANDBOX);
    let mut body = Vec::new();
    if let Some(chunks) = decoding::plain(response)
        && let Ok(Err(error)) = timeout(ERROR_BODY_TIMEOUT, read_at_most(chunks, MAX_ERROR_BYTES, &mut body)).await
    {
        tracing::debug!("an upstream's error broke off: {error}");
    }
    respond(StatusCode::BAD_GATEWAY, sent, body.into())
}

fn not_allowed(cause: &dyn std::fmt::Display) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, "UPSTREAM_NOT_ALLOWED", format!("the Upstream-URL is not allowed: {cause}"))
}

/// The authors' client fails on a 502 that lacks these headers.
fn unusable(message: &str) -> Problem {
    let problem = Problem::new(StatusCode::BAD_GATEWAY, "UPSTREAM_ERROR", message);
    problem.with(STATUS, 502).with(CONTENT_TYPE, HeaderValue::from_static("application/json"))
}
