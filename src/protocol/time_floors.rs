//! Keeping the times that readers see in order, although the clock has been set back.
//!
//! A time from a clock that was far ahead does not hold later times back, or expiry and retention would wait for the
//! wrong date. Stored times can therefore go back. Where they do, the stream notes a floor: no later append is shown
//! with an earlier time. Releases that do not know this attribute pass over it.

use super::{AppendEnd, Attributes, Position, Timestamp};

const ATTRIBUTE: &str = "time-floors";
const MAX_FLOORS: usize = 16;

/// Each floor holds for the appends that end after its position. Both positions and times ascend.
#[derive(Clone, Debug, Default)]
pub struct TimeFloors(Vec<(Position, Timestamp)>);

impl TimeFloors {
    pub fn of(attributes: &Attributes) -> Self {
        Self(attributes.get(ATTRIBUTE).and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default())
    }

    /// The time that readers see for an append.
    pub fn time_of(&self, append: AppendEnd) -> Timestamp {
        let floor = self.0.iter().rfind(|(position, _)| *position < append.position);
        floor.map_or(append.at, |(_, floor)| append.at.max(*floor))
    }

    /// Those that a fork at `position` inherits.
    pub(super) fn before(mut self, position: Position) -> Self {
        self.0.retain(|(start, _)| *start < position);
        self
    }

    pub(super) fn with(mut self, position: Position, floor: Timestamp) -> Self {
        if self.0.last().is_none_or(|(_, last)| *last < floor) {
            self.0.push((position, floor));
        }
        if self.0.len() > MAX_FLOORS {
            self.0[1].0 = self.0[0].0;
            self.0.remove(0);
        }
        self
    }

    pub(super) fn store_in(&self, attributes: &mut Attributes) {
        if !self.0.is_empty() {
            attributes.insert(ATTRIBUTE.into(), serde_json::to_string(&self.0).unwrap_or_default().into());
        }
    }
}
