//! Which appends came by another method than POST, so that a notification can name the method that was used.
//!
//! The last such ranges are kept in an attribute, as in `PUT:10-20 PATCH:20-25`. A stream that only takes POSTs has none.

use std::ops::Range;

use super::{Attributes, Position};

pub const ATTRIBUTE: &str = "append-methods";
const MAX_RANGES: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AppendMethod {
    #[default]
    Post,
    Put,
    Patch,
}

fn ranges(stored: &str) -> impl Iterator<Item = (&str, Range<Position>)> {
    stored.split(' ').filter_map(|entry| {
        let (method, range) = entry.split_once(':')?;
        let (start, end) = range.split_once('-')?;
        Some((method, start.parse().ok()?..end.parse().ok()?))
    })
}

impl AppendMethod {
    /// Adds the attribute that notes an append to `changed`. An empty range is that of a bare close.
    pub(super) fn note(self, mut appended: Range<Position>, stored: &Attributes, changed: &mut Attributes) {
        let method = match self {
            Self::Post => return,
            Self::Put => "PUT",
            Self::Patch => "PATCH",
        };
        let mut all: Vec<_> = stored.get(ATTRIBUTE).into_iter().flat_map(|stored| ranges(stored)).collect();
        let goes_on = |last: &mut (&str, Range<Position>)| last.0 == method && last.1.end == appended.start;
        if let Some((_, last)) = all.pop_if(|last| !appended.is_empty() && goes_on(last)) {
            appended.start = last.start;
        }
        all.push((method, appended));
        let kept = all[all.len().saturating_sub(MAX_RANGES)..].iter();
        let text: Vec<String> = kept.map(|(method, range)| format!("{method}:{}-{}", range.start, range.end)).collect();
        changed.insert(ATTRIBUTE.into(), text.join(" ").into());
    }
}

/// The method of an append, or with an empty range that of a bare close.
pub fn method_of(stored: &str, appended: Range<Position>) -> &str {
    let is_it = |range: &Range<Position>| {
        if appended.is_empty() { *range == appended } else { range.contains(&appended.start) }
    };
    ranges(stored).find(|(_, range)| is_it(range)).map_or("POST", |(method, _)| method)
}
