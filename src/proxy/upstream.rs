//! Making the upstream request, and answering the client as soon as the response begins.

use std::time::Duration;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::Response;
use futures_util::FutureExt;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::masking::Mask;
use super::outcome::{BODY_LABELS, CONTENT_TYPE, STATUS};
use super::pipe::Pipe;
use super::state::{Proxy, stream_of};
use super::{allowlist, decoding, orphans, outgoing, upstream_headers};
use crate::http::response::{SANDBOX, respond};
use crate::http::{DrainGuard, Problem, RequestBody, headers};
use crate::outbound::{self, Failure, random_id, read_at_most};
use crate::protocol::{CreateRequest, Expiry, TtlMode};
use crate::traces;

const MAX_ERROR_BYTES: usize = 64 << 10;
const ERROR_BODY_TIMEOUT: Duration = Duration::from_secs(5);

impl Proxy {
    pub(super) async fn forward(&self, request: &Parts, body: &mut RequestBody) -> Result<Response, Problem> {
        let drain_guard = self.app.drain.hold()?;
        let mut outgoing = outgoing::request(&request.headers, &self.settings.stripped)?;
        let reach = allowlist::reach(&self.settings.allowed, &outgoing.url);
        let reach = reach.ok_or_else(|| not_allowed(&"it matches no --proxy-allow pattern"))?;
        let mask = outgoing::attach(&mut outgoing, &self.settings.attached);
        outgoing.body = body.read_as_sent(&self.app).await?;
        if outgoing.body.is_empty() && !matches!(outgoing.method, Method::GET | Method::DELETE) {
            outgoing.headers.insert(header::CONTENT_LENGTH, 0.into());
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

        let origin = outgoing.url.origin().ascii_serialization();
        let response =
            match timeout(self.settings.header_timeout, self.outbound.send(outgoing, reach, traces::of(request))).await
            {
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
        match response.status {
            status if status.is_redirection() => Err(Problem::bad_request(
                "REDIRECT_NOT_ALLOWED",
                "the upstream redirects, and the proxy does not follow; send the final URL",
            )),
            status if !status.is_success() => Ok(pass_error_on(response, mask).await),
            _ => self.keep(response, mask, (&id, origin), &location, (permit, drain_guard)).await,
        }
    }

    async fn keep(
        &self,
        mut response: outbound::Response,
        mask: Mask,
        (id, origin): (&str, String),
        location: &str,
        (permit, drain_guard): (OwnedSemaphorePermit, DrainGuard),
    ) -> Result<Response, Problem> {
        let chunks = decoding::decode(&mut response.headers, response.body, response.is_framed)
            .map_err(|cause| unusable(&format!("the upstream's body cannot be decoded: {cause}")))?;
        let mut sent = upstream_headers::headers(&response.headers, &mask);
        sent.insert(header::LOCATION, headers::value(location));
        sent.insert(CONTENT_TYPE, upstream_headers::content_type(&response.headers, &mask));
        sent.extend((response.status != StatusCode::OK).then(|| (STATUS, response.status.as_u16().into())));

        let (store, name) = (&self.app.store, stream_of(id));
        let label = |name: HeaderName| Some((name.as_str().into(), sent.get(name)?.to_str().ok()?.into()));
        let attributes = BODY_LABELS.into_iter().filter_map(label).collect();
        let expiry = Expiry::Ttl { seconds: self.settings.stream_ttl.as_secs().max(1), mode: TtlMode::Fixed };
        store.create(&name, CreateRequest { expiry: Some(expiry), attributes, ..CreateRequest::default() }).await?;
        let stream = store.open(&name).await?;
        let listing = self.running.add(&self.app, id, origin, stream.another());
        let pipe = Pipe::new(chunks, mask, stream, &self.settings, permit);
        tokio::spawn(pipe.run(store.clone(), name, drain_guard).map(|()| drop(listing)));
        Ok(respond(StatusCode::CREATED, sent, Body::empty()))
    }
}

/// The status is worth more than the body, which is cut where it breaks off or stalls.
async fn pass_error_on(mut response: outbound::Response, mask: Mask) -> Response {
    let chunks = decoding::decode(&mut response.headers, response.body, response.is_framed);
    let (received, mut body) = (&response.headers, Vec::new());
    let mut sent = upstream_headers::headers(received, &mask);
    sent.insert(STATUS, response.status.as_u16().into());
    sent.extend(
        [CONTENT_TYPE, header::CONTENT_TYPE].map(|name| (name, upstream_headers::content_type(received, &mask))),
    );
    sent.extend(
        received.get(header::RETRY_AFTER).map(|pause| (header::RETRY_AFTER, upstream_headers::masked(pause, &mask))),
    );
    sent.insert(header::CONTENT_SECURITY_POLICY, SANDBOX);
    let read = async { read_at_most(chunks?, 2 * MAX_ERROR_BYTES, &mut body).await };
    if let Ok(Err(error)) = timeout(ERROR_BODY_TIMEOUT, read).await {
        tracing::debug!("an upstream's error broke off: {error}");
    }
    // More was read than is kept, so that a secret across the cut is masked too.
    mask.apply(&mut body);
    body.truncate(MAX_ERROR_BYTES);
    respond(StatusCode::BAD_GATEWAY, sent, body.into())
}

fn not_allowed(cause: &dyn std::fmt::Display) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, "UPSTREAM_NOT_ALLOWED", format!("the Upstream-URL is not allowed: {cause}"))
}

/// The proxy client of the protocol's authors fails on a 502 that lacks these headers.
fn unusable(message: &str) -> Problem {
    let problem = Problem::new(StatusCode::BAD_GATEWAY, "UPSTREAM_ERROR", message);
    problem.with(STATUS, 502).with(CONTENT_TYPE, HeaderValue::from_static("application/json"))
}
