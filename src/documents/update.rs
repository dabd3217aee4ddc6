//! An update as its writer sends it, and what is fixed about a document when it is created.

use std::borrow::Cow;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::{Error, UNREADABLE};
use super::span::Span;
use super::version::Version;
use crate::protocol::{Attributes, ContentType, Kind, Refusal};
use crate::store::Reader;

pub const JSON_PATCH: &str = "application/json-patch+json";
/// The type of what [`Patch::join`] makes.
pub const PATCHES_TYPE: &str = "application/http-patches";
const MERGE_TYPE: &str = "merge-type";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MergeType {
    /// A write must be made on the current version.
    None,
    /// Of whole snapshots, the greatest version wins.
    Aww,
    /// Concurrent edits of text all take effect.
    Simpleton,
}

impl MergeType {
    pub fn named(name: &str) -> Option<Self> {
        [Self::Aww, Self::Simpleton].into_iter().find(|known| known.as_str().eq_ignore_ascii_case(name))
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Aww => "aww",
            Self::Simpleton => "simpleton",
        }
    }
}

pub struct Update {
    pub version: Option<Version>,
    /// Without parents, the update applies to whatever version is current.
    pub parents: Option<Vec<Version>>,
    pub peer: Option<Box<str>>,
    pub merge_type: Option<MergeType>,
    /// The type of the document, if the writer names it.
    pub content_type: Option<ContentType>,
    pub method: Box<str>,
    pub edit: Edit,
}

pub enum Edit {
    Snapshot(Bytes),
    Patches(Vec<Patch>),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Patch {
    /// Its `Content-Range`, byte for byte. Without one, the content is a JSON Patch.
    pub range: Option<Bytes>,
    pub content: Bytes,
}

impl Patch {
    pub fn span(&self) -> Result<Option<Span>, Error> {
        self.range.as_ref().map(|range| Span::parse(&header_text(range))).transpose()
    }

    /// The header that says what the content is, with its line break.
    pub fn label(&self) -> [&[u8]; 3] {
        match &self.range {
            Some(range) => [b"Content-Range: ", range, b"\r\n"],
            None => [b"Content-Type: ", JSON_PATCH.as_bytes(), b"\r\n"],
        }
    }

    /// As the body of an update with `Patches: N`.
    pub fn join(patches: &[Self]) -> Bytes {
        let mut body = Vec::new();
        for patch in patches {
            body.extend_from_slice(format!("Content-Length: {}\r\n", patch.content.len()).as_bytes());
            patch.label().into_iter().chain([b"\r\n", &patch.content[..], b"\r\n"]).for_each(|part| body.extend(part));
        }
        body.into()
    }
}

impl Edit {
    pub fn len(&self) -> usize {
        match self {
            Self::Snapshot(content) => content.len(),
            Self::Patches(patches) => patches.iter().map(|patch| patch.content.len() + size_of::<Patch>()).sum(),
        }
    }

    pub fn has_json_patch(&self) -> bool {
        matches!(self, Self::Patches(patches) if patches.iter().any(|patch| patch.range.is_none()))
    }
}

/// `fetch` sends headers in Latin-1, and most else in UTF-8.
pub fn header_text(value: &[u8]) -> Cow<'_, str> {
    str::from_utf8(value).map_or_else(|_| value.iter().copied().map(char::from).collect(), Cow::Borrowed)
}

/// What is fixed when a document is created.
#[derive(Clone)]
pub struct Form {
    pub content_type: ContentType,
    pub merge_type: MergeType,
}

impl Form {
    pub(super) fn of_first(update: &Update) -> Self {
        let merge_type = update.merge_type.unwrap_or(MergeType::None);
        let implied = || match &update.edit {
            _ if merge_type == MergeType::Simpleton => ContentType::text(),
            Edit::Patches(patches) if let Some(Ok(span)) = patches.first().map(Patch::span) => {
                span.map_or_else(ContentType::json, |span| span.usual_type())
            }
            _ => ContentType::octet_stream(),
        };
        Self { content_type: update.content_type.as_ref().map_or_else(implied, ContentType::as_stored), merge_type }
    }

    pub(super) fn stored(reader: &Reader) -> Result<Self, Error> {
        if reader.kind() != Kind::Document {
            return Err(Refusal::WrongKind(reader.kind()).into());
        }
        let content_type = ContentType::new(&reader.attribute(Kind::DOCUMENT_TYPE).ok_or(UNREADABLE)?)?;
        let merge_type = MergeType::named(&reader.attribute(MERGE_TYPE).ok_or(UNREADABLE)?).unwrap_or(MergeType::None);
        Ok(Self { content_type, merge_type })
    }

    pub(super) fn attributes(&self) -> Attributes {
        Kind::Document.with([(Kind::DOCUMENT_TYPE, self.content_type.as_str()), (MERGE_TYPE, self.merge_type.as_str())])
    }

    pub fn admit_merge_type(&self, asked: Option<MergeType>) -> Result<(), Error> {
        let is_other = asked.is_some_and(|asked| asked != self.merge_type);
        if is_other { Err(Error::OtherMergeType(self.merge_type.as_str())) } else { Ok(()) }
    }

    /// Clients label a patch with whatever type their library chooses, so only a snapshot's counts.
    pub(super) fn admit(&self, update: &Update) -> Result<(), Error> {
        if let (Edit::Snapshot(content), Some(sent_as)) = (&update.edit, &update.content_type) {
            self.content_type.admit(sent_as, content)?;
        }
        self.admit_merge_type(update.merge_type)
    }

    /// Whether every state must be valid JSON.
    pub(super) fn is_json(&self) -> bool {
        self.content_type.is_json() || self.content_type.has_json_suffix()
    }
}
