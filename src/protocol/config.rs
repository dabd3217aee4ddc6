//! What is fixed about a stream when it is created, and the offsets that follow from it.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::fork::Fork;
use super::{
    Attributes, ContentType, Expiry, Lifetime, Name, Offset, OffsetIds, Position, Refusal, Retention, Start, StreamId,
    Timestamp, View,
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
    /// Few streams have this. It is stored with the state, which loads it.
    #[serde(skip)]
    pub(super) special_ids: OnceLock<Arc<SpecialIds>>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct SpecialIds {
    ids: OffsetIds,
    /// The same, as they are stored.
    attribute: (Box<str>, Box<str>),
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

    pub(super) fn load_offset_ids(&self, attributes: &Attributes, tail: Position, last_restore: StreamId) {
        let mut ids = OffsetIds::stored_in(attributes);
        if self.id < last_restore {
            ids = Some(ids.unwrap_or_else(|| self.offset_ids()).after_restore(last_restore, tail));
        }
        if let Some(ids) = ids {
            self.set_offset_ids(ids);
        }
    }

    pub(super) fn set_offset_ids(&self, ids: OffsetIds) {
        self.special_ids.get_or_init(|| Arc::new(SpecialIds { attribute: ids.attribute(), ids }));
    }

    pub(super) fn offset_ids(&self) -> OffsetIds {
        self.special_ids().cloned().unwrap_or_else(|| OffsetIds::new(self.id, self.ancestors().to_vec()))
    }

    pub(super) fn special_ids(&self) -> Option<&OffsetIds> {
        self.special_ids.get().map(|special| &special.ids)
    }

    /// Adds the attribute that stores the ids to those of a change, unless the stream has it already.
    pub(super) fn store_offset_ids(&self, stored: &Attributes, changed: &mut Attributes) {
        if let Some((key, value)) = self.special_ids.get().map(|special| &special.attribute)
            && stored.get(key) != Some(value)
        {
            changed.insert(key.clone(), value.clone());
        }
    }

    /// The ids of the stream's offsets: the earlier ones, each with its last position, and the current one.
    fn ids(&self) -> (&[Offset], StreamId) {
        self.special_ids().map_or((self.ancestors(), self.id), |ids| (&ids.earlier, ids.current))
    }

    /// Tells this stream from earlier and later ones of its name. Unlike `id`, it stays the same through an import.
    pub fn original_id(&self) -> StreamId {
        self.special_ids().map_or(self.id, |ids| ids.original)
    }

    /// An id that, with a position, stands for all of the stream's bytes up to there, and never for any others.
    pub fn content_id(&self, end: Position) -> StreamId {
        self.original_id().max(self.offset(end).id)
    }

    /// The offset of a position. Inherited positions keep the offsets that their writer gave them.
    pub fn offset(&self, position: Position) -> Offset {
        let (earlier, current) = self.ids();
        let writer = earlier.iter().find(|end| position <= end.position);
        Offset { id: writer.map_or(current, |end| end.id), position }
    }

    /// The position that a request names, provided that it is in this stream. It may have been trimmed.
    pub fn position(&self, start: Start, view: View) -> Result<Position, Refusal> {
        let offset = match start {
            Start::Earliest => return Ok(view.earliest),
            Start::Now => return Ok(view.tail),
            Start::At(offset) => offset,
        };
        let (earlier, current) = self.ids();
        if offset.id > current {
            return Err(Refusal::InvalidOffset("it belongs to a later stream than this one"));
        }
        let own_end = Offset { id: current, position: view.tail };
        let mut span_start = 0;
        for end in earlier.iter().chain([&own_end]) {
            if end.id == offset.id {
                return match offset.position {
                    position if (span_start..=end.position).contains(&position) => Ok(position),
                    position if position > end.position && (self.original_id()..current).contains(&end.id) => {
                        Err(Refusal::OffsetLost { last_kept: *end })
                    }
                    position if position > view.tail => Err(Refusal::InvalidOffset("it is past the tail")),
                    _ => Err(Refusal::InvalidOffset("it is on the other side of a fork")),
                };
            }
            span_start = end.position;
        }
        // Such an id was the stream's own between two restores, and the second lost all that was appended under it.
        match earlier.iter().rfind(|end| (self.original_id()..offset.id).contains(&end.id)) {
            Some(end) => Err(Refusal::OffsetLost { last_kept: *end }),
            None => Err(Refusal::OffsetOfEarlierStream),
        }
    }

    /// Checks that the data from `position` on is still kept.
    pub fn check_kept(&self, position: Position, view: View) -> Result<(), Refusal> {
        if position < view.earliest { Err(Refusal::Trimmed { earliest: self.offset(view.earliest) }) } else { Ok(()) }
    }
}
