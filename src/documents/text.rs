//! Edits of text, whose positions count Unicode code points.

use std::ops::Range;

use bytes::Bytes;
use ropey::Rope;
use serde::{Deserialize, Serialize};

use super::diff;
use super::error::{Error, UNREADABLE};
use super::splices::Splice;
use super::update::Patch;

/// Replaces code points. The edits of an update are in order, and all refer to the text before it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TextEdit {
    pub range: Range<usize>,
    pub text: String,
}

impl TextEdit {
    pub fn into_patch(self) -> Patch {
        Patch {
            range: Some(format!("text [{}:{}]", self.range.start, self.range.end).into()),
            content: self.text.into(),
        }
    }
}

/// Makes the edits, and returns the splices of bytes that they come to.
pub fn edit_text(text: &mut Rope, edits: &[TextEdit]) -> Result<Vec<Splice>, Error> {
    // From the back, so that no edit moves the next.
    let splice = |edit: &TextEdit| {
        let range = text.try_char_to_byte(edit.range.start).ok()?..text.try_char_to_byte(edit.range.end).ok()?;
        text.try_remove(edit.range.clone()).ok()?;
        text.try_insert(edit.range.start, &edit.text).ok()?;
        Some(Splice { range, content: Bytes::copy_from_slice(edit.text.as_bytes()) })
    };
    edits.iter().rev().map(splice).collect::<Option<_>>().ok_or(UNREADABLE)
}

/// Returns `None` if the splice is not one of whole characters.
pub fn splice_text(text: &mut Rope, splice: &Splice) -> Option<()> {
    let character_at = |byte| text.try_byte_to_char(byte).ok().filter(|&found| text.char_to_byte(found) == byte);
    let range = character_at(splice.range.start)?..character_at(splice.range.end)?;
    text.try_remove(range.clone()).ok()?;
    text.try_insert(range.start, str::from_utf8(&splice.content).ok()?).ok()
}

pub fn edits_between(old: &Rope, new: &str) -> Vec<TextEdit> {
    let edit = |(gone, added): diff::Hunk| TextEdit {
        range: old.byte_to_char(gone.start)..old.byte_to_char(gone.end),
        text: new[added].into(),
    };
    diff::text_hunks(&String::from(old), new).into_iter().map(edit).collect()
}
