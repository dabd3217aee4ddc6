//! When a stream's oldest appends may go while the stream lives on.

use serde::{Deserialize, Serialize};

use super::{Moment, Position, Timestamp};

/// Whole appends are dropped, oldest first, as soon as either limit allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    /// An append goes once it is this old.
    pub seconds: Option<u64>,
    /// An append goes once this many bytes follow it.
    pub bytes: Option<u64>,
}

/// Where an append ends, and when it was committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AppendEnd {
    pub position: Position,
    pub at: Timestamp,
}

impl AppendEnd {
    /// Stands in for an append that starts at `position` and has not been looked up. It falls due no
    /// later than the real one.
    pub fn unknown_from(position: Position) -> Self {
        Self { position, at: Timestamp(0) }
    }
}

impl Retention {
    /// When `append` may go, if the stream stays as long as `tail`.
    pub fn releases(self, append: AppendEnd, tail: Position, moment: Moment) -> Option<Timestamp> {
        if self.bytes.is_some_and(|bytes| tail.saturating_sub(append.position) >= bytes) {
            return Some(Timestamp(0));
        }
        self.seconds.map(|seconds| moment.corrected(append.at).plus_seconds(seconds))
    }
}
