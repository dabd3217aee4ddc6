//! The small part of a stream's state that readers see.

use serde::{Deserialize, Serialize};

use super::{Position, Refusal};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Life {
    #[default]
    Live,
    /// Deleted, but forks still need its data, so its name stays taken.
    SoftDeleted,
    /// Deleted, or not yet created.
    Absent,
}

/// What a reader can know about a stream at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub earliest: Position,
    pub tail: Position,
    pub closed: bool,
    pub life: Life,
    /// How often attributes have been set, so that setting them wakes those who wait.
    pub revision: u32,
}

impl View {
    pub fn live(self) -> Result<Self, Refusal> {
        match self.life {
            Life::Live => Ok(self),
            Life::SoftDeleted => Err(Refusal::SoftDeleted),
            Life::Absent => Err(Refusal::NotFound),
        }
    }
}
