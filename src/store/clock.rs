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
    set_back: Option<SetBack>,
    slow_period: Option<SlowPeriod>,
}

/// The times that a clock has been set back, since it last showed a time that it had never shown before.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct SetBack {
    /// The highest time that it was set back from.
    highest: Timestamp,
    /// The time that it was last set back from.
    from: Timestamp,
    /// When it was last set, by its own reading.
    set_at: Timestamp,
    /// The lowest and the highest time that it has shown since the first set-back, as far as it has been set again.
    shown: (Timestamp, Timestamp),
}

impl ClockHistory {
    fn note_set_back(&mut self, from: Timestamp, to: Timestamp) {
        let (highest, shown) = match self.set_back {
            Some(SetBack { highest, shown: (first, last), .. }) => (highest.max(from), (first.min(to), last.max(from))),
            None => (from, (to, to)),
        };
        self.set_back = Some(SetBack { highest, from, set_at: to, shown });
    }

    /// Takes in that the clock went from `latest` to `now`. Returns whether that ended a period in which it was behind.
    fn note_advance(&mut self, latest: Timestamp, now: Timestamp) -> bool {
        let Some(set_back) = &mut self.set_back else { return false };
        let jumped_to =
            |time: Timestamp| now.is_far_ahead_of(latest) && time.is_far_ahead_of(latest) && !time.is_far_ahead_of(now);
        let was_behind = jumped_to(set_back.from) || jumped_to(set_back.highest);
        if was_behind {
            // An earlier period is joined with this one, which can only keep data for longer.
            let (first, last) = (set_back.shown.0, set_back.shown.1.max(latest).plus_seconds(CLOCK_TOLERANCE_SECONDS));
            let earlier = self.slow_period.map_or((first, last), |period| period.stamps);
            self.slow_period =
                Some(SlowPeriod { stamps: (first.min(earlier.0), last.max(earlier.1)), put_right_at: now });
            set_back.set_at = now;
        }
        if !set_back.highest.is_far_ahead_of(now) {
            self.set_back = None;
        }
        was_behind
    }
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
            history.note_set_back(latest, now);
            self.latest.store(now.0, SeqCst);
            self.not_idle_before.fetch_min(now.0, SeqCst);
            self.timers_are_stale.store(true, SeqCst);
        } else if history.note_advance(latest, now) {
            self.not_idle_before.fetch_max(now.0, SeqCst);
        }
        history.latest = now.max(Timestamp(self.latest.fetch_max(now.0, SeqCst)));
        let moment = self.uncorrected(now);
        let clock_set_at = moment.clock_set_at.map(|start| history.set_back.map_or(start, |set_back| set_back.set_at));
        Moment { clock_set_at, slow_period: history.slow_period, ..moment }
    }

    /// Returns `None` if the clock has never been set back.
    pub fn history(&self) -> Option<ClockHistory> {
        self.has_history.load(SeqCst).then(|| *self.history.lock())
    }

    /// Carries on from an earlier run. Without a history, its clock came as far as `latest`.
    pub fn resume(&self, history: Option<ClockHistory>, latest: Timestamp, not_idle_before: Timestamp) {
        self.not_idle_before.store(not_idle_before.0, SeqCst);
        self.latest.store(history.map_or(latest, |history| history.latest).max(not_idle_before).0, SeqCst);
        if let Some(history) = history {
            *self.history.lock() = history;
            self.has_history.store(true, SeqCst);
            // That run may have ended before it had brought every timer forward.
            self.timers_are_stale.store(history.set_back.is_some(), SeqCst);
        }
    }

    /// Takes in the stamps in the log, in order. They show what the clock did after the last checkpoint.
    pub fn note_stamp(&self, stamp: Timestamp) {
        let latest = Timestamp(self.latest.fetch_max(stamp.0, SeqCst));
        if latest.is_far_ahead_of(stamp) {
            self.history.lock().note_set_back(latest, stamp);
            self.latest.store(stamp.0, SeqCst);
            self.has_history.store(true, SeqCst);
            self.timers_are_stale.store(true, SeqCst);
        } else if self.has_history.load(SeqCst) {
            self.history.lock().note_advance(latest, stamp);
        }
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
