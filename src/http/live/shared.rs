//! The state that all live reads share.

use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::gauge::Gauge;

use super::appends::Appends;
use super::fan_out::FanOut;
use super::group::Groups;
use super::sse_event::Event;
use crate::http::metrics::Metrics;
use crate::http::response::LargeReads;
use crate::store::Store;

/// How long a live response may stay silent. Proxies commonly give up on one after a minute.
pub const KEEP_ALIVE: Duration = Duration::from_secs(15);

pub struct LiveReads {
    pub store: Arc<Store>,
    pub(super) large_reads: LargeReads,
    pub(super) events: FanOut<Event>,
    pub(super) groups: Groups,
    pub(super) appends: FanOut<Appends>,
    pub(super) long_polls: Gauge,
    pub(super) sse_readers: Gauge,
}

impl LiveReads {
    pub fn new(store: Arc<Store>, large_reads: LargeReads, metrics: &Metrics) -> Self {
        Self {
            store,
            large_reads,
            events: FanOut::default(),
            groups: Groups::default(),
            appends: FanOut::default(),
            long_polls: metrics.long_polls.clone(),
            sse_readers: metrics.sse_readers.clone(),
        }
    }
}
