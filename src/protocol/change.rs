//! The changes that a store commits.

use serde::{Deserialize, Serialize};

use super::{AppendEnd, Attributes, Config, Payload, Position, Producer, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// `earliest` is above zero for a fork of a trimmed stream.
    Create {
        config: Config,
        earliest: Position,
        first: Append,
    },
    Append(Append),
    /// `oldest` is the first append that stays.
    Trim {
        before: Position,
        oldest: AppendEnd,
    },
    Delete,
    Amend(Amendment),
}

/// New extras, and what must commit as one with them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amendment {
    /// The attribute that holds them, or nothing if the stream has none any more.
    pub extras: Attributes,
    pub trim_before: Option<Position>,
    /// Restarts a sliding TTL.
    pub used_at: Option<Timestamp>,
}

/// Data, which may be empty, with all of its effects.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Append {
    pub at: Timestamp,
    pub payload: Payload,
    pub close: bool,
    pub stream_seq: Option<Box<[u8]>>,
    pub producer: Option<Producer>,
    /// A producer that is forgotten to make space for this one.
    pub displaced_producer: Option<Box<[u8]>>,
    /// These replace any that have the same keys.
    pub attributes: Attributes,
}

impl Change {
    pub fn append(&self) -> Option<&Append> {
        match self {
            Self::Create { first: append, .. } | Self::Append(append) => Some(append),
            Self::Trim { .. } | Self::Delete | Self::Amend(_) => None,
        }
    }

    /// Such changes are let through when storage is full, since they are the way out.
    pub fn frees_space(&self) -> bool {
        self.append().is_none()
    }
}
