//! An update as its writer sends it, and what is fixed about a document when it is created.

use std::borrow::Cow;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::{Error, UNREADABLE};
use super::span::Span;
use super::version::Version;
use crate::digest::Digest;
use crate::protocol::{Attributes, ContentType, Kind, Position, Refusal, StreamId};
use crate::store::Reader;

pub const JSON_PATCH: &str = "application/json-patch+json";
pub const MERGE_PATCH: &str = "application/merge-patch+json";
/// The type of what [`Patch::join`] makes.
pub const PATCHES_TYPE: &str = "application/http-patches";
const MERGE_TYPE: &str = "merge-type";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MergeType {
    /// A write must be made on the current version.
    None,
    /// A whole snapshot replaces its parents, and of concurrent ones the greatest version wins.
    Aww,
    /// Concurrent edits of text all take effect.
    Simpleton,
    /// The same for JSON.
    Json,
}

impl MergeType {
    pub fn named(name: &str) -> Option<Self> {
        [Self::Aww, Self::Simpleton, Self::Json].into_iter().find(|known| known.as_str().eq_ignore_ascii_case(name))
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Aww => "aww",
            Self::Simpleton => "simpleton",
            Self::Json => "json",
        }
    }

    /// Whether concurrent updates all take effect.
    pub fn merges(self) -> bool {
        matches!(self, Self::Simpleton | Self::Json)
    }

    /// What such a document holds before its first update.
    pub fn first_content(self) -> Bytes {
        Bytes::from_static(if self == Self::Json { b"{}" } else { b"" })
    }
}

/// Tells one state of a whole document from every other under its name.
pub type Revision = (StreamId, Position);
/// Whether an update may be made, given the document's revision if it exists.
pub type Precondition = Box<dyn Fn(Option<Revision>) -> bool + Send + Sync>;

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
    pub precondition: Option<Precondition>,
    /// That of the content which the writer has after this update.
    pub digest: Option<Digest>,
}

impl Update {
    pub(super) fn check_precondition(&self, revision: Option<Revision>) -> Result<(), Error> {
        if self.precondition.as_ref().is_none_or(|is_met| is_met(revision)) {
            Ok(())
        } else {
            Err(Error::PreconditionFailed)
        }
    }
}

pub enum Edit {
    Snapshot(Bytes),
    Patches(Vec<Patch>),
    MergePatch(Bytes),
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
            Self::Snapshot(content) | Self::MergePatch(content) => content.len(),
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
    /// `awaited` is the form that a subscriber has asked for.
    pub(super) fn of_first(update: &Update, awaited: Option<Self>) -> Result<Self, Error> {
        let merge_type = update.merge_type.unwrap_or(MergeType::None);
        // A browser labels any text as plain, unless it is told otherwise.
        let says_little =
            |named: &ContentType| matches!(update.edit, Edit::Patches(_)) && named.essence() == "text/plain";
        if let Some(awaited) = awaited.filter(|awaited| awaited.merge_type == merge_type)
            && update.content_type.as_ref().is_none_or(says_little)
        {
            return Ok(awaited);
        }
        let implied = || match &update.edit {
            _ if merge_type == MergeType::Simpleton => ContentType::text(),
            _ if merge_type == MergeType::Json => ContentType::json(),
            Edit::MergePatch(_) => ContentType::json(),
            Edit::Patches(patches) if let Some(Ok(span)) = patches.first().map(Patch::span) => {
                span.map_or_else(ContentType::json, |span| span.usual_type())
            }
            _ => ContentType::octet_stream(),
        };
        Self::new(update.content_type.as_ref().map_or_else(implied, ContentType::as_stored), merge_type)
    }

    pub fn new(content_type: ContentType, merge_type: MergeType) -> Result<Self, Error> {
        let form = Self { content_type, merge_type };
        if merge_type == MergeType::Json && !form.is_json() {
            return Err(Error::Unfit(format!("the merge type json is for JSON, and not for {}", form.content_type)));
        }
        Ok(form)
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
    pub fn is_json(&self) -> bool {
        self.content_type.is_json() || self.content_type.has_json_suffix()
    }
}
