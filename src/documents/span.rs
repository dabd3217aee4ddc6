//! The ranges of patches: their grammar, and what they mean in a state of some length.

use std::ops::Range;

use super::error::Error;
use crate::protocol::ContentType;

/// A position between elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Index {
    FromStart(usize),
    FromEnd(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slice(Index, Index);

const END: Index = Index::FromEnd(0);
const APPEND: Slice = Slice(END, END);

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Key(String),
    Element(Index),
    Slice(Slice),
    /// Of a JSON Pointer, where it depends on the value whether this is a key.
    Token(String),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Span {
    Bytes(Slice),
    Lines(Slice),
    Text(Slice),
    Json(Vec<Step>),
}

impl Span {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let (unit, range) = text.trim_ascii().split_once([' ', '=']).unwrap_or((text.trim_ascii(), ""));
        let range = range.trim_ascii_start();
        let (span, grammar) = match unit.to_ascii_lowercase().as_str() {
            "bytes" => (byte_range(range).map(Self::Bytes), "FIRST-LAST, N to insert at N, or -0 to append"),
            "lines" => (dashed(range).map(Self::Lines), "START-END from 0 and without END, or - to append"),
            "text" => {
                let slice = range.strip_prefix('[').and_then(|range| range.strip_suffix(']')).and_then(sliced);
                (slice.map(Self::Text), "[START:END] in code points")
            }
            "json" => (path(range).map(Self::Json), "a path such as .a[\"b\"][1:3] or /a/b/1-3"),
            _ => return Err(Error::Malformed(format!("the unit {unit:?} is none of bytes, lines, text and json"))),
        };
        span.ok_or_else(|| Error::Malformed(format!("a range of {unit} is {grammar}")))
    }

    /// Whether it adds to the end, however long the resource is.
    pub fn is_append(&self) -> bool {
        match self {
            Self::Bytes(slice) | Self::Lines(slice) | Self::Text(slice) => *slice == APPEND,
            Self::Json(path) => matches!(&path[..], [step] if step.as_slice() == Some(APPEND)),
        }
    }

    pub fn usual_type(&self) -> ContentType {
        match self {
            Self::Bytes(_) => ContentType::octet_stream(),
            Self::Lines(_) | Self::Text(_) => ContentType::text(),
            Self::Json(_) => ContentType::json(),
        }
    }

    /// A line has its line break. The last need not have one.
    pub(super) fn bytes_within(&self, state: &[u8]) -> Result<Range<usize>, Error> {
        match self {
            Self::Bytes(slice) => slice.within(state.len(), "bytes"),
            Self::Lines(slice) => {
                let breaks = || memchr::memchr_iter(b'\n', state);
                let count = breaks().count() + usize::from(state.last().is_some_and(|&last| last != b'\n'));
                let start_of = |line: usize| {
                    line.checked_sub(1).map_or(0, |before| breaks().nth(before).map_or(state.len(), |at| at + 1))
                };
                slice.within(count, "lines").map(|lines| start_of(lines.start)..start_of(lines.end))
            }
            Self::Text(_) | Self::Json(_) => Err(mixed_units()),
        }
    }
}

impl Index {
    pub fn within(self, length: usize) -> Option<usize> {
        match self {
            Self::FromStart(index) => (index <= length).then_some(index),
            Self::FromEnd(distance) => length.checked_sub(distance),
        }
    }
}

impl Slice {
    pub fn within(self, length: usize, units: &str) -> Result<Range<usize>, Error> {
        match self.0.within(length).zip(self.1.within(length)) {
            Some((start, end)) if start <= end => Ok(start..end),
            Some(_) => Err(Error::OutOfRange("the range ends before it starts".into())),
            None => Err(Error::OutOfRange(format!("the range is out of bounds, as there are {length} {units}"))),
        }
    }
}

impl Step {
    pub fn as_key(&self) -> Option<&str> {
        if let Self::Key(key) | Self::Token(key) = self { Some(key) } else { None }
    }

    pub fn as_element(&self) -> Option<Index> {
        match self {
            Self::Element(index) => Some(*index),
            Self::Token(token) => number(token).map(Index::FromStart),
            Self::Key(_) | Self::Slice(_) => None,
        }
    }

    pub fn as_slice(&self) -> Option<Slice> {
        match self {
            Self::Slice(slice) => Some(*slice),
            Self::Token(token) => dashed(token),
            Self::Key(_) | Self::Element(_) => None,
        }
    }
}

fn number(digits: &str) -> Option<usize> {
    let is_plain = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_plain.then(|| digits.parse().unwrap_or(usize::MAX))
}

fn index(text: &str) -> Option<Index> {
    match text.trim_ascii().strip_prefix('-') {
        Some(distance) => number(distance).map(Index::FromEnd),
        None => number(text.trim_ascii()).map(Index::FromStart),
    }
}

/// `1:3`, where either end may be left out.
fn sliced(text: &str) -> Option<Slice> {
    let (start, end) = text.split_once(':')?;
    let or = |text: &str, open: Index| if text.is_empty() { Some(open) } else { index(text) };
    Some(Slice(or(start, Index::FromStart(0))?, or(end, END)?))
}

/// `1-3`, or `-` for the end.
fn dashed(text: &str) -> Option<Slice> {
    match text.split_once('-')? {
        ("", "") => Some(APPEND),
        (start, end) => Some(Slice(Index::FromStart(number(start)?), Index::FromStart(number(end)?))),
    }
}

/// As in HTTP, where the last byte is included and the whole length may follow.
fn byte_range(text: &str) -> Option<Slice> {
    let (range, length) = text.split_once('/').unwrap_or((text, "*"));
    if length != "*" && number(length).is_none() {
        return None;
    }
    Some(match range.split_once('-') {
        None => Slice(index(range)?, index(range)?),
        Some(("", last)) => Slice(Index::FromEnd(number(last)?), END),
        Some((first, "")) => Slice(index(first)?, END),
        Some((first, last)) => {
            let (first, last) = (number(first)?, number(last)?);
            Slice(Index::FromStart(first), Index::FromStart((first <= last).then_some(last.saturating_add(1))?))
        }
    })
}

fn path(text: &str) -> Option<Vec<Step>> {
    if let Some(pointer) = text.strip_prefix('/') {
        return Some(
            pointer.split('/').map(|token| Step::Token(token.replace("~1", "/").replace("~0", "~"))).collect(),
        );
    }
    let (mut steps, mut rest) = (Vec::new(), if text == "." { "" } else { text });
    while !rest.is_empty() {
        let step;
        (step, rest) = match rest.strip_prefix('[') {
            Some(quoted) if quoted.starts_with('"') => {
                let mut strings = serde_json::Deserializer::from_str(quoted).into_iter();
                (Step::Key(strings.next()?.ok()?), quoted.get(strings.byte_offset()..)?.strip_prefix(']')?)
            }
            Some(bracketed) => {
                let (inside, after) = bracketed.split_once(']')?;
                (index(inside).map(Step::Element).or_else(|| sliced(inside).map(Step::Slice))?, after)
            }
            None => {
                let dotted = rest.strip_prefix('.').or(steps.is_empty().then_some(rest))?;
                let (key, after) = dotted.split_at(dotted.find(['.', '[', ']']).unwrap_or(dotted.len()));
                (Step::Key(Some(key).filter(|key| !key.is_empty())?.into()), after)
            }
        };
        steps.push(step);
    }
    Some(steps)
}

pub fn mixed_units() -> Error {
    Error::Unfit("patches of JSON cannot share an update with those of other units".into())
}
