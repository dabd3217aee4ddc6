//! One connection, from its first byte until it is idle for too long.
//!
//! hyper serves TLS, HTTP/2 and everything unusual. A plain connection starts in `direct`, and comes to hyper with the
//! first request that is not served there.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{Request, Version};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep_until, timeout};

use super::activity::{Activity, Busy, Timeouts};
use super::direct;
use super::shared::Shared;
use super::socket::Socket;
use super::stall::{self, Watched};
use super::tls::Tls;
use super::wake_filter::poll_when_woken;
use crate::http::Peer;
use crate::http::live::PendingResponse;

/// How long an idle connection has to close gracefully.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Holds `permit` until the connection is closed. An idle SSE reader is little more than this future, so everything
/// that it does not need is boxed. An `async fn` would hold each argument twice.
pub fn serve(
    shared: Arc<Shared>,
    socket: TcpStream,
    tls: Option<Arc<Tls>>,
    peer: Peer,
    permit: OwnedSemaphorePermit,
) -> impl Future<Output = ()> {
    let counted = shared.api.count_connection();
    let header = if peer.is_over_limit { CLOSE_TIMEOUT } else { shared.timeouts.header };
    let activity = Activity::new(Timeouts { header, ..shared.timeouts });
    // The future keeps the space of what it has captured, even once that has been moved.
    let socket = Box::new(socket);
    async move {
        let (socket, unread) = match &tls {
            Some(tls) => return Box::pin(serve_tls(&shared, *socket, tls, &activity, peer)).await,
            None if peer.is_over_limit => (*socket, Bytes::new()),
            None => match direct::serve(&shared, unbox(socket), &activity, &peer).await {
                Ok(Some(unserved)) => unserved,
                outcome => return log_failure(outcome.map(drop)),
            },
        };
        Box::pin(serve_with_hyper(&shared, Socket::new(socket, unread), &activity, peer)).await;
        drop((permit, counted));
    }
}

/// Frees the box at once. Moving out of it in place would free it only with the future.
#[expect(clippy::boxed_local)]
fn unbox(socket: Box<TcpStream>) -> TcpStream {
    *socket
}

async fn serve_tls(shared: &Arc<Shared>, socket: TcpStream, tls: &Tls, activity: &Arc<Activity>, peer: Peer) {
    let socket = match Box::pin(timeout(activity.timeouts.header, tls.accept(socket))).await {
        Ok(Ok(socket)) => Socket::new(Box::new(socket), Bytes::new()),
        Ok(Err(error)) => return log_failure(Err(error)),
        Err(elapsed) => return log_failure(Err(elapsed)),
    };
    serve_with_hyper(shared, socket, activity, peer).await;
}

async fn serve_with_hyper<S>(shared: &Arc<Shared>, socket: Socket<S>, activity: &Arc<Activity>, peer: Peer)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    // The answers that hyper has been given in the current poll, and writes before that returns.
    let unflushed: Arc<Mutex<Vec<Arc<PendingResponse>>>> = Arc::default();
    let service = service_fn(|request: Request<Incoming>| {
        let (shared, busy, (mut head, body)) = (shared.clone(), Busy::new(activity), request.into_parts());
        let unflushed = (head.version < Version::HTTP_2).then(|| unflushed.clone());
        Box::pin(async move {
            let mut response = shared.api.respond(&mut head, Body::new(body), peer).await;
            if let Some((unflushed, pending)) = unflushed.zip(response.extensions_mut().remove()) {
                unflushed.lock().push(pending);
            }
            Ok::<_, Infallible>(response.map(|body| Watched::new(body, busy)))
        })
    });
    let mut connection = pin!(shared.protocols.serve_connection(TokioIo::new(socket), service));
    let lifetime = pin!(async {
        let is_idle = {
            let end = pin!(shared.must_end(activity, peer));
            let drive = poll_fn(|context| {
                let progress = connection.as_mut().poll(context);
                unflushed.lock().clear();
                progress
            });
            tokio::select! {
                biased;
                outcome = drive => return log_failure(outcome),
                is_idle = poll_when_woken(end) => is_idle,
            }
        };
        Pin::as_mut(&mut connection).graceful_shutdown();
        let close_by = Instant::now() + CLOSE_TIMEOUT;
        tokio::select! {
            outcome = connection => log_failure(outcome),
            () = async { sleep_until(close_by).await; activity.idle_since_before(CLOSE_TIMEOUT).await }, if is_idle => {}
        }
    });
    stall::unless_stalled(shared.timeouts.send, lifetime).await;
}

fn log_failure(outcome: Result<(), impl std::fmt::Display>) {
    if let Err(error) = outcome {
        tracing::debug!("a connection failed: {error}");
    }
}
