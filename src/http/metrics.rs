//! What the server counts. Every series exists from the start, and none depends on what clients send.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

use super::paths::{CONSOLE_PATH, HEALTH_PATHS, LISTING_PATH, OPENAPI_PATH, PROXIED_PATH, PROXY_PATH, below};
use crate::store::{BucketRequests, Store, Usage};

/// The label under which a request is counted. An overlay overrides it through the extensions of its response.
#[derive(Clone, Copy)]
pub enum Operation {
    Create,
    Append,
    Read,
    LongPoll,
    Sse,
    Head,
    Trim,
    Delete,
    List,
    Braid,
    Prep,
    Proxy,
    Subscription,
    Other,
}

/// In the order of the variants.
const OPERATIONS: [&str; 14] = [
    "create",
    "append",
    "read",
    "long_poll",
    "sse",
    "head",
    "trim",
    "delete",
    "list",
    "braid",
    "prep",
    "proxy",
    "subscription",
    "other",
];
const STATUS_CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];

impl Operation {
    pub fn as_str(self) -> &'static str {
        OPERATIONS[self as usize]
    }

    pub fn of(request: &Parts, root: &str) -> Self {
        let asks = |mode: &str| request.uri.query().is_some_and(|query| query.contains(mode));
        let path = request.uri.path();
        if path == PROXY_PATH || below(PROXY_PATH, path).is_some() {
            return Self::Proxy;
        }
        let is_a_page = HEALTH_PATHS.contains(&path) || path == CONSOLE_PATH;
        let Some(name) = below(root, path).filter(|name| !name.is_empty() && !is_a_page) else {
            return Self::Other;
        };
        match request.method {
            _ if name == LISTING_PATH => Self::List,
            _ if path.starts_with("/__ds/console/") || name == OPENAPI_PATH => Self::Other,
            _ if name == PROXIED_PATH => Self::Proxy,
            _ if name.starts_with("__ds/") => Self::Subscription,
            Method::POST => Self::Append,
            Method::GET if asks("live=sse") => Self::Sse,
            Method::GET if asks("live=long-poll") => Self::LongPoll,
            Method::GET => Self::Read,
            Method::PUT => Self::Create,
            Method::HEAD => Self::Head,
            Method::PATCH => Self::Trim,
            Method::DELETE => Self::Delete,
            _ => Self::Other,
        }
    }
}

pub struct Metrics {
    registry: Registry,
    requests: [([Counter; 4], Histogram); OPERATIONS.len()],
    pub connections: Gauge,
    pub long_polls: Gauge,
    pub sse_readers: Gauge,
    pub braid_readers: Gauge,
    pub prep_readers: Gauge,
    pub document_bytes: Gauge,
    pub body_bytes: Gauge,
    pub proxied_responses: Gauge,
    pub wake_failures: Counter,
    writable: Gauge,
    memory: [Gauge; 3],
    disk: [Gauge; 3],
    bucket_lag: Gauge<f64, AtomicU64>,
    bucket: [Gauge; 2],
}

impl Metrics {
    pub fn new(store: &Store, dropped_log_lines: Counter) -> Self {
        let mut registry = Registry::with_prefix("durable_streams");
        let counts: Family<[(&str, &str); 2], Counter> =
            add(&mut registry, "requests", "Requests answered", Family::default());
        let latencies = Family::<[(&str, &str); 1], Histogram>::new_with_constructor(|| {
            Histogram::new(exponential_buckets(0.000_125, 2.0, 19))
        });
        let latencies = add(&mut registry, "request_duration_seconds", "Time until a response's headers", latencies);
        let requests = OPERATIONS.map(|name| {
            let counts =
                STATUS_CLASSES.map(|class| counts.get_or_create_owned(&[("operation", name), ("status", class)]));
            (counts, latencies.get_or_create_owned(&[("operation", name)]))
        });
        let readers: Family<[(&str, &str); 1], Gauge> =
            add(&mut registry, "live_readers", "Readers that wait for data", Family::default());
        let disk: Family<[(&str, &str); 1], Gauge> =
            add(&mut registry, "disk_bytes", "Size of the data directory", Family::default());
        add(&mut registry, "commit_batch_size", "Changes that shared one sync", store.commits.sizes.clone());
        add(&mut registry, "sync_duration_seconds", "Time to write and sync one commit", store.commits.seconds.clone());
        add(&mut registry, "dropped_log_lines", "Lines that standard error did not take in time", dropped_log_lines);
        for (kind, count) in BucketRequests::KINDS.into_iter().zip(store.bucket_requests.by_kind.clone()) {
            let name = format!("object_store_{kind}_requests");
            add(&mut registry, &name, "Attempts at such requests to the bucket", count);
        }
        add(&mut registry, "object_store_failures", "Attempts that failed", store.bucket_requests.failures.clone());
        let bucket_lag = add(
            &mut registry,
            "object_store_lag_seconds",
            "Age of the oldest commit that the bucket lacks",
            Gauge::default(),
        );
        let wake_failures =
            add(&mut registry, "wake_failures", "Failed webhook calls and wake events", Counter::default());
        let mut gauge = |name, help| add(&mut registry, name, help, Gauge::default());
        Self {
            requests,
            connections: gauge("connections", "Open connections"),
            long_polls: readers.get_or_create_owned(&[("mode", "long_poll")]),
            sse_readers: readers.get_or_create_owned(&[("mode", "sse")]),
            braid_readers: readers.get_or_create_owned(&[("mode", "braid")]),
            prep_readers: readers.get_or_create_owned(&[("mode", "prep")]),
            document_bytes: gauge("document_cache_bytes", "Memory held by the current states of documents"),
            body_bytes: gauge("body_bytes_in_flight", "Request bodies held in memory"),
            proxied_responses: gauge("proxied_responses", "Upstream responses that are being stored"),
            wake_failures,
            writable: gauge("writable", "1, or 0 while the store is full, failed, fenced or unreachable"),
            memory: [
                gauge("cache_bytes", "Memory held by streams and their recent data"),
                gauge("cache_limit_bytes", "The value of --cache-size, or of --max-memory without a disk"),
                gauge("cached_streams", "Streams in memory"),
            ],
            disk: ["log", "segments", "index"].map(|part| disk.get_or_create_owned(&[("part", part)])),
            bucket_lag,
            bucket: [
                gauge("object_store_backlog_bytes", "Log that follows the bucket's last checkpoint"),
                gauge("object_store_fenced", "1 once a newer server has taken the bucket over"),
            ],
            registry,
        }
    }

    pub fn observe(&self, operation: Operation, status: StatusCode, took: Duration) {
        let (counts, latency) = &self.requests[operation as usize];
        counts[usize::from(status.as_u16() / 100).clamp(2, 5) - 2].inc();
        latency.observe(took.as_secs_f64());
    }

    pub fn render(&self, usage: &Usage, is_writable: bool) -> Result<String, fmt::Error> {
        self.writable.set(is_writable.into());
        let memory = [usage.memory_bytes, usage.memory_limit, usage.cached_streams].map(|figure| figure as u64);
        let disk = [usage.stored.log, usage.stored.segments, usage.stored.index];
        let bucket = self.bucket.iter().zip([usage.bucket.backlog_bytes, usage.bucket.is_fenced.into()]);
        self.bucket_lag.set(usage.bucket.lag.as_secs_f64());
        for (gauge, figure) in self.memory.iter().zip(memory).chain(self.disk.iter().zip(disk)).chain(bucket) {
            gauge.set(figure.cast_signed());
        }
        let mut text = String::new();
        encode(&mut text, &self.registry).map(|()| text)
    }
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

/// An amount that is added to a gauge, and subtracted again when this is dropped.
pub struct GaugeGuard {
    gauge: Gauge,
    amount: i64,
}

impl GaugeGuard {
    pub fn new(gauge: &Gauge, amount: usize) -> Self {
        let mut guard = Self { gauge: gauge.clone(), amount: 0 };
        guard.grow(amount);
        guard
    }

    /// Returns the gauge's new value.
    pub fn grow(&mut self, amount: usize) -> usize {
        self.amount += amount as i64;
        self.gauge.inc_by(amount as i64) as usize + amount
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.gauge.dec_by(self.amount);
    }
}
