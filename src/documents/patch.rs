//! Applying an update to the content that its writer had, as pure functions.
//!
//! A patch replaces a range of bytes, lines, text or JSON, or else is a JSON Patch. The patches of one update apply in
//! order, each to the result of the one before. Text patches are the exception: all their ranges refer to the content
//! before the update, so they must not overlap.
//!
//! If one patch fails, the whole update fails. A JSON document stays valid JSON.

use std::ops::Range;

use bytes::Bytes;
use bytesize::ByteSize;

use super::content::{Content, Effect, utf8};
use super::error::Error;
use super::json::{self, Json, JsonEdit, Patcher};
use super::span::{Span, mixed_units};
use super::splices::{self, Splice};
use super::text::{self, TextEdit};
use super::update::{Edit, Form, Patch, header_text};
use super::work_budget::WorkBudget;
use crate::protocol::{self, Refusal};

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

/// For a document that does not merge.
pub fn apply(form: &Form, before: &Content, edit: &Edit, max_bytes: usize) -> Result<(Content, Effect), Error> {
    let patches = if let Edit::Patches(patches) = edit { &patches[..] } else { &[] };
    let spans = each(patches, Patch::span)?;
    if matches!(edit, Edit::MergePatch(_)) || spans.iter().any(|span| matches!(span, None | Some(Span::Json(_)))) {
        if !form.is_json() {
            return Err(Error::Unfit(format!("the document is {}, so it takes no JSON patches", form.content_type)));
        }
        let (after, edits) = json_edits(before.to_json()?, edit, max_bytes)?;
        return Ok((Content::Json(after), Effect::Json(edits)));
    }
    let (after, splices) = if spans.is_empty() {
        (before.clone(), Vec::new())
    } else if spans.iter().any(|span| matches!(span, Some(Span::Text(_)))) {
        let mut text = before.to_text()?;
        let edits = text_edits(patches, text.len_chars())?;
        let splices = text::edit_text(&mut text, &edits)?;
        (Content::Text(text), splices)
    } else {
        replace_bytes(&before.to_bytes(), patches, max_bytes)?
    };
    if form.is_json() && !(spans.is_empty() && after.len() > 0) {
        json::check(&after.to_bytes())
            .map_err(|error| Error::Unfit(format!("the document would not be JSON any more: {error}")))?;
    }
    Ok((after, Effect::Splices(splices)))
}

fn replace_bytes(before: &[u8], patches: &[Patch], max_bytes: usize) -> Result<(Content, Vec<Splice>), Error> {
    let (mut state, mut work_budget) = (before.to_vec(), WorkBudget::for_limit(max_bytes));
    each(patches, |patch| {
        work_budget.spend(state.len())?;
        let range = patch.span()?.ok_or_else(mixed_units)?.bytes_within(&state)?;
        state.splice(range, patch.content.iter().copied());
        if state.len() > max_bytes { Err(Error::TooLarge(ByteSize(max_bytes as u64))) } else { Ok(()) }
    })?;
    state.shrink_to_fit();
    let splices = splices::between(before, &state);
    Ok((Content::Bytes(state.into()), splices))
}

/// The JSON after an update, and the edits that lead there.
pub fn json_edits(before: Json, edit: &Edit, max_bytes: usize) -> Result<(Json, Vec<JsonEdit>), Error> {
    let mut patcher = Patcher::new(before, max_bytes);
    match edit {
        Edit::Snapshot(content) => {
            let (old, new) = (patcher.root.to_value()?, patcher.read(content)?);
            let edits = json::edits_between(&old, &new, WorkBudget::for_limit(max_bytes))?;
            edits.iter().try_for_each(|edit| json::check_addition(&edit.path, &edit.content()))?;
            return Ok((patcher.root.with_edits(&edits)?, edits));
        }
        Edit::MergePatch(content) => patcher.merge_patch(content).map_err(|error| error.within("the merge patch"))?,
        Edit::Patches(patches) => drop(each(patches, |patch| match patch.span()? {
            Some(Span::Json(path)) => patcher.replace(&path, &patch.content),
            None => patcher.json_patch(&patch.content),
            Some(_) => Err(mixed_units()),
        })?),
    }
    Ok((patcher.root, patcher.edits))
}

/// In order, for a text of `length` code points.
pub fn text_edits(patches: &[Patch], length: usize) -> Result<Vec<TextEdit>, Error> {
    let mut edits = each(patches, |patch| match patch.span()? {
        Some(Span::Text(slice)) => Ok(TextEdit {
            range: slice.within(length, "code points")?,
            text: utf8(&patch.content, "its content")?.into(),
        }),
        _ => Err(only_text()),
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

pub fn only_text() -> Error {
    Error::Unfit("only text ranges, such as text [0:5], can go here".into())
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
