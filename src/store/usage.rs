//! The figures that a store reports to its operator.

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
}

/// The sizes of the backend's files, which are zero if it has none.
#[derive(Default)]
pub struct StoredBytes {
    /// This includes the space that is held in reserve.
    pub log: u64,
    pub segments: u64,
    pub index: u64,
}
