//! The settings of the HTTP layer, and the state that all of its handlers share.

use std::sync::Arc;
use std::time::Duration;

use super::forwarding::Forwarding;
use super::live::{LiveReads, PendingResponses};
use super::metrics::Metrics;
use super::origins::Origins;
use super::response::{Encoders, LargeReads};
use crate::access::{Credentials, RateLimit};
use crate::protocol::TtlMode;
use crate::store::Store;

pub struct Settings {
    /// The path above all streams, without a trailing slash.
    pub root: String,
    pub long_poll_timeout: Duration,
    pub sse_lifetime: Duration,
    pub ttl_mode: TtlMode,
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
}

/// The state that all handlers share. There is one for each server.
pub struct App {
    pub settings: Settings,
    pub store: Arc<Store>,
    pub metrics: Metrics,
    pub live: Arc<LiveReads>,
    pub large_reads: LargeReads,
    pub pending_responses: Arc<PendingResponses>,
    pub(super) encoders: Encoders,
}

impl App {
    pub(super) fn new(settings: Settings, store: Arc<Store>) -> Self {
        let (metrics, large_reads) = (Metrics::new(&store), LargeReads::start(settings.max_large_reads));
        Self {
            live: Arc::new(LiveReads::new(store.clone(), large_reads.clone(), &metrics)),
            pending_responses: Arc::default(),
            encoders: Encoders::default(),
            settings,
            store,
            metrics,
            large_reads,
        }
    }
}
