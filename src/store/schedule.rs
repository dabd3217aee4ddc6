//! When each stream in memory next needs the sweeper. The index has the same for the others.

use std::collections::BTreeSet;

use super::stream::Inner;
use crate::protocol::{Name, Timestamp};

#[derive(Default)]
pub struct Schedule(BTreeSet<(Timestamp, Name)>);

impl Schedule {
    /// An entry that is too early stays, since a sliding TTL would otherwise move it on every request.
    pub fn no_later_than(&mut self, due: Option<Timestamp>, name: &Name, inner: &mut Inner) {
        if inner.scheduled.zip(due).is_none_or(|(scheduled, due)| due < scheduled) {
            self.set(due, name, inner);
        }
    }

    pub fn set(&mut self, due: Option<Timestamp>, name: &Name, inner: &mut Inner) {
        if let Some(scheduled) = std::mem::replace(&mut inner.scheduled, due) {
            self.0.remove(&(scheduled, name.clone()));
        }
        if let Some(due) = due {
            self.0.insert((due, name.clone()));
        }
    }

    pub fn due(&self, now: Timestamp, most: usize) -> Vec<Name> {
        self.0.iter().take_while(|(due, _)| *due <= now).take(most).map(|(_, name)| name.clone()).collect()
    }
}
