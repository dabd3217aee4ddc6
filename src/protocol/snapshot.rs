//! Snapshots: what an application has made of a stream up to some position, kept so that readers can start there.

use serde::{Deserialize, Serialize};

use super::{ContentType, Name, Position};

/// A reader that has been redirected to the newest snapshot still finds it after three more have been stored.
pub const KEPT_SNAPSHOTS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub position: Position,
    pub content_type: ContentType,
    /// The first half of the body's SHA-256, in base64. A repeated request is recognised by it.
    pub digest: Box<str>,
    /// The attachment that holds the body.
    pub body: Name,
}

impl Snapshot {
    pub fn has_contents_of(&self, other: &Self) -> bool {
        self.digest == other.digest && self.content_type.satisfies(&other.content_type)
    }
}
