//! The figures that a store reports to its operator.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

#[derive(Clone)]
pub struct Commits {
    /// How many changes each commit held.
    pub sizes: Histogram,
    /// How long each commit took to become durable.
    pub seconds: Histogram,
}

impl Default for Commits {
    fn default() -> Self {
        Self {
            sizes: Histogram::new(exponential_buckets(1.0, 2.0, 13)),
            seconds: Histogram::new(exponential_buckets(0.000_125, 2.0, 16)),
        }
    }
}

pub struct Usage {
    pub memory_bytes: usize,
    pub memory_limit: usize,
    pub cached_streams: usize,
    pub stored: StoredBytes,
    pub bucket: BucketUsage,
}

/// How the copy in a bucket stands. All is zero without one.
#[derive(Default)]
pub struct BucketUsage {
    /// The age of the oldest commit that the bucket lacks.
    pub lag: Duration,
    /// How much of the log follows the bucket's last checkpoint.
    pub backlog_bytes: u64,
    pub is_fenced: bool,
}

#[derive(Clone, Copy)]
pub enum RequestKind {
    Get,
    Put,
    List,
    Delete,
}

/// The attempts at requests to a bucket.
#[derive(Clone, Default)]
pub struct BucketRequests {
    pub by_kind: [Counter; Self::KINDS.len()],
    pub failures: Counter,
}

impl BucketRequests {
    /// In the order of [`RequestKind`].
    pub const KINDS: [&str; 4] = ["get", "put", "list", "delete"];
}

/// The sizes of the backend's files, which are zero if it has none.
#[derive(Default)]
pub struct StoredBytes {
    /// This includes the space that is held in reserve.
    pub log: u64,
    pub segments: u64,
    pub index: u64,
}
