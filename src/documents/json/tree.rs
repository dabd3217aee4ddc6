//! A JSON value that is parsed only as far as it has been looked into, and whose copies share their memory.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use imbl::{OrdMap, Vector};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;
use serde_json::value::RawValue;

use super::edit::{Action, JsonEdit, Key};
use crate::documents::error::{Error, UNREADABLE};

/// Estimates of the memory that a parsed array or object takes, and each of its children.
const CONTAINER_BYTES: usize = 2048;
const CHILD_BYTES: usize = 128;

/// Its text is always as serde_json writes it, so parsing a part never changes a byte.
#[derive(Clone)]
pub enum Json {
    Unparsed(Bytes),
    Parsed(Arc<Container>),
}

#[derive(Clone)]
pub struct Container {
    children: Children,
    size: Size,
}

#[derive(Clone)]
pub enum Children {
    Elements(Vector<Json>),
    /// Each member has a rank, by which they keep their order. The number is the next rank.
    Members(OrdMap<Arc<str>, (usize, Json)>, usize),
}

/// The children of a container together: their text, each with a comma, and the memory that they take beyond that.
#[derive(Clone, Copy, Default)]
struct Size {
    text: usize,
    overhead: usize,
}

impl Size {
    fn of(key: Option<&str>, child: &Json) -> Self {
        let label = key.map_or(0, |key| quoted(key).len() + 1);
        Self { text: label + child.len() + 1, overhead: CHILD_BYTES + child.heap_bytes() - child.len() }
    }

    fn replace(&mut self, old: Self, new: Self) {
        *self = Self { text: self.text + new.text - old.text, overhead: self.overhead + new.overhead - old.overhead };
    }

    fn of_elements<'a>(elements: impl IntoIterator<Item = &'a Json>) -> Self {
        let mut sum = Self::default();
        elements.into_iter().for_each(|element| sum.replace(Self::default(), Self::of(None, element)));
        sum
    }
}

fn quoted(key: &str) -> String {
    Value::from(key).to_string()
}

pub fn check(text: &[u8]) -> Result<(), String> {
    let text = str::from_utf8(text).map_err(|error| error.to_string())?;
    serde_json::from_str::<IgnoredAny>(text).map(drop).map_err(|error| error.to_string())
}

/// serde_json takes objects with certain keys for values of its own, and would change them.
fn check_keys(text: &[u8]) -> Result<(), Error> {
    const PREFIX: &str = "\"$serde_json::private::";
    let text = &*with_plain_letters(text);
    let is_key = |start: usize| {
        let rest = &text[start + PREFIX.len()..];
        let rest = &rest[rest.iter().take_while(|byte| byte.is_ascii_alphabetic()).count()..];
        rest.strip_prefix(b"\"").is_some_and(|rest| rest.trim_ascii_start().starts_with(b":"))
    };
    match memchr::memmem::find_iter(text, PREFIX).any(is_key) {
        true => Err(Error::Unfit(format!("JSON with a key {PREFIX}…\" can be replaced, but not patched or merged"))),
        false => Ok(()),
    }
}

/// Replaces the escapes such as `\u0024` that stand for a character of those keys.
fn with_plain_letters(text: &[u8]) -> Cow<'_, [u8]> {
    let (mut plain, mut copied) = (Vec::new(), 0);
    for start in memchr::memmem::find_iter(text, "\\u00") {
        let digits = text.get(start + 4..start + 6).and_then(|digits| str::from_utf8(digits).ok());
        let letter = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        if let Some(letter) = letter.filter(|letter| letter.is_ascii_alphabetic() || b"$_:".contains(letter)) {
            plain.extend(text[copied..start].iter().chain([&letter]));
            copied = start + 6;
        }
    }
    if copied == 0 { text.into() } else { [&plain, &text[copied..]].concat().into() }
}

/// Refuses content that could not be parsed again once it is in a document, at that path.
pub fn check_addition(path: &[Key], content: &[u8]) -> Result<(), Error> {
    if let Some(Key::Member(key)) = path.last() {
        check_keys((quoted(key) + ":").as_bytes())?;
    }
    check_keys(content)
}

pub(super) fn parse<T: DeserializeOwned>(text: &[u8], refuse: impl Fn(serde_json::Error) -> Error) -> Result<T, Error> {
    check_keys(text).and_then(|()| serde_json::from_slice(text).map_err(refuse))
}

impl Json {
    /// A new document has no text yet, and is null.
    pub fn of_document(text: &[u8]) -> Result<Self, Error> {
        let refuse = |error| Error::Unfit(format!("the document cannot be patched as JSON: {error}"));
        Ok(Self::of(&if text.is_empty() { Value::Null } else { parse(text, refuse)? }))
    }

    pub fn of(value: &Value) -> Self {
        Self::Unparsed(value.to_string().into_boxed_str().into_boxed_bytes().into())
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Unparsed(text) => text.len(),
            Self::Parsed(container) => (container.size.text + 1).max(2),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Unparsed(text) => text.len(),
            Self::Parsed(container) => self.len() + CONTAINER_BYTES + container.size.overhead,
        }
    }

    pub fn to_bytes(&self) -> Bytes {
        let Self::Unparsed(text) = self else {
            let mut text = Vec::with_capacity(self.len());
            self.write(&mut text);
            return text.into();
        };
        text.clone()
    }

    pub fn to_value(&self) -> Result<Value, Error> {
        serde_json::from_slice(&self.to_bytes()).or(Err(UNREADABLE))
    }

    /// Its characters, if it is a string.
    pub fn to_text(&self) -> Option<String> {
        let Self::Unparsed(text) = self else { return None };
        serde_json::from_slice(text).ok()
    }

    fn write(&self, text: &mut Vec<u8>) {
        let container = match self {
            Self::Unparsed(own) => return text.extend_from_slice(own),
            Self::Parsed(container) => container,
        };
        let brackets = if matches!(container.children, Children::Elements(_)) { b"[]" } else { b"{}" };
        text.push(brackets[0]);
        for (number, (key, child)) in container.children.in_order().into_iter().enumerate() {
            text.extend((number > 0).then_some(b','));
            text.extend(key.iter().flat_map(|key| (quoted(key) + ":").into_bytes()));
            child.write(text);
        }
        text.push(brackets[1]);
    }

    /// Its children, if it is an array or an object.
    pub fn children(&mut self) -> Option<&Children> {
        self.container().map(|container| &container.children)
    }

    fn container(&mut self) -> Option<&mut Container> {
        if let Self::Unparsed(text) = self {
            *self = Self::Parsed(Arc::new(Container::parse(text)?));
        }
        let Self::Parsed(container) = self else { return None };
        Some(Arc::make_mut(container))
    }

    /// Lets `visit` see or change the value at a path, if there is one. What is parsed on the way stays parsed.
    pub fn visit<T>(&mut self, path: &[Key], visit: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let Some((key, rest)) = path.split_first() else { return visit(self) };
        let Container { children, size } = self.container()?;
        let child = match (children, key) {
            (Children::Elements(elements), Key::Element(index)) => elements.get_mut(*index)?,
            (Children::Members(members, _), Key::Member(key)) => &mut members.get_mut(key.as_str())?.1,
            _ => return None,
        };
        let before = Size::of(None, child);
        let visited = child.visit(rest, visit);
        size.replace(before, Size::of(None, child));
        visited
    }

    /// For edits that have been checked against this value before.
    pub fn with_edits<'a>(mut self, edits: impl IntoIterator<Item = &'a JsonEdit>) -> Result<Self, Error> {
        self.edit_all(edits).map(|()| self).ok_or(UNREADABLE)
    }

    /// A string stays decoded from one of its splices to the next, since typing makes thousands in a row.
    fn edit_all<'a>(&mut self, edits: impl IntoIterator<Item = &'a JsonEdit>) -> Option<()> {
        let mut decoded: BTreeMap<&[Key], Vec<u16>> = BTreeMap::new();
        for edit in edits {
            let path = &edit.path[..];
            if let Action::Splice(range, added) = &edit.action
                && added.starts_with(b"\"")
            {
                let units = match decoded.entry(path) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(unknown) => unknown.insert(self.visit(path, |text| text.to_units())?),
                };
                splice_units(units, range.clone(), added)?;
                continue;
            }
            // The edit may move or replace the strings below its path.
            while let Some((&below, _)) = decoded.range(path..).next().filter(|(below, _)| below.starts_with(path)) {
                self.visit(below, |text| text.set_units(&decoded.remove(below)?))?;
            }
            self.edit(edit)?;
        }
        decoded.into_iter().try_for_each(|(path, units)| self.visit(path, |text| text.set_units(&units)))
    }

    /// Returns `None` if the edit does not fit.
    pub fn edit(&mut self, JsonEdit { path, action }: &JsonEdit) -> Option<()> {
        match (action, path.split_last()) {
            (Action::Set(value), Some((Key::Member(key), above))) => {
                self.visit(above, |parent| parent.container()?.set(key, Some(Self::Unparsed(value.clone()))))
            }
            (Action::Set(value), _) => self.visit(path, |old| {
                *old = Self::Unparsed(value.clone());
                Some(())
            }),
            (Action::Remove, Some((Key::Member(key), above))) => {
                self.visit(above, |parent| parent.container()?.set(key, None))
            }
            (Action::Remove, _) => None,
            (Action::Splice(range, added), _) => self.visit(path, |old| match old.container() {
                Some(array) => array.splice(range.clone(), Container::parse(added)?),
                None => {
                    let mut units = old.to_units()?;
                    splice_units(&mut units, range.clone(), added)?;
                    old.set_units(&units)
                }
            }),
        }
    }

    fn to_units(&self) -> Option<Vec<u16>> {
        Some(self.to_text()?.encode_utf16().collect())
    }

    fn set_units(&mut self, units: &[u16]) -> Option<()> {
        *self = Self::of(&String::from_utf16(units).ok()?.into());
        Some(())
    }
}

fn splice_units(units: &mut Vec<u16>, range: Range<usize>, added: &[u8]) -> Option<()> {
    units.get(range.clone())?;
    let added: Vec<u16> = serde_json::from_slice::<String>(added).ok()?.encode_utf16().collect();
    units.splice(range, added);
    Some(())
}

impl Children {
    /// Only members have keys.
    pub fn in_order(&self) -> Vec<(Option<&str>, &Json)> {
        match self {
            Self::Elements(elements) => elements.iter().map(|element| (None, element)).collect(),
            Self::Members(members, _) => {
                let mut members: Vec<_> = members.iter().collect();
                members.sort_unstable_by_key(|(_, (rank, _))| *rank);
                members.into_iter().map(|(key, (_, value))| (Some(&**key), value)).collect()
            }
        }
    }
}

impl Container {
    /// Parses one level. The children share the text's memory.
    fn parse(text: &Bytes) -> Option<Self> {
        let child = |raw: &RawValue| Json::Unparsed(text.slice_ref(raw.get().as_bytes()));
        if text.starts_with(b"[") {
            let elements = serde_json::from_slice::<Vec<&RawValue>>(text).ok()?.into_iter().map(child).collect();
            return Some(Self { size: Size::of_elements(&elements), children: Children::Elements(elements) });
        }
        let parsed =
            text.starts_with(b"{").then(|| serde_json::from_slice::<BTreeMap<String, &RawValue>>(text))?.ok()?;
        let (mut members, mut size) = (OrdMap::new(), Size::default());
        for (key, raw) in parsed {
            // A member's rank is where its value starts in the text.
            let (rank, value) = (raw.get().as_ptr().addr() - text.as_ptr().addr(), child(raw));
            size.replace(Size::default(), Size::of(Some(&key), &value));
            members.insert(key.into(), (rank, value));
        }
        Some(Self { children: Children::Members(members, text.len()), size })
    }

    /// Without a value, this removes the member.
    fn set(&mut self, key: &str, value: Option<Json>) -> Option<()> {
        let Children::Members(members, next_rank) = &mut self.children else { return None };
        let (old, size) = (members.remove(key), |value: &Json| Size::of(Some(key), value));
        self.size.replace(
            old.iter().map(|(_, old)| size(old)).next().unwrap_or_default(),
            value.as_ref().map(size).unwrap_or_default(),
        );
        let Some(value) = value else { return old.map(drop) };
        members.insert(key.into(), (old.map_or(*next_rank, |(rank, _)| rank), value));
        *next_rank += 1;
        Some(())
    }

    fn splice(&mut self, range: Range<usize>, added: Self) -> Option<()> {
        /// Up to this many elements are moved singly, since cutting and joining would fragment the vector.
        const FEW: usize = 64;
        let (Children::Elements(elements), Children::Elements(new)) = (&mut self.children, added.children) else {
            return None;
        };
        (range.start <= range.end && range.end <= elements.len()).then_some(())?;
        let removed: Vector<Json>;
        if range.len() + new.len() <= FEW {
            removed = range.clone().map(|_| elements.remove(range.start)).collect();
            new.into_iter().zip(range.start..).for_each(|(element, index)| elements.insert(index, element));
        } else {
            let after = elements.split_off(range.end);
            removed = elements.split_off(range.start);
            elements.append(new);
            elements.append(after);
        }
        self.size.replace(Size::of_elements(&removed), added.size);
        Some(())
    }
}
