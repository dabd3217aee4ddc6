//! The changes that a store commits.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{AppendEnd, Attributes, Config, Payload, Position, Producer, Producers, Timestamp, View};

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
    Import(ImportStep),
}

/// A part of a stream that comes from another store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ImportStep {
    /// Chunks that follow each other from `start` on, each as its data and its boundaries. `start` lies beyond the tail
    /// where the bytes in between had been dropped.
    Data {
        start: Position,
        chunks: Vec<(Bytes, Bytes)>,
    },
    Finish(Box<ImportedState>),
}

/// A stream's state, apart from the claims of its forks, which they make when they are imported.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ImportedState {
    pub view: View,
    pub active_at: Timestamp,
    pub stream_seq: Option<Box<[u8]>>,
    pub producers: Producers,
    pub closed_by: Option<Box<Producer>>,
    pub attributes: Attributes,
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
            Self::Trim { .. } | Self::Delete | Self::Amend(_) | Self::Import(_) => None,
        }
    }

    /// Such changes are let through when storage is full, since they are the way out.
    pub fn frees_space(&self) -> bool {
        matches!(self, Self::Trim { .. } | Self::Delete | Self::Amend(_))
    }
}
