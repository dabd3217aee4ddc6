//! The settings of the HTTP layer, and the state that all of its handlers share.

use std::sync::Arc;
use std::time::Duration;

use axum::http::Method;
use axum::response::Response;
use prometheus_client::metrics::counter::Counter;

use super::drain::Drain;
use super::forwarding::Forwarding;
use super::live::{LiveReads, PendingResponses};
use super::metrics::Metrics;
use super::origins::Origins;
use super::response::{Encoders, LargeReads, caching};
use crate::access::{Credentials, Glob, RateLimit};
use crate::protocol::TtlMode;
use crate::store::Store;

pub struct Settings {
    /// The path above all streams, without a trailing slash.
    pub root: String,
    pub long_poll_timeout: Duration,
    pub sse_lifetime: Duration,
    pub ttl_mode: TtlMode,
    /// The streams in which an offset one past the end of an append means that end.
    pub yjs_streams: Vec<Glob>,
    pub compresses: bool,
    pub forwarding: Forwarding,

    /// None if the server is open to all who can reach it.
    pub credentials: Option<Credentials>,
    /// Whether it is open only because nobody else should be able to reach it.
    pub is_local_only: bool,
    pub origins: Origins,
    pub rate_limit: Option<RateLimit>,

    pub max_read: u64,
    pub max_append: usize,
    pub max_in_flight: usize,
    pub max_large_reads: usize,
    pub max_header_bytes: usize,
    pub body_timeout: Duration,

    pub dropped_log_lines: Counter,
}

/// The state that all handlers share. There is one for each server.
pub struct App {
    pub settings: Settings,
    pub store: Arc<Store>,
    pub metrics: Metrics,
    pub drain: Drain,
    pub live: Arc<LiveReads>,
    pub large_reads: LargeReads,
    pub pending_responses: Arc<PendingResponses>,
    pub(super) encoders: Encoders,
}

impl App {
    pub(super) fn new(settings: Settings, store: Arc<Store>) -> Self {
        let metrics = Metrics::new(&store, settings.dropped_log_lines.clone());
        let large_reads = LargeReads::start(settings.max_large_reads);
        Self {
            live: Arc::new(LiveReads::new(store.clone(), large_reads.clone(), &metrics)),
            pending_responses: Arc::default(),
            encoders: Encoders::default(),
            drain: Drain::default(),
            settings,
            store,
            metrics,
            large_reads,
        }
    }

    /// Keeps the response of a route that needs a credential, if the server has any, out of shared caches.
    pub fn for_credentials_only(&self, method: &Method, mut response: Response) -> Response {
        if self.settings.credentials.is_some() {
            caching::keep_private(method, &mut response);
        }
        response
    }
}
