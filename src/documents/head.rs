//! A document's head: its current content, and what is needed to append the next record.

use std::sync::OnceLock;

use bytes::Bytes;

use super::content::Content;
use super::index::Posting;
use super::log::{Entry, Link};
use super::version::Version;
use crate::protocol::Position;

#[derive(Default)]
pub struct Head {
    /// This is `None` until the document exists.
    pub last: Option<Entry>,
    pub content: Content,
    /// The same in one piece, once a reader has needed that.
    pub bytes: OnceLock<Bytes>,
    /// For a document that merges, the content at a few earlier positions, on which concurrent updates tend to be made.
    pub earlier: Vec<(Position, Content)>,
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

    /// The content at each position for which it is known, the latest last.
    pub fn known_contents(&self) -> impl DoubleEndedIterator<Item = (Position, &Content)> {
        self.earlier.iter().map(|(end, content)| (*end, content)).chain([(self.end(), &self.content)])
    }

    /// Those of them that the next head keeps. They share most of their memory with its content.
    pub fn recent_contents(&self) -> Vec<(Position, Content)> {
        const MOST: usize = 16;
        const MOST_LOG_BYTES: u64 = 256 << 10;
        let is_kept = |(end, content): &(Position, &Content)| {
            self.end() - end < MOST_LOG_BYTES && !matches!(content, Content::Bytes(_))
        };
        let kept = self.known_contents().skip(self.earlier.len().saturating_sub(MOST)).filter(is_kept);
        kept.map(|(end, content)| (end, content.clone())).collect()
    }

    pub fn heap_bytes(&self) -> usize {
        let links = self.last.iter().flat_map(|last| last.parents.iter().chain(&last.siblings));
        let copy = if matches!(self.content, Content::Bytes(_)) { 0 } else { self.content.len() };
        self.content.heap_bytes()
            + copy
            + size_of_val(&*self.unindexed)
            + links.map(|link| size_of::<Link>() + link.version.len()).sum::<usize>()
    }
}
