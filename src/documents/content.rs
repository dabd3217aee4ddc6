//! A document's content, in the form that suits its edits.
//!
//! A copy of any form is cheap, and shares its memory with the original. An edit of text or JSON then copies only the
//! parts that it changes, so it costs about as much in a large document as in a small one.

use std::mem::discriminant;

use bytes::Bytes;
use ropey::Rope;

use super::error::{Error, UNREADABLE};
use super::json::{Json, JsonEdit};
use super::splices::{Pieces, Splice};
use super::text;

#[derive(Clone)]
pub enum Content {
    Bytes(Bytes),
    Text(Rope),
    Json(Json),
}

/// What one record did to the whole content.
pub enum Effect {
    Splices(Vec<Splice>),
    Json(Vec<JsonEdit>),
}

impl Default for Content {
    fn default() -> Self {
        Self::Bytes(Bytes::new())
    }
}

impl Content {
    pub fn len(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Text(text) => text.len_bytes(),
            Self::Json(json) => json.len(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Text(text) => text.len_bytes() * 3 / 2,
            Self::Json(json) => json.heap_bytes(),
        }
    }

    pub fn to_bytes(&self) -> Bytes {
        match self {
            Self::Bytes(bytes) => bytes.clone(),
            Self::Text(text) => String::from(text).into(),
            Self::Json(json) => json.to_bytes(),
        }
    }

    pub fn to_text(&self) -> Result<Rope, Error> {
        match self {
            Self::Text(text) => Ok(text.clone()),
            other => Ok(Rope::from_str(utf8(&other.to_bytes(), "the document")?)),
        }
    }

    pub fn to_json(&self) -> Result<Json, Error> {
        match self {
            Self::Json(json) => Ok(json.clone()),
            other => Json::of_document(&other.to_bytes()),
        }
    }

    /// The content after some more records.
    pub fn replay(mut self, effects: &[Effect]) -> Result<Self, Error> {
        for effects in effects.chunk_by(|left, right| discriminant(left) == discriminant(right)) {
            self = match effects {
                [Effect::Json(_), ..] => {
                    Self::Json(self.to_json()?.with_edits(effects.iter().flat_map(Effect::edits))?)
                }
                _ => self.with_splices(effects.iter().flat_map(Effect::splices))?,
            };
        }
        Ok(self)
    }

    /// Text stays a rope if it can. Other content is copied once for all of the splices.
    fn with_splices<'a>(self, splices: impl Iterator<Item = &'a Splice> + Clone) -> Result<Self, Error> {
        if let Self::Text(mut text) = self.clone()
            && splices.clone().all(|splice| text::splice_text(&mut text, splice).is_some())
        {
            return Ok(Self::Text(text));
        }
        let mut pieces = Pieces::new(self.len());
        for splice in splices {
            pieces.splice(splice.range.clone(), &splice.content).ok_or(UNREADABLE)?;
        }
        Ok(Self::Bytes(pieces.onto(&self.to_bytes())))
    }
}

impl Effect {
    fn splices(&self) -> &[Splice] {
        if let Self::Splices(splices) = self { splices } else { &[] }
    }

    fn edits(&self) -> &[JsonEdit] {
        if let Self::Json(edits) = self { edits } else { &[] }
    }

    /// How many separate changes it makes, and how many bytes they add.
    pub fn size(&self) -> (usize, usize) {
        match self {
            Self::Splices(splices) => (splices.len(), splices.iter().map(|splice| splice.content.len()).sum()),
            Self::Json(edits) => (edits.len(), edits.iter().map(|edit| edit.content().len()).sum()),
        }
    }
}

pub fn utf8<'a>(bytes: &'a [u8], what: &str) -> Result<&'a str, Error> {
    let refuse =
        |error: std::str::Utf8Error| Error::Unfit(format!("byte {} of {what} is not UTF-8", error.valid_up_to()));
    str::from_utf8(bytes).map_err(refuse)
}
