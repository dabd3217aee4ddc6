//! The ids in a stream's offsets, for a stream where they are not simply its own and its ancestors'.
//!
//! That comes about in two ways. An import gives a stream a new id, and its offsets keep the old ones. And a restore may
//! have lost a stream's last appends, whose offsets readers still hold. The stream then goes on under a new id, so that
//! those offsets never name other bytes.
//!
//! A restore does not rewrite every stream. Each gets its new id when it is next loaded, and the next append stores it in
//! an attribute. Until then the tail cannot move, so every load arrives at the same result.

use serde::{Deserialize, Serialize};

use super::{Attributes, Offset, Position, StreamId};

const ATTRIBUTE: &str = "offset-ids";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OffsetIds {
    /// The id that the stream was given when it was first created.
    pub original: StreamId,
    /// Each id that came before the current one, with the last position that has it. Both ascend.
    pub earlier: Vec<Offset>,
    pub current: StreamId,
    /// The id of the last restore that has been taken into account.
    #[serde(default)]
    restore: StreamId,
}

impl OffsetIds {
    pub(super) fn new(id: StreamId, earlier: Vec<Offset>) -> Self {
        Self { original: id, earlier, current: id, restore: StreamId::default() }
    }

    #[cfg(test)]
    pub fn are_stored_in(attributes: &Attributes) -> bool {
        attributes.contains_key(ATTRIBUTE)
    }

    pub(super) fn stored_in(attributes: &Attributes) -> Option<Self> {
        // They were encoded by `attribute`, and checksums have guarded them since.
        serde_json::from_str(attributes.get(ATTRIBUTE)?).ok()
    }

    pub(super) fn attribute(&self) -> (Box<str>, Box<str>) {
        // Nothing in them can fail to be JSON.
        (ATTRIBUTE.into(), serde_json::to_string(self).unwrap_or_default().into())
    }

    pub(super) fn remove_from(attributes: &mut Attributes) {
        attributes.remove(ATTRIBUTE);
    }

    /// Gives the bytes after `tail` an id that no offset from before the restore has.
    pub(super) fn after_restore(mut self, restore: StreamId, tail: Position) -> Self {
        if self.restore < restore {
            // An earlier restore's id under which nothing is stored has no offset that is still valid.
            if self.current == self.original || self.earlier.last().is_none_or(|last| last.position < tail) {
                self.earlier.push(Offset { id: self.current, position: tail });
            }
            (self.current, self.restore) = (restore, restore);
        }
        self
    }

    /// Those of a fork at `position`, whose own id is `id`.
    pub(super) fn of_fork(&self, position: Position, id: StreamId) -> Self {
        let inherited = self.earlier.iter().map(|end| Offset { position: end.position.min(position), ..*end });
        Self::new(id, inherited.chain([Offset { id: self.current, position }]).collect())
    }
}
