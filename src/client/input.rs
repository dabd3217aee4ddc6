//! Cutting input into what a stream takes, as it comes: any bytes, or JSON messages.

use std::cell::Cell;
use std::fmt;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use serde::de::{Deserializer, Error, IgnoredAny, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::protocol::text::whole_characters;
use crate::protocol::{ContentType, Refusal, json};

const PIECE_BYTES: usize = 64 << 10;
/// A first line that is longer than this is taken for one array, which need not fit in memory.
const FIRST_LINE_BYTES: u64 = 64 << 20;
/// For one message, and for all of an input that must be converted.
const MAX_HELD_BYTES: usize = 1 << 30;
const STOPPED: &str = "nothing takes the input";

/// Takes a piece or a message, and says whether it wants more.
pub type Sink<'a> = &'a mut dyn FnMut(Vec<u8>) -> bool;

/// Text is cut between characters, since retention and records deal in whole appends.
pub fn bytes(input: impl Read, is_text: bool, sink: Sink<'_>) -> Result<(), String> {
    let (mut input, mut unfinished) = (BufReader::with_capacity(PIECE_BYTES, input), Vec::new());
    loop {
        let read = input.fill_buf().map_err(unreadable)?;
        let (mut piece, len) = ([&unfinished, read].concat(), read.len());
        input.consume(len);
        unfinished = piece.split_off(if is_text && len > 0 { whole_characters(&piece) } else { piece.len() });
        if (!piece.is_empty() && !sink(piece)) || len == 0 {
            return Ok(());
        }
    }
}

/// The elements of an input that is one array, and otherwise each value, however they are laid out over lines.
pub fn messages(input: impl Read, is_lines: bool, sink: Sink<'_>) -> Result<(), String> {
    let mut input = as_utf8(BufReader::with_capacity(PIECE_BYTES, input))?;
    let mut seen = Vec::new();
    let is_one_array = !is_lines && is_one_array(&mut input, &mut seen).map_err(unreadable)?;
    let position = ParsePosition::default();
    let input = TrackedInput { input: Cursor::new(seen).chain(input), position: &position };
    let mut parser = serde_json::Deserializer::from_reader(input);
    let mut emit = |message: Box<RawValue>| {
        position.held.set(0);
        position.first_line.set(None);
        sink(Box::<str>::from(message).into_boxed_bytes().into())
    };
    let outcome = if is_one_array {
        position.is_in_array.set(true);
        parser.deserialize_seq(Elements(&mut emit)).and_then(|()| parser.end())
    } else {
        parser.into_iter().try_for_each(|message| if emit(message?) { Ok(()) } else { Err(Error::custom(STOPPED)) })
    };
    outcome.map_err(|error| explain(&error, &position))
}

fn unreadable(error: io::Error) -> String {
    format!("it cannot be read: {error}")
}

/// Windows starts many files with a byte-order mark, and saves some as UTF-16.
fn as_utf8<'a>(mut input: impl BufRead + 'a) -> Result<Box<dyn BufRead + 'a>, String> {
    match input.fill_buf().map_err(unreadable)? {
        [0xEF, 0xBB, 0xBF, ..] => input.consume(3),
        [0xFF | 0xFE | 0x1F | 0, ..] | [_, 0, ..] => {
            let mut whole = Vec::new();
            if input.take(MAX_HELD_BYTES as u64).read_to_end(&mut whole).map_err(unreadable)? == MAX_HELD_BYTES {
                return Err("it is not UTF-8, and too large to convert; save it as UTF-8".into());
            }
            return match json::decode(&whole, &ContentType::json()) {
                Ok(text) => Ok(Box::new(Cursor::new(text.into_owned()))),
                Err(_) if whole.starts_with(&[0x1F, 0x8B]) => Err("it is compressed; pipe it through zcat".into()),
                Err(Refusal::InvalidJson(cause)) => Err(cause),
                Err(other) => Err(other.to_string()),
            };
        }
        _ => {}
    }
    Ok(Box::new(input))
}

/// An array on a line of its own is a message of JSON Lines if anything follows it. Keeps what it reads in `seen`.
fn is_one_array(input: &mut impl BufRead, seen: &mut Vec<u8>) -> io::Result<bool> {
    if next_token(input, seen)? != Some(b'[') {
        return Ok(false);
    }
    input.by_ref().take(FIRST_LINE_BYTES).read_until(b'\n', seen)?;
    let mut values = serde_json::Deserializer::from_slice(seen).into_iter::<IgnoredAny>();
    Ok(match (values.next(), values.next()) {
        (Some(Ok(_)), None) => next_token(input, seen)?.is_none(),
        (first, _) => !matches!(first, Some(Ok(_))),
    })
}

fn next_token(input: &mut impl BufRead, seen: &mut Vec<u8>) -> io::Result<Option<u8>> {
    loop {
        match input.fill_buf()?.first() {
            Some(&blank) if blank.is_ascii_whitespace() && seen.len() < MAX_HELD_BYTES => seen.push(blank),
            token => return Ok(token.copied()),
        }
        input.consume(1);
    }
}

/// How far the JSON parser has come, for error messages.
#[derive(Default)]
struct ParsePosition {
    breaks: Cell<usize>,
    /// The line on which the current value starts.
    first_line: Cell<Option<usize>>,
    held: Cell<usize>,
    is_in_array: Cell<bool>,
    /// The last bytes of the line, up to where the parser is.
    latest: Cell<u128>,
}

/// The parser takes one byte at a time, so this knows where it is.
struct TrackedInput<'a, R> {
    input: R,
    position: &'a ParsePosition,
}

impl<R: Read> Read for TrackedInput<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (count, ParsePosition { breaks, first_line, held, latest, .. }) = (self.input.read(buffer)?, self.position);
        for byte in &mut buffer[..count] {
            // Files that were joined keep their byte-order marks, and no value starts with one of those bytes.
            if first_line.get().is_none() && matches!(*byte, 0xEF | 0xBB | 0xBF) {
                *byte = b' ';
            }
            latest.set(if *byte == b'\n' { 0 } else { latest.get() << 8 | u128::from(*byte) });
            breaks.set(breaks.get() + usize::from(*byte == b'\n'));
            if first_line.get().is_none() && !byte.is_ascii_whitespace() {
                first_line.set(Some(breaks.get() + 1));
            }
        }
        if held.replace(held.get() + count) > MAX_HELD_BYTES {
            return Err(io::Error::other("a message is over 1 GiB"));
        }
        Ok(count)
    }
}

struct Elements<'a>(&'a mut dyn FnMut(Box<RawValue>) -> bool);

impl<'de> Visitor<'de> for Elements<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an array of messages")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        while let Some(message) = elements.next_element()? {
            if !self.0(message) {
                return Err(Error::custom(STOPPED));
            }
        }
        Ok(())
    }
}

fn explain(error: &serde_json::Error, position: &ParsePosition) -> String {
    let text = error.to_string();
    let cause = match text.split(" at line ").next().unwrap_or_default() {
        "invalid unicode code point" => "the text is not UTF-8; save it as that",
        "trailing characters" if position.is_in_array.get() => {
            "more follows the array; --lines makes each value a message"
        }
        cause if error.is_eof() => &cause.replace("EOF while parsing", "the input ends within"),
        cause => cause,
    };
    let latest = position.latest.get().to_be_bytes();
    let cause = match String::from_utf8_lossy(&latest).trim_matches(|letter: char| letter <= ' ') {
        "" => cause.into(),
        near => format!("{cause}, near {near:?}"),
    };
    // A line that was cut short shows only on the next.
    match position.first_line.get().filter(|&first| first < error.line() && !position.is_in_array.get()) {
        Some(first) => format!("line {first}: the value that starts here is broken on line {}: {cause}", error.line()),
        None if error.is_io() => format!("line {}: {cause}", position.breaks.get() + 1),
        None => format!("line {}, column {}: {cause}", error.line(), error.column()),
    }
}
