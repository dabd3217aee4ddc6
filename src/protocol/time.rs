//! Points in time, as the protocol's rules see them.

use serde::{Deserialize, Serialize};

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub u64);

/// Clocks may differ by this much, or be set back by this much, before a stored time is taken to be wrong.
pub const CLOCK_TOLERANCE_SECONDS: u64 = 600;
/// 2025-01-01T00:00:00Z. A clock that shows less has not been set, as on a machine without a battery.
const EARLIEST_PLAUSIBLE_NOW: Timestamp = Timestamp(1_735_689_600_000);

impl Timestamp {
    /// Whether this time is so far after `now` that it must have come from a clock that was ahead.
    pub fn is_far_ahead_of(self, now: Self) -> bool {
        self > now.plus_seconds(CLOCK_TOLERANCE_SECONDS) && now >= EARLIEST_PLAUSIBLE_NOW
    }

    /// The later of this time and `now`, unless this one came from a clock that was ahead.
    pub fn advanced_to(self, now: Self) -> Self {
        if self.is_far_ahead_of(now) { now } else { self.max(now) }
    }

    pub fn plus_seconds(self, seconds: u64) -> Self {
        Self(self.0.saturating_add(seconds.saturating_mul(1000)))
    }

    pub fn millis_until(self, later: Self) -> u64 {
        later.0.saturating_sub(self.0)
    }
}

/// The present, with what a store knows about how far its stored times can be trusted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    pub now: Timestamp,
    /// Reads before this time may not have been recorded, so no sliding TTL counts from earlier.
    pub not_idle_before: Timestamp,
    /// When the clock was last started or set back. It is `None` where other clocks write to the same streams.
    pub clock_set_at: Option<Timestamp>,
}

impl Moment {
    /// The time from which an age is counted. What was stamped by a clock that was ahead happened before the clock was
    /// put right, so counting from then makes nothing expire early, and nothing wait for the wrong date either.
    pub fn corrected(self, stamp: Timestamp) -> Timestamp {
        self.clock_set_at.filter(|_| stamp.is_far_ahead_of(self.now)).unwrap_or(stamp)
    }
}
