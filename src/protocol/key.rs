//! The key of a JSON message, as the JSON pointers (RFC 6901) in `Stream-Compact-By` name it.
//!
//! Compaction drops a message only for a later one with the same key. So in every doubt, two keys count as different or
//! a message as having none, which only keeps more.

use std::fmt;

use aws_lc_rs::digest::{Context, SHA256};
use serde::de::{DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

const MAX_POINTERS: usize = 8;
const MAX_POINTER_BYTES: usize = 256;

/// The first half of a SHA-256, so that every key takes the same memory and nobody can make two collide.
pub type Key = [u8; 16];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyPointers(Vec<Box<str>>);

impl KeyPointers {
    /// The error says what the pointers must be.
    pub fn new<'a>(given: impl IntoIterator<Item = &'a str>) -> Result<Self, &'static str> {
        let mut pointers: Vec<Box<str>> = Vec::new();
        for pointer in given {
            if !pointer.starts_with('/') {
                return Err("must be JSON pointers that each start with a slash, such as /key or /type, /user/id");
            }
            if !pointer.split('~').skip(1).all(|escaped| escaped.starts_with(['0', '1'])) {
                return Err("must write a ~ in a member's name as ~0, and a / as ~1");
            }
            if !pointers.iter().any(|known| **known == *pointer) {
                pointers.push(pointer.into());
            }
            if pointers.len() > MAX_POINTERS || pointer.len() > MAX_POINTER_BYTES {
                return Err("may have 8 pointers of 256 bytes each");
            }
        }
        Ok(Self(pointers))
    }

    /// A message has no key if any of the pointers finds nothing in it, or finds `null`.
    pub fn key_of(&self, message: &[u8]) -> Option<Key> {
        let (message, mut digest) = (str::from_utf8(message).ok()?, Context::new(&SHA256));
        for pointer in &self.0 {
            let value = pointer.split('/').skip(1).try_fold(message, child).filter(|&value| value != "null")?;
            // Writers differ in which characters of a string they escape.
            let is_escaped = value.starts_with('"') && value.contains('\\');
            let unescaped = is_escaped.then(|| serde_json::from_str::<String>(value).map(|text| format!("\"{text}\"")));
            let unescaped = unescaped.transpose().ok()?;
            let value = unescaped.as_deref().unwrap_or(value);
            digest.update(&(value.len() as u64).to_le_bytes());
            digest.update(value.as_bytes());
        }
        digest.finish().as_ref().first_chunk().copied()
    }
}

impl fmt::Display for KeyPointers {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.join(", "))
    }
}

/// The text of the member or element that one segment of a pointer names. Nothing else is built in memory.
fn child<'a>(json: &'a str, segment: &str) -> Option<&'a str> {
    let unescaped = segment.contains('~').then(|| segment.replace("~1", "/").replace("~0", "~"));
    let finder = ChildFinder(unescaped.as_deref().unwrap_or(segment));
    let mut parser = serde_json::Deserializer::from_str(json);
    let found = if json.starts_with('[') { parser.deserialize_seq(finder) } else { parser.deserialize_map(finder) };
    Some(found.ok()??.get())
}

struct ChildFinder<'a>(&'a str);

impl<'de> Visitor<'de> for ChildFinder<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object or an array")
    }

    /// Of two members with one name the last counts, as in JavaScript.
    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some(is_wanted) = members.next_key_seed(NameEquals(self.0))? {
            found = Some(members.next_value()?).filter(|_| is_wanted).or(found);
        }
        Ok(found)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Self::Value, A::Error> {
        let is_plain_number = self.0 == "0" || !self.0.starts_with(['0', '+']);
        let (wanted, mut index, mut found) = (self.0.parse().ok().filter(|_| is_plain_number), 0_u64, None);
        while let Some(element) = elements.next_element()? {
            found = Some(element).filter(|_| wanted == Some(index)).or(found);
            index += 1;
        }
        Ok(found)
    }
}

/// Compares a member's name without copying it.
struct NameEquals<'a>(&'a str);

impl<'de> DeserializeSeed<'de> for NameEquals<'_> {
    type Value = bool;

    fn deserialize<D: Deserializer<'de>>(self, name: D) -> Result<bool, D::Error> {
        name.deserialize_str(self)
    }
}

impl Visitor<'_> for NameEquals<'_> {
    type Value = bool;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("the name of a member")
    }

    fn visit_str<E>(self, name: &str) -> Result<bool, E> {
        Ok(name == self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(pointers: &str, message: &str) -> Option<Key> {
        KeyPointers::new(pointers.split(',')).unwrap().key_of(message.as_bytes())
    }

    #[test]
    fn a_key_is_the_same_however_its_message_is_spelled() {
        let expected = key("/k", r#"{"k":"é/"}"#).unwrap();
        for (pointers, message) in [
            ("/k", r#"{ "x": {"k": 1}, "\u006b" : "\u00e9\/" }"#),
            ("/k", r#"{"k":1,"k":"é/"}"#),
            ("/a~1b/~01/1", r#"{"a/b": {"~1": [0, "é/"]}}"#),
            ("/k,/k", r#"{"k":"é/"}"#),
        ] {
            assert_eq!(key(pointers, message), Some(expected), "{message}");
        }
    }

    #[test]
    fn different_values_are_different_keys() {
        let values = [r#""1","2""#, r#"1,"2""#, "1,23", "12,3", r#""1\"\"2","""#, "[1],2", "true,2", r#""true",2"#];
        let keys: std::collections::HashSet<_> = values.map(|pair| key("/0,/1", &format!("[{pair}]")).unwrap()).into();
        assert_eq!(keys.len(), values.len());
    }

    #[test]
    fn a_message_that_lacks_a_part_has_no_key() {
        for message in [r#"{"t":1}"#, r#"{"t":1,"k":null}"#, "5", r#""k""#, "[1,2]", r#"{"t":1,"k":"\ud800"}"#] {
            assert_eq!(key("/t,/k", message), None, "{message}");
        }
        assert_eq!(key("/01", "[1,2]"), None);
    }
}
