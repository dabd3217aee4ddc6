//! Constructors for responses whose headers are already collected.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use bytes::Bytes;
use hyper::body::Frame;

pub fn respond(status: StatusCode, headers: HeaderMap, body: Body) -> Response {
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

/// For HEAD, 204 and 304, where the `Content-Length: 0` of an empty body would be untrue.
pub fn respond_without_body(status: StatusCode, headers: HeaderMap) -> Response {
    respond(status, headers, Body::new(NoBody))
}

pub fn no_content() -> Response {
    respond_without_body(StatusCode::NO_CONTENT, HeaderMap::new())
}

/// An empty body that reports no length.
struct NoBody;

impl HttpBody for NoBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(None)
    }

    fn is_end_stream(&self) -> bool {
        true
    }
}
