//! A document's head: its current content, and what is needed to append the next record.

use bytes::Bytes;

use super::index::Posting;
use super::log::{Entry, Link};
use super::version::Version;
use crate::protocol::Position;

#[derive(Default)]
pub struct Head {
    /// This is `None` until the document exists.
    pub last: Option<Entry>,
    pub content: Bytes,
    /// The versions that the index does not have yet.
    pub unindexed: Vec<Posting>,
}

impl Head {
    pub fn end(&self) -> Position {
        self.last.as_ref().map_or(0, Entry::end)
    }

    pub fn links(&self) -> Vec<Link> {
        self.last.as_ref().map(Entry::links).unwrap_or_default()
    }

    pub fn versions(&self) -> Vec<Version> {
        self.last.as_ref().map(Entry::heads).unwrap_or_default()
    }

    pub fn heap_bytes(&self) -> usize {
        let links = self.last.iter().flat_map(|last| last.parents.iter().chain(&last.siblings));
        self.content.len()
            + size_of_val(&*self.unindexed)
            + links.map(|link| size_of::<Link>() + link.version.len()).sum::<usize>()
    }
}
