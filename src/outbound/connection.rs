//! One connection to another server, in HTTP/1.1 or HTTP/2.

use std::error::Error;

use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, header};
use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper::rt::Executor;
use hyper_util::rt::TokioIo;
use reqwest::Url;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::failure::with_causes;

pub const USER_AGENT: HeaderValue = HeaderValue::from_static(concat!("durable-streams/", env!("CARGO_PKG_VERSION")));

/// Chromium accepts a response's headers up to this size.
const MAX_HEADER_BYTES: u32 = 256 << 10;
const MAX_HEADERS: usize = 2000;
/// How much of a body an HTTP/2 server may send before it has been read.
const STREAM_WINDOW: u32 = 256 << 10;
/// The h2 crate charges up to 256 bytes for each small frame that waits to be read, and closes the connection when that
/// exceeds half of this window. At this size, a whole stream window of one-byte frames is accepted.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * 256 * 4;

pub struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// Those of a trace's headers that the operator keeps from this server.
    pub stripped: Vec<HeaderName>,
}

impl Request {
    /// HTTP/1.1 names the server in `Host`, and HTTP/2 in the target.
    fn to_message(&self, is_http2: bool) -> Result<hyper::Request<Full<Bytes>>, axum::http::Error> {
        let Self { method, url, headers, body, .. } = self;
        let mut path = url.path().to_owned();
        path.extend(url.query().into_iter().flat_map(|query| ["?", query]));
        let target = Uri::builder().path_and_query(path);
        let mut message = hyper::Request::builder().method(method);
        message = if is_http2 {
            message.uri(target.scheme(url.scheme()).authority(url.authority()).build()?)
        } else {
            message.uri(target.build()?).header(header::HOST, url.authority())
        };
        let mut message = message.body(Full::new(body.clone()))?;
        let sent = message.headers_mut();
        sent.extend(headers.clone());
        sent.entry(header::ACCEPT).or_insert(HeaderValue::from_static("*/*"));
        sent.entry(header::USER_AGENT).or_insert(USER_AGENT);
        Ok(message)
    }
}

/// A byte stream of any kind: TCP, TLS or a tunnel.
pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

pub struct SendError {
    pub cause: String,
    /// Whether the other server is known not to have acted on the request, which may then be sent again.
    pub is_unprocessed: bool,
}

pub struct Connection {
    sender: Sender,
    /// Dropping this closes the connection, even if it is stuck in a write to a server that does not read.
    _tasks: DropGuard,
}

enum Sender {
    Http1(http1::SendRequest<Full<Bytes>>),
    Http2(http2::SendRequest<Full<Bytes>>),
}

/// Runs the tasks of one connection, until the token is cancelled. Their failures reach the request or its response.
#[derive(Clone, Default)]
struct Tasks(CancellationToken);

impl<F: Future<Output: Send> + Send + 'static> Executor<F> for Tasks {
    fn execute(&self, task: F) {
        tokio::spawn(self.0.clone().run_until_cancelled_owned(task));
    }
}

impl Connection {
    /// Accepts the malformed header lines that browsers do.
    pub async fn http1(socket: Box<dyn Socket>) -> hyper::Result<Self> {
        let (sender, driver) = http1::Builder::new()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_HEADERS)
            .handshake(TokioIo::new(socket))
            .await?;
        let tasks = Tasks::default();
        tasks.execute(driver);
        Ok(Self { sender: Sender::Http1(sender), _tasks: tasks.0.drop_guard() })
    }

    pub async fn http2(socket: Box<dyn Socket>) -> hyper::Result<Self> {
        let tasks = Tasks::default();
        let (sender, driver) = http2::Builder::new(tasks.clone())
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_header_list_size(MAX_HEADER_BYTES)
            .handshake(TokioIo::new(socket))
            .await?;
        tasks.execute(driver);
        Ok(Self { sender: Sender::Http2(sender), _tasks: tasks.0.drop_guard() })
    }

    /// Waits until the last exchange is over, and returns whether the connection is still open.
    pub async fn is_reusable(&mut self) -> bool {
        match &mut self.sender {
            Sender::Http1(sender) => sender.ready().await.is_ok(),
            Sender::Http2(sender) => sender.ready().await.is_ok(),
        }
    }

    pub async fn send(&mut self, request: &Request) -> Result<hyper::Response<Incoming>, SendError> {
        let message = request.to_message(matches!(self.sender, Sender::Http2(_)));
        let message = message.map_err(|error| SendError { cause: with_causes(&error), is_unprocessed: false })?;
        let sent = match &mut self.sender {
            Sender::Http1(sender) => sender.try_send_request(message).await,
            Sender::Http2(sender) => sender.try_send_request(message).await,
        };
        sent.map_err(|mut failure| {
            let (is_unsent, error) = (failure.take_message().is_some(), failure.into_error());
            SendError { cause: with_causes(&error), is_unprocessed: is_unsent || is_refused(&error) }
        })
    }
}

/// Whether an HTTP/2 server has said that it ignored the request: by REFUSED_STREAM, or by a graceful GOAWAY.
fn is_refused(error: &hyper::Error) -> bool {
    let Some(error) = error.source().and_then(|cause| cause.downcast_ref::<h2::Error>()) else { return false };
    let refusal = if error.is_go_away() { h2::Reason::NO_ERROR } else { h2::Reason::REFUSED_STREAM };
    error.is_remote() && error.reason() == Some(refusal)
}
