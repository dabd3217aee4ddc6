//! JSON mode: checks a body and splits it into messages without re-serialising them.
//!
//! Each message is stored as it was sent, followed by a comma. Any run of whole messages then becomes a
//! JSON array by dropping its last byte and adding brackets. That framing is written here and nowhere else.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use serde::Deserializer;
use serde::de::{SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::{ContentType, Position, Refusal, varint};

/// What goes before and after the bytes of [`array_contents`] to make an array.
pub const BRACKETS: [&[u8]; 2] = [b"[", b"]"];

/// The part of a range of whole stored messages that goes between the [`BRACKETS`]. It leaves out the last comma.
pub fn array_contents(messages: Range<Position>) -> Range<Position> {
    messages.start..messages.end.saturating_sub(1).max(messages.start)
}

/// One stored message, as it was sent.
pub fn message_text(stored: &[u8]) -> &[u8] {
    stored.strip_suffix(b",").unwrap_or(stored)
}

/// Turns a run of whole stored messages, which may be empty, into an array.
pub fn to_array(messages: &[u8]) -> Vec<u8> {
    let [open, close] = BRACKETS;
    let contents = array_contents(0..messages.len() as Position);
    [open, &messages[..contents.end as usize], close].concat()
}

/// Splits a body into messages: the elements of an array, or else the one value. Returns them as they are stored,
/// and the length of each but the last, as varints.
pub fn split(body: &[u8], sent_as: &ContentType) -> Result<(Vec<u8>, Vec<u8>), Refusal> {
    let text = decode(body, sent_as)?;
    let mut messages = Messages { data: Vec::with_capacity(text.len() + 1), lengths: Vec::new(), last_start: 0 };
    let mut parser = serde_json::Deserializer::from_str(&text);
    let parsed = if text.trim_ascii_start().starts_with('[') {
        parser.deserialize_seq(&mut messages)
    } else {
        serde::Deserialize::deserialize(&mut parser).map(|message| messages.push(message))
    };
    parsed.map_err(|error| Refusal::InvalidJson(error.to_string()))?;
    parser.end().map_err(|error| {
        Refusal::InvalidJson(format!("{error}; to send several messages, such as JSON Lines, put them in one array"))
    })?;
    Ok((messages.data, messages.lengths))
}

/// Turns a body into text. Editors and shells on Windows mark their encoding with a leading byte-order
/// mark, which is no part of the JSON.
pub fn decode<'a>(body: &'a [u8], sent_as: &ContentType) -> Result<Cow<'a, str>, Refusal> {
    let refuse = |problem: &str| Refusal::InvalidJson(format!("{problem}; send it as UTF-8"));
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd_byte) = bytes.as_chunks();
        let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        text.ok().filter(|_| odd_byte.is_empty()).map(Cow::Owned).ok_or_else(|| refuse("it is broken UTF-16"))
    };
    let utf8 = |bytes: &'a [u8]| {
        let text = str::from_utf8(bytes);
        text.map(Cow::Borrowed).map_err(|error| refuse(&format!("byte {} is not UTF-8", error.valid_up_to())))
    };
    match body {
        [0xEF, 0xBB, 0xBF, rest @ ..] => utf8(rest),
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err(refuse("it is UTF-32")),
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0, _, ..] | [_, 0, ..] => Err(refuse("it looks like UTF-16 or UTF-32 without a byte-order mark")),
        [0x1F, 0x8B, ..] => Err(Refusal::InvalidJson("it looks compressed; add Content-Encoding: gzip".into())),
        _ => match sent_as.foreign_charset() {
            Some(charset) if !body.is_ascii() => Err(refuse(&format!("its charset is {charset}"))),
            _ => utf8(body),
        },
    }
}

struct Messages {
    data: Vec<u8>,
    lengths: Vec<u8>,
    last_start: usize,
}

impl Messages {
    fn push(&mut self, message: &RawValue) {
        if !self.data.is_empty() {
            varint::put(&mut self.lengths, (self.data.len() - self.last_start) as u64);
        }
        self.last_start = self.data.len();
        self.data.extend_from_slice(message.get().as_bytes());
        self.data.push(b',');
    }
}

impl<'de> Visitor<'de> for &mut Messages {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an array of messages")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        while let Some(message) = elements.next_element()? {
            self.push(message);
        }
        Ok(())
    }
}

/// A JSON string that has only printable ASCII, and so can go in a header.
pub fn quote_in_ascii(text: &str) -> String {
    let escape = |unit: u16| match char::from_u32(unit.into()) {
        Some(special @ ('"' | '\\')) => format!("\\{special}"),
        Some(plain @ ' '..='~') => plain.into(),
        _ => format!("\\u{unit:04x}"),
    };
    format!("\"{}\"", text.encode_utf16().map(escape).collect::<String>())
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use serde_json::Value;

    use super::*;
    use crate::protocol::Payload;

    fn messages(body: &[u8]) -> Option<Vec<String>> {
        let (data, lengths) = split(body, &ContentType::new("application/json").unwrap()).ok()?;
        let payload = Payload { data: data.into(), leading_lengths: lengths.into() };
        let text = |(message, _): (&[u8], bool)| str::from_utf8(message).unwrap().strip_suffix(',').unwrap().into();
        Some(payload.messages().map(text).collect())
    }

    fn space(rng: &mut Rng) -> &'static str {
        rng.choice(["", "", " ", "\n", "\r\n", "\t "]).unwrap()
    }

    fn value(rng: &mut Rng, depth: u8) -> String {
        let scalars = ["null", "true", "-0", "1.10", "2E+3", r#""""#, r#""a,]\"[""#, r#""\\""#, r#""€\u00e9}""#];
        let kind = rng.u8(..if depth == 0 { 1 } else { 3 });
        if kind == 0 {
            return rng.choice(scalars).unwrap().into();
        }
        let member = |index: u8| {
            let key = if kind == 2 { format!("\"k,{index}\":") } else { String::new() };
            format!("{}{key}{}{}", space(rng), value(rng, depth - 1), space(rng))
        };
        let members = (0..depth + 1).map(member).collect::<Vec<_>>().join(",");
        if kind == 2 { format!("{{{members}}}") } else { format!("[{members}]") }
    }

    #[test]
    fn elements_come_back_exactly_as_sent() {
        for seed in 0..500 {
            let rng = &mut Rng::with_seed(seed);
            let sent: Vec<String> = (0..rng.u8(..5)).map(|_| value(rng, 3)).collect();
            let padded: Vec<String> = sent.iter().map(|text| [space(rng), text, space(rng)].concat()).collect();
            let body = format!("{}[{}]{}", space(rng), padded.join(","), space(rng));
            assert_eq!(messages(body.as_bytes()), Some(sent), "seed {seed}");
        }
    }

    #[test]
    fn damaged_bodies_are_judged_as_serde_json_judges_them() {
        let (mut accepted, mut refused) = (0, 0);
        for seed in 0..5000 {
            let rng = &mut Rng::with_seed(seed);
            let mut body = value(rng, 2).into_bytes();
            let at = rng.usize(..body.len());
            match rng.u8(..4) {
                0 => body.truncate(at),
                1 => body[at] = *rng.choice(b"[]{},:\"\\ \n\x0c\xff").unwrap(),
                2 => drop(body.remove(at)),
                _ => {}
            }
            let expected = serde_json::from_slice(&body).ok().map(|value| match value {
                Value::Array(elements) => elements,
                single => vec![single],
            });
            let parse = |texts: Vec<String>| texts.iter().map(|text| text.parse::<Value>().unwrap()).collect();
            assert_eq!(messages(&body).map(parse), expected, "seed {seed}");
            *if expected.is_some() { &mut accepted } else { &mut refused } += 1;
        }
        assert!(accepted > 1000 && refused > 1000);
    }

    #[test]
    fn stored_messages_become_the_array_that_was_sent() {
        for array in ["[]", "[1]", r#"[",",[2,3],{}]"#] {
            let payload = split(array.as_bytes(), &ContentType::new("application/json").unwrap()).unwrap();
            assert_eq!(to_array(&payload.0), array.as_bytes());
        }
    }

    #[test]
    fn deep_nesting_does_not_overflow_the_stack() {
        let body = ["[", "]"].map(|bracket| bracket.repeat(200_000)).concat();
        assert_eq!(messages(body.as_bytes()).unwrap().len(), 1);
    }
}
