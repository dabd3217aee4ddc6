//! What a load has measured.

use std::time::Duration;

use serde::Serialize;

#[derive(Serialize)]
pub struct Figures {
    /// Requests, or else deliveries.
    pub count: usize,
    pub seconds: f64,
    pub per_second: f64,
    pub megabytes_per_second: f64,
    pub p50_ms: f64,
    pub p90_ms: f64,
    pub p99_ms: f64,
    pub p999_ms: f64,
    pub max_ms: f64,
}

impl Figures {
    pub const HEADINGS: [&str; 6] = ["per second", "MB/s", "p50 ms", "p90 ms", "p99 ms", "max ms"];

    pub fn new(mut latencies: Vec<Duration>, bytes: u64, took: Duration) -> Self {
        latencies.sort_unstable();
        let (count, seconds) = (latencies.len(), took.as_secs_f64().max(1e-9));
        let [p50_ms, p90_ms, p99_ms, p999_ms, max_ms] = [500, 900, 990, 999, 1000].map(|per_thousand| {
            latencies
                .get((count * per_thousand).div_ceil(1000).saturating_sub(1))
                .map_or(0.0, |latency| latency.as_micros() as f64 / 1000.0)
        });
        let (per_second, megabytes_per_second) = (count as f64 / seconds, bytes as f64 / 1e6 / seconds);
        Self { count, seconds, per_second, megabytes_per_second, p50_ms, p90_ms, p99_ms, p999_ms, max_ms }
    }

    pub fn columns(&self) -> [String; 6] {
        let [p50, p90, p99, max] =
            [self.p50_ms, self.p90_ms, self.p99_ms, self.max_ms].map(|millis| format!("{millis:.2}"));
        [format!("{:.0}", self.per_second), format!("{:.1}", self.megabytes_per_second), p50, p90, p99, max]
    }
}
