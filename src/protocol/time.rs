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

    pub fn plus_seconds(self, seconds: u64) -> Self {
        Self(self.0.saturating_add(seconds.saturating_mul(1000)))
    }

    pub fn millis_until(self, later: Self) -> u64 {
        later.0.saturating_sub(self.0)
    }
}

/// A period in which the clock was behind, so that what was stamped then looks older than it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SlowPeriod {
    /// The first and the last stamp that the clock can have given meanwhile.
    pub stamps: (Timestamp, Timestamp),
    pub put_right_at: Timestamp,
}

/// The present, with what a store knows about how far its stored times can be trusted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    pub now: Timestamp,
    /// Reads before this time may not have been recorded, so no sliding TTL counts from earlier.
    pub not_idle_before: Timestamp,
    /// When the clock was last set back, or else started. It is `None` where other clocks write to the same streams,
    /// since a time in the future may then be the right one.
    pub clock_set_at: Option<Timestamp>,
    pub slow_period: Option<SlowPeriod>,
}

impl Moment {
    /// The time from which an age is counted. What was stamped by a wrong clock happened before the clock was put right,
    /// so counting from then makes nothing expire early, and nothing wait for the wrong date either.
    pub fn corrected(self, stamp: Timestamp) -> Timestamp {
        match (self.clock_set_at, self.slow_period) {
            (Some(set_at), _) if stamp.is_far_ahead_of(self.now) => set_at,
            (_, Some(SlowPeriod { stamps: (first, last), put_right_at })) if (first..=last).contains(&stamp) => {
                put_right_at.max(stamp)
            }
            _ => stamp,
        }
    }

    /// The stamp for what happens now to a stream that was last stamped `last`. It goes back only if `last` is known to
    /// have come from a clock that was ahead.
    pub fn stamp_after(self, last: Timestamp) -> Timestamp {
        if self.clock_set_at.is_some() && last.is_far_ahead_of(self.now) { self.now } else { last.max(self.now) }
    }
}
