//! The store's clock, which notices when it has been set back, and when it has then been set forward again.
//!
//! Stored times come from the wall clock, and a wall clock can be wrong. [`Moment`] has the rules by which such times
//! are corrected. This file keeps the facts that those rules need. The disk store saves them with each checkpoint.
//!
//! A clock that is set back was either ahead before, or is behind now. It is taken to have been ahead, unless it later
//! jumps forward to where it was. The lock here is held alone, and only once the clock has been set back.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::protocol::{CLOCK_TOLERANCE_SECONDS, Moment, SlowPeriod, Timestamp};

/// Tells the time. Tests pass in their own.
pub type WallClock = Box<dyn Fn() -> Timestamp + Send + Sync>;

/// What is known of a clock that has been set back at some time. This is stored, so its fields cannot change.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ClockHistory {
    /// The latest time that the clock has shown since it was last set back.
    latest: Timestamp,
    /// The times from which and to which it was set back, until it has reached the first again.
    set_back: Option<(Timestamp, Timestamp)>,
    slow_period: Option<SlowPeriod>,
}

pub struct Clock {
    wall: WallClock,
    /// Whether every stored time came from this clock. Otherwise a time in the future may be the right one.
    is_only_clock: bool,
    started_at: Timestamp,
    /// The same as in the history, for use without the lock.
    latest: AtomicU64,
    not_idle_before: AtomicU64,
    has_history: AtomicBool,
    history: Mutex<ClockHistory>,
    timers_are_stale: AtomicBool,
}

impl Clock {
    pub fn new(wall: WallClock, is_only_clock: bool) -> Self {
        Self {
            started_at: wall(),
            wall,
            is_only_clock,
            latest: 0.into(),
            not_idle_before: 0.into(),
            has_history: false.into(),
            history: Mutex::default(),
            timers_are_stale: false.into(),
        }
    }

    pub fn now(&self) -> Timestamp {
        (self.wall)()
    }

    /// The present, for decisions about expiry and retention.
    pub fn moment(&self) -> Moment {
        let (latest, now) = (Timestamp(self.latest.load(SeqCst)), self.now());
        if latest.is_far_ahead_of(now) || self.has_history.load(SeqCst) {
            return self.moment_with_history();
        }
        if now > latest {
            self.latest.fetch_max(now.0, SeqCst);
        }
        self.uncorrected(now)
    }

    /// The present without regard to any jump, which recovery uses until it has seen every stamp in the log.
    pub fn uncorrected(&self, now: Timestamp) -> Moment {
        let not_idle_before = Timestamp(self.not_idle_before.load(SeqCst));
        Moment { now, not_idle_before, clock_set_at: self.is_only_clock.then_some(self.started_at), slow_period: None }
    }

    #[cold]
    fn moment_with_history(&self) -> Moment {
        let mut history = self.history.lock();
        self.has_history.store(true, SeqCst);
        let (latest, now) = (Timestamp(self.latest.load(SeqCst)), self.now());
        if latest.is_far_ahead_of(now) {
            tracing::warn!("the clock is {} s behind a time that it has shown before", now.millis_until(latest) / 1000);
            history.set_back = Some((latest, now));
            self.latest.store(now.0, SeqCst);
            self.not_idle_before.fetch_min(now.0, SeqCst);
            self.timers_are_stale.store(true, SeqCst);
        } else if let Some((_, to)) = history.set_back.filter(|(from, _)| !from.is_far_ahead_of(now)) {
            history.set_back = None;
            if now.is_far_ahead_of(latest) {
                // An earlier period is joined with this one, which can only keep data for longer.
                let stamps = (to, latest.plus_seconds(CLOCK_TOLERANCE_SECONDS));
                let earlier = history.slow_period.map_or(stamps, |period| period.stamps);
                let stamps = (stamps.0.min(earlier.0), stamps.1.max(earlier.1));
                history.slow_period = Some(SlowPeriod { stamps, put_right_at: now });
                self.not_idle_before.fetch_max(now.0, SeqCst);
            }
        }
        history.latest = now.max(Timestamp(self.latest.fetch_max(now.0, SeqCst)));
        let moment = self.uncorrected(now);
        let clock_set_at = moment.clock_set_at.map(|start| history.set_back.map_or(start, |(_, to)| to));
        Moment { clock_set_at, slow_period: history.slow_period, ..moment }
    }

    /// Returns `None` if the clock has never been set back.
    pub fn history(&self) -> Option<ClockHistory> {
        self.has_history.load(SeqCst).then(|| *self.history.lock())
    }

    /// Carries on from an earlier run. Without a history, its clock came as far as `latest`.
    pub fn resume(&self, history: Option<ClockHistory>, latest: Timestamp, not_idle_before: Timestamp) {
        self.not_idle_before.store(not_idle_before.0, SeqCst);
        self.note_stamp(history.map_or(latest, |history| history.latest).max(not_idle_before));
        if let Some(history) = history {
            *self.history.lock() = history;
            self.has_history.store(true, SeqCst);
            // That run may have ended before it had brought every timer forward.
            self.timers_are_stale.store(history.set_back.is_some(), SeqCst);
        }
    }

    /// Takes in a time that an earlier run's clock showed.
    pub fn note_stamp(&self, stamp: Timestamp) {
        self.latest.fetch_max(stamp.0, SeqCst);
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
