//! Requests to proxy upstreams and webhooks, and the keys with which this server signs.
//!
//! Clients choose the URLs of proxy upstreams and of webhooks, so a request to one must not reach an address that the
//! operator has not allowed. All such requests go through [`Outbound`], and the caller states a [`Reach`]: the class of
//! addresses that this request may connect to. `guard` decides which addresses belong to each class.
//!
//! A request takes an idle `connection` from the `pool`, or has the `connector` open one, directly or through the
//! `forward_proxy` that `HTTPS_PROXY` names. This is built on hyper's connections and not on a whole HTTP client,
//! because those share an HTTP/2 connection among all requests to a server, and let a proxy resolve names.
//!
//! `keys` holds the server's HMAC and Ed25519 keys, which sign proxy URLs, wake tokens and webhook calls, and encrypt
//! the names in listing cursors. They are kept in a hidden stream, so they survive restarts, and every node of a
//! cluster has the same ones.
//!
//! # Invariants
//!
//! - A connection goes to exactly the addresses that were checked, so a second DNS answer cannot redirect it. A forward
//!   proxy is given such an address too, unless the operator has named the host.
//! - No redirect is followed, since that would bypass the check.
//! - A connection carries one request at a time, in HTTP/2 too. So the other server's limit on concurrent streams does
//!   not apply, and a response that stalls or breaks its connection harms no other.
//! - A request is sent again only if the other server cannot have acted on it, or if it is a GET whose idle
//!   connection turned out to be dead.
//! - Errors leave out the URL, which may hold a secret.

mod connection;
mod connector;
mod failure;
mod forward_proxy;
mod guard;
mod keys;
mod pool;
mod tls;

use std::io;
use std::sync::Arc;

use axum::http::{HeaderMap, StatusCode, Version, header};
use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use self::connection::{Connection, SendError};
pub use self::connection::{Request, USER_AGENT};
use self::connector::{Connector, Destination};
use self::failure::with_causes;
pub use self::failure::{Failure, describe, with_certificate_advice};
pub use self::guard::Reach;
pub use self::keys::{Keyring, Keys, random_id};
use self::pool::Pool;
use crate::traces::{Span, Trace};

/// How many connections a request may try, if each refuses it unseen.
const MAX_ATTEMPTS: usize = 3;

pub type Chunks = BoxStream<'static, io::Result<Bytes>>;

pub struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// The body as it was sent. Dropping it before its end closes the connection.
    pub body: Chunks,
    /// Whether HTTP marks the body's end. If not, the body ends with its connection, and a cut looks the same.
    pub is_framed: bool,
}

pub struct Outbound {
    connector: Connector,
    pool: Arc<Pool>,
}

impl Outbound {
    pub fn from_environment() -> Self {
        Self { connector: Connector::from_environment(), pool: Arc::default() }
    }

    /// Returns once the response's headers are there. The request goes on the trace of its `cause`, if traces are on.
    pub async fn send(&self, mut request: Request, reach: Reach, cause: Option<Trace>) -> Result<Response, Failure> {
        let span = Span::of_call(cause, &request.method, &request.url, &mut request.headers, &request.stripped);
        let response = self.exchange(request, reach).await?;
        if let Some(span) = span {
            span.end_call(response.status);
        }
        Ok(response)
    }

    async fn exchange(&self, request: Request, reach: Reach) -> Result<Response, Failure> {
        reach.check_url(&request.url)?;
        let destination = Destination::of(&request.url, reach);
        let (mut idle, mut attempts) = (self.pool.take(&destination).await, 1);
        loop {
            // The other server may close an idle connection just as a request is sent on it.
            let is_safe_to_repeat = idle.is_some() && request.method.is_safe();
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => self.connector.connect(&destination).await?,
            };
            match connection.send(&request).await {
                Ok(response) => return Ok(self.receive(response, connection, destination)),
                Err(error) if (error.is_unprocessed || is_safe_to_repeat) && attempts < MAX_ATTEMPTS => attempts += 1,
                Err(SendError { cause, .. }) => return Err(Failure::Unreachable(cause)),
            }
        }
    }

    /// The connection goes back to the pool when the body has been read to its end.
    fn receive(&self, response: hyper::Response<Incoming>, connection: Connection, to: Destination) -> Response {
        let (head, body) = response.into_parts();
        let is_framed = head.version == Version::HTTP_2
            || [header::CONTENT_LENGTH, header::TRANSFER_ENCODING].iter().any(|name| head.headers.contains_key(name));
        let start = (body.into_data_stream(), connection, to, self.pool.clone());
        let body = stream::try_unfold(start, async |(mut body, connection, to, pool)| {
            let Some(chunk) = body.try_next().await.map_err(|error| io::Error::other(with_causes(&error)))? else {
                pool.put(to, connection);
                return Ok(None);
            };
            Ok(Some((chunk, (body, connection, to, pool))))
        });
        Response { status: head.status, headers: head.headers, body: body.boxed(), is_framed }
    }
}

/// Fills `body` up to `limit`. What has come stays there if the rest breaks off, or the caller stops waiting.
pub async fn read_at_most(mut chunks: Chunks, limit: usize, body: &mut Vec<u8>) -> io::Result<()> {
    while body.len() < limit
        && let Some(chunk) = chunks.try_next().await?
    {
        body.extend_from_slice(&chunk[..chunk.len().min(limit - body.len())]);
    }
    Ok(())
}
