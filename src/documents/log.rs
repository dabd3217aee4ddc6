//! A document's records as they are stored. All that is serialised here is part of the stored format.
//!
//! ```text
//! four lengths | index nodes | body | state | entry | the record's length
//! ```
//!
//! Lengths are little-endian `u32`s, and the last lets the log be read backwards. Entries, bodies and nodes are in
//! `postcard`. Most records have no nodes and no state. An entry is followed by its [`Supplement`], except in the records
//! of earlier releases, which pass over it.

use std::ops::Range;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::content::Effect;
use super::error::{Error, UNREADABLE};
use super::json::JsonEdit;
use super::splices::Splice;
use super::text::TextEdit;
use super::update::Patch;
use super::version::Version;
use crate::protocol::{Position, Refusal};
use crate::store::{self, Reader};

/// Where a record's index nodes start.
pub const HEADER_BYTES: u64 = 16;
const TRAILER_BYTES: u64 = 4;

/// A version, and where its record starts.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub version: Version,
    pub at: Position,
}

/// Where a node of the version index is stored in the log.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct NodeAddress {
    pub start: Position,
    pub len: u32,
}

/// The metadata of one record, which can be read without the record's content.
#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub version: Version,
    pub(super) parents: Vec<Link>,
    /// The versions that have no child so far, apart from this one.
    pub(super) siblings: Vec<Link>,
    pub peer: Option<Box<str>>,
    pub method: Box<str>,
    /// Every record before this position is an ancestor.
    pub(super) base: Position,
    /// The document's bytes after this record, and its code points if it merges text.
    pub size: u64,
    pub characters: u64,
    /// The last record that has a state, and how many splices have come since.
    pub(super) state_at: Position,
    pub(super) splices_since: u32,
    /// The root of the index, which has the records before `indexed_to`.
    pub(super) index: Option<NodeAddress>,
    pub(super) indexed_to: Position,
    #[serde(skip)]
    pub(super) supplement: Supplement,
    #[serde(skip)]
    pub(super) layout: Layout,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Supplement {
    /// The earliest cut from which a record since the last state was merged, if any was. Pruning must keep that.
    pub merged_from: Option<Position>,
    /// For `aww`, the parents that the writer named, which the document may never have had.
    pub named_parents: Vec<Version>,
}

#[derive(Clone, Default)]
pub struct Layout {
    pub start: Position,
    body: Range<Position>,
    state: Range<Position>,
    pub end: Position,
}

impl Layout {
    fn new(start: Position, [nodes, body, state, entry]: [u64; 4]) -> Self {
        let body = start + HEADER_BYTES + nodes..start + HEADER_BYTES + nodes + body;
        Self { start, state: body.end..body.end + state, end: body.end + state + entry + TRAILER_BYTES, body }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Body {
    pub change: Change,
    /// These lead from the state before the record to the state after it. They are empty if the record holds the state,
    /// or edits JSON.
    pub splices: Vec<Splice>,
}

#[derive(Serialize, Deserialize)]
pub enum Change {
    /// The content is the record's state.
    Snapshot,
    Patches(Vec<Patch>),
    /// `merged` is what became of the edits, if other edits were concurrent with them.
    Text {
        sent: Vec<TextEdit>,
        merged: Option<Vec<TextEdit>>,
    },
    /// A snapshot that is stored as its splices.
    Difference,
    /// `edits` is what `sent` means for its parents, and `merged` is as for text.
    Json {
        sent: SentJson,
        edits: Vec<JsonEdit>,
        merged: Option<Vec<JsonEdit>>,
    },
}

#[derive(Serialize, Deserialize)]
pub enum SentJson {
    Snapshot,
    Patches(Vec<Patch>),
    MergePatch(Bytes),
}

/// The edits of a document that merges.
pub enum Edits {
    Text(Vec<TextEdit>),
    Json(Vec<JsonEdit>),
}

impl Body {
    /// For a record that does not hold the state.
    pub fn into_effect(self) -> Effect {
        match self.change {
            Change::Json { edits, merged, .. } => Effect::Json(merged.unwrap_or(edits)),
            _ => Effect::Splices(self.splices),
        }
    }
}

impl Change {
    /// The edits that its writer made to its parents.
    pub fn into_sent(self) -> Option<Edits> {
        match self {
            Self::Text { sent, .. } => Some(Edits::Text(sent)),
            Self::Json { edits, .. } => Some(Edits::Json(edits)),
            Self::Snapshot | Self::Patches(_) | Self::Difference => None,
        }
    }

    pub fn is_known_to_earlier_releases(&self) -> bool {
        !matches!(self, Self::Difference | Self::Json { .. })
    }
}

impl Edits {
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Text(edits) => edits.iter().map(|edit| size_of::<TextEdit>() + edit.text.len()).sum(),
            Self::Json(edits) => edits.iter().map(JsonEdit::heap_bytes).sum(),
        }
    }

    pub fn into_patches(self) -> Vec<Patch> {
        match self {
            Self::Text(edits) => edits.into_iter().map(TextEdit::into_patch).collect(),
            Self::Json(edits) => edits.iter().map(JsonEdit::to_patch).collect(),
        }
    }
}

impl Entry {
    pub fn end(&self) -> Position {
        self.layout.end
    }

    /// The bytes that its update takes, without any whole state.
    pub fn body_len(&self) -> u64 {
        self.layout.body.end - self.layout.body.start
    }

    /// The version of the whole document after this record, sorted as clients compare it.
    pub fn heads(&self) -> Vec<Version> {
        names(&self.links())
    }

    pub fn parent_versions(&self) -> Vec<Version> {
        names(&self.parents)
    }

    pub(super) fn link(&self) -> Link {
        Link { version: self.version.clone(), at: self.layout.start }
    }

    pub(super) fn links(&self) -> Vec<Link> {
        self.siblings.iter().cloned().chain([self.link()]).collect()
    }

    /// Encodes the whole record, to be stored at `start`, and notes where its parts will be.
    pub(super) fn encode_record(
        &mut self,
        start: Position,
        nodes: &[u8],
        body: &Body,
        state: &[u8],
    ) -> Result<Bytes, Error> {
        let parts = [nodes, &encode(body)?, state, &encode(&(&*self, &self.supplement))?];
        self.layout = Layout::new(start, parts.map(|part| part.len() as u64));
        let length = u32::try_from(self.layout.end - start).map_err(|_| UNREADABLE)?;
        let lengths = parts.map(|part| (part.len() as u32).to_le_bytes());
        Ok([&[lengths.as_flattened()], &parts[..], &[&length.to_le_bytes()]].concat().concat().into())
    }
}

pub fn names(links: &[Link]) -> Vec<Version> {
    let mut names: Vec<Version> = links.iter().map(|link| link.version.clone()).collect();
    names.sort_by(|left, right| left.encode_utf16().cmp(right.encode_utf16()));
    names
}

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>, Error> {
    postcard::to_stdvec(value).map_err(|_| UNREADABLE)
}

pub struct Log(pub Reader);

impl Log {
    pub async fn entry_at(&mut self, start: Position) -> Result<Entry, Error> {
        let header = self.read(start..start + HEADER_BYTES).await?;
        let lengths: [[u8; 4]; 4] = header.as_chunks().0.try_into().map_err(|_| UNREADABLE)?;
        let layout = Layout::new(start, lengths.map(|length| u32::from_le_bytes(length).into()));
        let stored = self.read(layout.state.end..layout.end - TRAILER_BYTES).await?;
        let (entry, rest) = postcard::take_from_bytes(&stored).map_err(|_| UNREADABLE)?;
        let supplement = match rest {
            [] => Supplement { merged_from: Some(0), ..Supplement::default() },
            rest => postcard::from_bytes(rest).map_err(|_| UNREADABLE)?,
        };
        Ok(Entry { supplement, layout, ..entry })
    }

    /// Returns `None` at the start of the log.
    pub async fn entry_before(&mut self, end: Position) -> Result<Option<Entry>, Error> {
        let Some(trailer) = end.checked_sub(TRAILER_BYTES) else { return Ok(None) };
        let length = u32::from_le_bytes(self.read(trailer..end).await?[..].try_into().map_err(|_| UNREADABLE)?);
        self.entry_at(end.checked_sub(length.into()).ok_or(UNREADABLE)?).await.map(Some)
    }

    pub async fn body(&mut self, entry: &Entry) -> Result<Body, Error> {
        self.decode(entry.layout.body.clone()).await
    }

    pub async fn state(&mut self, entry: &Entry) -> Result<Bytes, Error> {
        self.read(entry.layout.state.clone()).await
    }

    pub async fn decode<T: DeserializeOwned>(&mut self, range: Range<Position>) -> Result<T, Error> {
        postcard::from_bytes(&self.read(range).await?).map_err(|_| UNREADABLE)
    }

    async fn read(&mut self, range: Range<Position>) -> Result<Bytes, Error> {
        // Reads from memory never wait, and a replay makes thousands.
        tokio::task::coop::consume_budget().await;
        if range.start < self.0.view().earliest {
            return Err(Error::Pruned);
        }
        self.0.read_all(range).await.map_err(|error| match error {
            store::Error::Refused(Refusal::Trimmed { .. }) => Error::Pruned,
            error => error.into(),
        })
    }
}
