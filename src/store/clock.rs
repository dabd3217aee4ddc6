//! The store's clock, which notices when it has been set back.
//!
//! Stored times come from the wall clock, and a wall clock can be wrong. [`Moment`] has the rules by which such times
//! are corrected. This file keeps the facts that those rules need.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::protocol::{Moment, Timestamp};

/// Tells the time. Tests pass in their own.
pub type WallClock = Box<dyn Fn() -> Timestamp + Send + Sync>;

pub struct Clock {
    wall: WallClock,
    /// Whether every stored time came from this clock. Otherwise a time in the future may be the right one.
    is_only_clock: bool,
    /// The latest time that the clock has shown since it was last set back.
    latest: AtomicU64,
    set_at: AtomicU64,
    not_idle_before: AtomicU64,
    was_ever_set_back: AtomicBool,
    timers_are_stale: AtomicBool,
}

impl Clock {
    pub fn new(wall: WallClock, is_only_clock: bool) -> Self {
        let now = wall().0;
        Self {
            wall,
            is_only_clock,
            latest: now.into(),
            set_at: now.into(),
            not_idle_before: 0.into(),
            was_ever_set_back: false.into(),
            timers_are_stale: false.into(),
        }
    }

    pub fn now(&self) -> Timestamp {
        (self.wall)()
    }

    /// The present, for decisions about expiry and retention.
    pub fn moment(&self) -> Moment {
        let (latest, now) = (Timestamp(self.latest.load(SeqCst)), self.now());
        // `latest` is written last, so a thread that no longer sees the jump sees its consequences.
        if latest.is_far_ahead_of(now) {
            self.set_at.store(now.0, SeqCst);
            self.not_idle_before.fetch_min(now.0, SeqCst);
            self.was_ever_set_back.store(true, SeqCst);
            self.timers_are_stale.store(true, SeqCst);
            self.latest.store(now.0, SeqCst);
            tracing::warn!("the clock is {} s behind a time that it has shown before", now.millis_until(latest) / 1000);
        } else if now > latest {
            // The clock was behind, not ahead, and has been put right. The reads since then bear times that are too
            // early, and must not count as idleness.
            if now.is_far_ahead_of(latest) && self.was_ever_set_back.load(SeqCst) {
                self.not_idle_before.fetch_max(now.0, SeqCst);
            }
            self.latest.fetch_max(now.0, SeqCst);
        }
        Moment {
            now,
            not_idle_before: Timestamp(self.not_idle_before.load(SeqCst)),
            clock_set_at: self.is_only_clock.then(|| Timestamp(self.set_at.load(SeqCst))),
        }
    }

    /// Carries on from an earlier run, in which the clock came as far as `latest`.
    pub fn resume(&self, latest: Timestamp, not_idle_before: Timestamp) {
        self.not_idle_before.store(not_idle_before.0, SeqCst);
        self.latest.fetch_max(latest.max(not_idle_before).0, SeqCst);
    }

    /// Restarts every sliding TTL. This is for when reads may have gone unrecorded.
    pub fn restart_sliding_ttls(&self) {
        self.not_idle_before.fetch_max(self.now().0, SeqCst);
    }

    /// Whether the clock has been set back since the last call, so that timers must be worked out again.
    pub fn take_stale_timers(&self) -> bool {
        self.timers_are_stale.swap(false, SeqCst)
    }
}
