//! What is fixed about a stream when it is created, and the offsets that follow from it.

use serde::{Deserialize, Serialize};

use super::fork::Fork;
use super::{
    ContentType, Expiry, Lifetime, Name, Offset, Position, Refusal, Retention, Start, StreamId, Timestamp, View,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Config {
    pub id: StreamId,
    pub created_at: Timestamp,
    pub content_type: ContentType,
    /// These two hold until the stream's extras replace them.
    pub(super) expiry: Option<Expiry>,
    pub(super) retention: Retention,
    pub fork: Option<Box<Fork>>,
}

impl Config {
    pub fn ancestors(&self) -> &[Offset] {
        self.fork.as_ref().map_or(&[], |fork| &fork.ancestors)
    }

    pub fn source_name(&self) -> Option<&Name> {
        self.fork.as_ref().map(|fork| &fork.request.source)
    }

    /// Where this stream's own bytes begin.
    pub fn own_start(&self) -> Position {
        self.ancestors().last().map_or(0, |end| end.position)
    }

    pub(super) fn first_lifetime(&self) -> Lifetime {
        Lifetime { expiry: self.expiry, expiry_set_at: self.created_at, retention: self.retention }
    }

    /// The offset of a position. Inherited positions keep the offsets that their writer gave them.
    pub fn offset(&self, position: Position) -> Offset {
        let writer = self.ancestors().iter().find(|end| position <= end.position);
        Offset { id: writer.map_or(self.id, |end| end.id), position }
    }

    /// The position that a request names, provided that it is in this stream. It may have been trimmed.
    pub fn position(&self, start: Start, view: View) -> Result<Position, Refusal> {
        let offset = match start {
            Start::Earliest => return Ok(view.earliest),
            Start::Now => return Ok(view.tail),
            Start::At(offset) => offset,
        };
        if offset.id > self.id {
            return Err(Refusal::InvalidOffset("it belongs to a later stream than this one"));
        }
        let own_end = Offset { id: self.id, position: view.tail };
        let mut span_start = 0;
        for end in self.ancestors().iter().chain([&own_end]) {
            if end.id == offset.id {
                return match offset.position {
                    position if (span_start..=end.position).contains(&position) => Ok(position),
                    position if position > view.tail => Err(Refusal::InvalidOffset("it is past the tail")),
                    _ => Err(Refusal::InvalidOffset("it is on the other side of a fork")),
                };
            }
            span_start = end.position;
        }
        Err(Refusal::OffsetOfEarlierStream)
    }

    /// Checks that the data from `position` on is still kept.
    pub fn check_kept(&self, position: Position, view: View) -> Result<(), Refusal> {
        if position < view.earliest { Err(Refusal::Trimmed { earliest: self.offset(view.earliest) }) } else { Ok(()) }
    }
}
