//! What all connections have in common.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};

use hyper_util::server::conn::auto::Builder;
use tokio::sync::Notify;

use super::activity::{Activity, Timeouts};
use super::stall::StallGuard;
use crate::http::{Api, Peer};

/// A browser tails all of its streams over one connection.
const HTTP2_STREAMS: u32 = 1024;
/// What hyper may hold of an unfinished head, or of a response that waits to be sent.
const BUFFER_BYTES: usize = 128 << 10;

pub struct Shared {
    pub api: Api,
    pub protocols: Builder<StallGuard>,
    pub timeouts: Timeouts,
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

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::SeqCst)
    }

    /// Completes when a connection must end. Says whether that is because it is idle, or else the server is stopping.
    pub async fn must_end(&self, activity: &Activity, peer: Peer) -> bool {
        let stopping = pin!(self.stopping.notified());
        !self.is_stopping()
            && tokio::select! {
                () = activity.idle_too_long(peer.is_over_limit) => true,
                () = stopping => false,
            }
    }
}
