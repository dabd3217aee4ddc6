//! One change to a JSON document, and how it is written for readers. Its types are part of the stored format.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::documents::update::Patch;
use crate::protocol::json::quote_in_ascii;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Key {
    Member(String),
    Element(usize),
}

/// The edits of an update apply in turn.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JsonEdit {
    pub path: Vec<Key>,
    pub action: Action,
}

/// Content is JSON without white space.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    /// Adds or replaces a member, or replaces an element or the root.
    Set(Bytes),
    /// Removes a member.
    Remove,
    /// Replaces elements of an array by those of another, or UTF-16 code units of a string by those of another.
    Splice(Range<usize>, Bytes),
}

impl Key {
    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + if let Self::Member(key) = self { key.len() } else { 0 }
    }
}

impl JsonEdit {
    pub fn new(path: &[Key], action: Action) -> Self {
        Self { path: path.into(), action }
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.path.iter().map(Key::heap_bytes).sum::<usize>() + self.content().len()
    }

    pub fn content(&self) -> Bytes {
        match &self.action {
            Action::Set(content) | Action::Splice(_, content) => content.clone(),
            Action::Remove => Bytes::new(),
        }
    }

    /// As a range such as `json .a["b c"][1:3]`, which is in ASCII whatever the keys are.
    pub fn to_patch(&self) -> Patch {
        let is_name = |key: &str| {
            key.starts_with(|first: char| first.is_ascii_alphabetic())
                && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let step = |key: &Key| match key {
            Key::Member(key) if is_name(key) => format!(".{key}"),
            Key::Member(key) => format!("[{}]", quote_in_ascii(key)),
            Key::Element(index) => format!("[{index}]"),
        };
        let mut range = format!("json {}", self.path.iter().map(step).collect::<String>());
        if let Action::Splice(Range { start, end }, _) = self.action {
            range += &format!("[{start}:{end}]");
        }
        Patch { range: Some(range.trim_end().to_owned().into()), content: self.content() }
    }

    /// As a JSON Patch. Returns `None` if one of them edits within a string, which that cannot express.
    pub fn to_json_patch(edits: &[Self]) -> Option<Bytes> {
        let mut operations = Vec::new();
        for Self { path, action } in edits {
            let token = |key: &Key| match key {
                Key::Member(key) => format!("/{}", key.replace('~', "~0").replace('/', "~1")),
                Key::Element(index) => format!("/{index}"),
            };
            let pointer: String = path.iter().map(token).collect();
            let mut add = |name: &str, pointer: String, value: Option<&str>| {
                let value = value.map(|value| format!(",\"value\":{value}")).unwrap_or_default();
                operations.push(format!("{{\"op\":\"{name}\",\"path\":{}{value}}}", serde_json::Value::from(pointer)));
            };
            match action {
                Action::Set(value) => {
                    let name = if matches!(path.last(), Some(Key::Member(_))) { "add" } else { "replace" };
                    add(name, pointer, Some(str::from_utf8(value).ok()?));
                }
                Action::Remove => add("remove", pointer, None),
                Action::Splice(range, added) => {
                    let added: Vec<&RawValue> = serde_json::from_slice(added).ok()?;
                    range.clone().rev().for_each(|index| add("remove", format!("{pointer}/{index}"), None));
                    for (value, index) in added.iter().zip(range.start..) {
                        add("add", format!("{pointer}/{index}"), Some(value.get()));
                    }
                }
            }
        }
        Some(format!("[{}]", operations.join(",")).into())
    }
}
