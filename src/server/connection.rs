//! One connection, in HTTP/1.1 or HTTP/2, from its first byte until it is idle for too long.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::body::Body;
use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{Request, Version};
use hyper_util::rt::TokioIo;
use hyper_util::server::conn::auto::Builder;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{Notify, OwnedSemaphorePermit};
use tokio::time::{Instant, sleep_until, timeout};

use super::socket::Joining;
use super::stall::{self, StallGuard, Watched};
use super::wake_filter::poll_when_woken;
use crate::http::live::PendingResponse;
use crate::http::{Api, Peer};

/// A browser tails all of its streams over one connection.
const HTTP2_STREAMS: u32 = 1024;
/// What hyper may hold of an unfinished head, or of a response that waits to be sent.
const BUFFER_BYTES: usize = 128 << 10;
/// How long an idle connection has to close gracefully.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Timeouts {
    /// For a new connection to deliver the head of a request.
    pub header: Duration,
    /// For a used connection to deliver the head of its next.
    pub idle: Duration,
    /// For a reader to take the next part of a response.
    pub send: Duration,
}

/// What all connections have in common.
pub struct Shared {
    api: Api,
    protocols: Builder<StallGuard>,
    timeouts: Timeouts,
    is_stopping: AtomicBool,
    stopping: Notify,
}

impl Shared {
    pub fn new(api: Api, timeouts: Timeouts, max_header_bytes: usize) -> Self {
        let mut protocols = Builder::new(StallGuard(timeouts.send));
        // This is twice the limit, so that most refusals come from the API, which says why.
        let head_bytes = (2 * max_header_bytes).max(BUFFER_BYTES);
        protocols.http1().header_read_timeout(None).max_buf_size(head_bytes);
        protocols.http2().max_header_list_size(head_bytes.try_into().unwrap_or(u32::MAX));
        protocols.http2().max_concurrent_streams(HTTP2_STREAMS).max_send_buf_size(BUFFER_BYTES);
        // A page may open and cancel all of its requests before the server has looked at one. More than that is a flood.
        protocols.http2().max_pending_accept_reset_streams(HTTP2_STREAMS as usize);
        Self { api, protocols, timeouts, is_stopping: AtomicBool::new(false), stopping: Notify::new() }
    }

    /// Makes every connection close once its requests are answered.
    pub fn stop(&self) {
        self.is_stopping.store(true, Ordering::SeqCst);
        self.stopping.notify_waiters();
    }

    /// Holds `_permit` until the connection is closed.
    pub async fn serve<S>(
        self: Arc<Self>,
        handshake: impl Future<Output = io::Result<S>>,
        peer: Peer,
        _permit: OwnedSemaphorePermit,
    ) where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let _counted = self.api.count_connection();
        let timeouts =
            if peer.is_over_limit { Timeouts { header: CLOSE_TIMEOUT, ..self.timeouts } } else { self.timeouts };
        let activity = Arc::new(Activity::new(timeouts));
        let socket = match Box::pin(timeout(timeouts.header, handshake)).await {
            Ok(Ok(socket)) => socket,
            Ok(Err(error)) => return log_failure(Err(error.into())),
            Err(elapsed) => return log_failure(Err(elapsed.into())),
        };
        let service = service_fn(|request: Request<Incoming>| {
            let busy = Busy::new(&activity);
            let is_http1 = request.version() < Version::HTTP_2;
            self.api.respond(request.map(Body::new), peer).map(move |mut response| {
                if is_http1 && let Some(pending) = response.extensions_mut().remove() {
                    busy.0.unflushed.lock().push(pending);
                }
                Ok::<_, Infallible>(response.map(|body| Watched::new(body, busy)))
            })
        });
        let mut connection = pin!(self.protocols.serve_connection(TokioIo::new(Joining(socket)), service));
        let lifetime = pin!(async {
            let is_idle = {
                let end = pin!(self.must_end(&activity, peer));
                tokio::select! {
                    biased;
                    outcome = activity.drive(connection.as_mut()) => return log_failure(outcome),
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
        stall::unless_stalled(self.timeouts.send, lifetime).await;
    }

    /// Says whether that is because the connection is idle, or else the server is stopping.
    async fn must_end(&self, activity: &Activity, peer: Peer) -> bool {
        let stopping = pin!(self.stopping.notified());
        !self.is_stopping.load(Ordering::SeqCst)
            && tokio::select! {
                () = activity.idle_too_long(peer.is_over_limit) => true,
                () = stopping => false,
            }
    }
}

fn log_failure(outcome: Result<(), Box<dyn std::error::Error + Send + Sync>>) {
    if let Err(error) = outcome {
        tracing::debug!("a connection failed: {error}");
    }
}

/// Whether a connection has requests under way.
struct Activity {
    timeouts: Timeouts,
    opened: Instant,
    /// How many there are, and when one last ended.
    requests: Mutex<(usize, Option<Instant>)>,
    /// The answers that hyper has been given in the current poll, and writes before that returns.
    unflushed: Mutex<Vec<Arc<PendingResponse>>>,
}

impl Activity {
    fn new(timeouts: Timeouts) -> Self {
        Self { timeouts, opened: Instant::now(), requests: Mutex::default(), unflushed: Mutex::default() }
    }

    fn drive<F: Future>(&self, mut connection: Pin<&mut F>) -> impl Future<Output = F::Output> {
        poll_fn(move |context| {
            let progress = connection.as_mut().poll(context);
            self.unflushed.lock().clear();
            progress
        })
    }

    async fn idle_too_long(&self, is_over_limit: bool) {
        sleep_until(self.opened + self.timeouts.header).await;
        if !is_over_limit {
            self.idle_since_before(self.timeouts.idle).await;
        }
    }

    /// Completes once no request has been under way for `span`, or if there never was one.
    async fn idle_since_before(&self, span: Duration) {
        loop {
            let now = Instant::now();
            let look_again = match *self.requests.lock() {
                (0, None) => return,
                (0, Some(ended)) if ended + span <= now => return,
                (0, Some(ended)) => ended + span,
                _ => now + span,
            };
            sleep_until(look_again).await;
        }
    }
}

/// Counts a request as under way until its response has been sent.
struct Busy(Arc<Activity>);

impl Busy {
    fn new(activity: &Arc<Activity>) -> Self {
        activity.requests.lock().0 += 1;
        Self(activity.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut requests = self.0.requests.lock();
        *requests = (requests.0 - 1, Some(Instant::now()));
    }
}
