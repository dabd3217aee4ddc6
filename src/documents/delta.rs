//! What one record did to the whole document, in the forms in which readers can be told.

use bytes::Bytes;

use super::json::JsonEdit;
use super::log::{Change, Edits, SentJson};
use super::update::{JSON_PATCH, MERGE_PATCH, Patch};

/// A snapshot has none of these forms, and is told as the content after it.
#[derive(Default)]
pub struct Delta {
    pub ranges: Option<Vec<Patch>>,
    /// The JSON Patch or merge patch that the writer sent, with its type, unless that was merged with other updates.
    pub typed: Option<(&'static str, Bytes)>,
    json_edits: Option<Vec<JsonEdit>>,
}

impl Delta {
    pub(super) fn of(change: Change) -> Self {
        match change {
            Change::Snapshot | Change::Difference => Self::default(),
            Change::Patches(patches) => Self::of_patches(patches),
            Change::Text { sent, merged } => {
                Self { ranges: Some(Edits::Text(merged.unwrap_or(sent)).into_patches()), ..Self::default() }
            }
            Change::Json { sent, edits, merged } => {
                let Self { ranges, typed, .. } = match sent {
                    SentJson::Patches(patches) if merged.is_none() => Self::of_patches(patches),
                    SentJson::MergePatch(patch) if merged.is_none() => {
                        Self { typed: Some((MERGE_PATCH, patch)), ..Self::default() }
                    }
                    _ => Self::default(),
                };
                let edits = merged.unwrap_or(edits);
                let ranges = ranges.or_else(|| Some(edits.iter().map(JsonEdit::to_patch).collect()));
                Self { ranges, typed, json_edits: Some(edits) }
            }
        }
    }

    fn of_patches(patches: Vec<Patch>) -> Self {
        match &patches[..] {
            [Patch { range: None, content }] => Self { typed: Some((JSON_PATCH, content.clone())), ..Self::default() },
            _ => {
                Self { ranges: Some(patches).filter(|all| all.iter().all(|it| it.range.is_some())), ..Self::default() }
            }
        }
    }

    pub fn to_json_patch(&self) -> Option<Bytes> {
        match &self.typed {
            Some((JSON_PATCH, patch)) => Some(patch.clone()),
            _ => JsonEdit::to_json_patch(self.json_edits.as_ref()?),
        }
    }
}
