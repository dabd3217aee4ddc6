//! Edits of text, whose positions count Unicode code points.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::{Error, UNREADABLE};
use super::update::Patch;

/// Replaces code points. The edits of an update are in order, and all refer to the text before it.
#[derive(Clone, Serialize, Deserialize)]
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

pub fn count_characters(utf8: &[u8]) -> usize {
    utf8.iter().filter(|&&byte| byte & 0xC0 != 0x80).count()
}

pub fn edit_text(before: &[u8], edits: &[TextEdit]) -> Result<Bytes, Error> {
    let mut rest = str::from_utf8(before).map_err(|_| UNREADABLE)?.chars();
    let (mut after, mut position) = (String::with_capacity(before.len()), 0);
    for edit in edits {
        let mut skip = |count: usize| {
            let from = rest.as_str();
            if count > 0 {
                rest.nth(count - 1)?;
            }
            Some(&from[..from.len() - rest.as_str().len()])
        };
        after.push_str(edit.range.start.checked_sub(position).and_then(&mut skip).ok_or(UNREADABLE)?);
        skip(edit.range.len()).ok_or(UNREADABLE)?;
        after.push_str(&edit.text);
        position = edit.range.end;
    }
    Ok((after + rest.as_str()).into())
}
