//! When each cached stream next needs the sweeper. The index has the same for the other streams.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use crate::protocol::{Name, Timestamp};
use crate::store::cache::Inner;

/// A stream's own entry is also in its `timer` field, so that most changes need not take this lock.
#[derive(Default)]
pub struct Timers(Mutex<BTreeSet<(Timestamp, Name)>>);

impl Timers {
    /// A timer that is too early stays, since a sliding TTL would otherwise move it on every request.
    pub fn no_later_than(&self, due: Option<Timestamp>, name: &Name, inner: &mut Inner) {
        if inner.timer.zip(due).is_none_or(|(timer, due)| due < timer) {
            self.set(due, name, inner);
        }
    }

    pub fn set(&self, due: Option<Timestamp>, name: &Name, inner: &mut Inner) {
        let old = std::mem::replace(&mut inner.timer, due);
        if old == due {
            return;
        }
        let mut timers = self.0.lock();
        if let Some(old) = old {
            timers.remove(&(old, name.clone()));
        }
        if let Some(due) = due {
            timers.insert((due, name.clone()));
        }
    }

    pub fn due(&self, now: Timestamp, most: usize) -> Vec<Name> {
        self.0.lock().iter().take_while(|(due, _)| *due <= now).take(most).map(|(_, name)| name.clone()).collect()
    }
}
