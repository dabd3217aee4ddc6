//! Applying patches to a document's content, as pure functions from the old bytes to the new.
//!
//! A patch replaces a range of bytes, lines, text or JSON, or else is a JSON Patch. The patches of one update apply in
//! order, each to the result of the one before. Text patches are the exception: all their ranges refer to the content
//! before the update, so they must not overlap.
//!
//! If one patch fails, the whole update fails. A JSON document stays valid JSON. The work for one update is bounded, so
//! that a small request cannot occupy a core for long.

mod json;

use std::ops::Range;

use bytes::Bytes;
use bytesize::ByteSize;

use super::error::Error;
use super::span::{Span, mixed_units};
use super::text::{self, TextEdit};
use super::update::{Form, Patch, header_text};
use crate::protocol::{self, Refusal};

/// How many more bytes an update may scan or move. Its patches could otherwise keep a core for many minutes.
struct WorkBudget(usize);

impl WorkBudget {
    fn for_limit(max_bytes: usize) -> Self {
        Self((128 * max_bytes).max(1 << 30))
    }

    fn spend(&mut self, bytes: usize) -> Result<(), Error> {
        let refuse =
            || Error::Unfit("that is too many patches for so large a document; send them in several updates".into());
        self.0 = self.0.checked_sub(bytes).ok_or_else(refuse)?;
        Ok(())
    }
}

/// A snapshot as it is kept.
pub fn snapshot(form: &Form, content: &Bytes) -> Result<Bytes, Error> {
    if !form.is_json() {
        // The body may share its buffer with a whole connection.
        return Ok(Bytes::copy_from_slice(content));
    }
    let text = protocol::json::decode(content, &form.content_type)?;
    json::check(text.as_bytes()).map_err(Refusal::InvalidJson)?;
    Ok(text.into_owned().into())
}

pub fn apply(form: &Form, before: &Bytes, patches: &[Patch], max_bytes: usize) -> Result<Bytes, Error> {
    let max_bytes = max_bytes.max(before.len());
    let spans = each(patches, Patch::span)?;
    let is_json = |span: &Option<Span>| matches!(span, None | Some(Span::Json(_)));
    let after = if spans.is_empty() {
        before.clone()
    } else if spans.iter().any(is_json) {
        if !form.is_json() {
            return Err(Error::Unfit(format!("the document is {}, so it takes no JSON patches", form.content_type)));
        }
        let mut document = json::Document::parse(before, max_bytes)?;
        each(patches, |patch| match patch.span()? {
            Some(Span::Json(path)) => document.replace(&path, &patch.content),
            None => document.patch(&patch.content),
            Some(_) => Err(mixed_units()),
        })?;
        return document.into_bytes();
    } else if spans.iter().any(|span| matches!(span, Some(Span::Text(_)))) {
        let length = text::count_characters(utf8(before, "the document")?.as_bytes());
        text::edit_text(before, &text_edits(patches, length)?)?
    } else {
        let (mut state, mut work_budget) = (before.to_vec(), WorkBudget::for_limit(max_bytes));
        each(patches, |patch| {
            work_budget.spend(state.len())?;
            let range = patch.span()?.ok_or_else(mixed_units)?.bytes_within(&state)?;
            state.splice(range, patch.content.iter().copied());
            if state.len() > max_bytes { Err(Error::TooLarge(ByteSize(max_bytes as u64))) } else { Ok(()) }
        })?;
        state.shrink_to_fit();
        state.into()
    };
    if form.is_json() {
        json::check(&after)
            .map_err(|error| Error::Unfit(format!("the document would not be JSON any more: {error}")))?;
    }
    Ok(after)
}

/// In order, for a text of `length` code points.
pub fn text_edits(patches: &[Patch], length: usize) -> Result<Vec<TextEdit>, Error> {
    let mut edits = each(patches, |patch| match patch.span()? {
        Some(Span::Text(slice)) => Ok(TextEdit {
            range: slice.within(length, "code points")?,
            text: utf8(&patch.content, "its content")?.into(),
        }),
        _ => Err(Error::Unfit("only text ranges, such as text [0:5], can go here".into())),
    })?;
    edits.sort_by_key(|edit| (edit.range.start, edit.range.end));
    match edits.array_windows().find(|[first, second]| first.range.end > second.range.start) {
        Some([first, second]) => {
            let [first, second] =
                [first, second].map(|TextEdit { range: Range { start, end }, .. }| format!("[{start}:{end}]"));
            Err(Error::Malformed(format!("the ranges {first} and {second} overlap; all refer to the text before")))
        }
        None => Ok(edits),
    }
}

pub fn utf8<'a>(bytes: &'a [u8], what: &str) -> Result<&'a str, Error> {
    let refuse =
        |error: std::str::Utf8Error| Error::Unfit(format!("byte {} of {what} is not UTF-8", error.valid_up_to()));
    str::from_utf8(bytes).map_err(refuse)
}

/// A failure names its patch.
fn each<T>(patches: &[Patch], mut visit: impl FnMut(&Patch) -> Result<T, Error>) -> Result<Vec<T>, Error> {
    let visited = patches.iter().zip(1..).map(|(patch, number): (_, usize)| {
        visit(patch).map_err(|error| match &patch.range {
            Some(range) => error.within(&format!("patch {number}, at {:?}", header_text(range))),
            None => error.within(&format!("patch {number}")),
        })
    });
    visited.collect()
}
