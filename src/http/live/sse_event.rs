//! The text of server-sent events: data events, and the control events that follow them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;

use crate::protocol::{ContentType, Offset, Position};

/// A data event up to this size is copied for a reader that needs a control event of its own.
const COPIED_BYTES: usize = 16 << 10;
/// Enough for the framing of a data event, and for its control event.
const FRAMING_BYTES: usize = 224;
/// Each line costs six bytes more, so a text of empty lines needs a bound of its own.
const MAX_LINES: usize = 64 << 10;

/// The framing of a data event that is sent in pieces.
pub const ARRAY_OPENING: &[u8] = b"event: data\ndata:[";
pub const ARRAY_CLOSING: &[u8] = b"]\n\n";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Json,
    Text,
    Base64,
}

impl Encoding {
    pub fn of(content_type: &ContentType) -> Self {
        match content_type {
            json if json.is_json() => Self::Json,
            text if text.is_utf8_text() => Self::Text,
            _ => Self::Base64,
        }
    }

    /// Empty if there is no data.
    pub fn data_event(self, data: &[u8]) -> String {
        if data.is_empty() {
            return String::new();
        }
        let growth = if self == Self::Base64 { data.len() / 3 } else { 0 };
        let mut event = String::with_capacity(data.len() + growth + FRAMING_BYTES);
        event.push_str("event: data\n");
        if self == Self::Base64 {
            event.push_str("data:");
            STANDARD.encode_string(data, &mut event);
            event.push('\n');
        } else {
            push_lines(&mut event, &String::from_utf8_lossy(data));
        }
        event.push('\n');
        event
    }
}

/// Each line gets a field of its own, whichever way it ends, so that no data can pass for an event.
fn push_lines(event: &mut String, mut text: &str) {
    loop {
        let (line, rest) = text.split_at(memchr::memchr2(b'\r', b'\n', text.as_bytes()).unwrap_or(text.len()));
        // Parsers drop one space after the colon.
        event.push_str(if line.starts_with(' ') { "data: " } else { "data:" });
        event.push_str(line);
        event.push('\n');
        match rest.strip_prefix("\r\n").or(rest.get(1..)) {
            Some(rest) => text = rest,
            None => return,
        }
    }
}

/// In JSON, a line break can only be white space between tokens.
pub fn json_in_one_line(piece: Bytes) -> Bytes {
    match memchr::memchr2(b'\r', b'\n', &piece) {
        Some(_) => piece.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }).collect(),
        None => piece,
    }
}

/// The length of as much of `text` as one event may hold lines.
pub fn lines_that_fit(text: &[u8]) -> usize {
    memchr::memchr2_iter(b'\r', b'\n', text).nth(MAX_LINES).unwrap_or(text.len())
}

#[derive(Clone, PartialEq, Eq)]
pub struct Control {
    pub next: Offset,
    /// None once a closed stream has been sent to its end.
    pub cursor: Option<u64>,
    pub up_to_date: bool,
    pub reaches_until: bool,
    pub field: Option<(&'static str, Box<str>)>,
}

impl Control {
    pub fn is_last(&self) -> bool {
        self.cursor.is_none()
    }

    /// A copy of a data event, followed by this one.
    pub fn after(&self, data_event: &[u8]) -> Bytes {
        let mut write = Vec::with_capacity(data_event.len() + FRAMING_BYTES);
        write.extend_from_slice(data_event);
        self.push_to(&mut write);
        write.into()
    }

    pub fn push_to(&self, write: &mut Vec<u8>) {
        let (offset, mut number) = (self.next.to_ascii(), itoa::Buffer::new());
        let mut push = |parts: &[&[u8]]| parts.iter().for_each(|part| write.extend_from_slice(part));
        push(&[b"event: control\ndata:{\"streamNextOffset\":\"", &offset, b"\""]);
        match self.cursor {
            Some(cursor) => push(&[b",\"streamCursor\":\"", number.format(cursor).as_bytes(), b"\""]),
            None => push(&[b",\"streamClosed\":true"]),
        }
        if let Some((key, text)) = &self.field {
            push(&[format!(",\"{key}\":{}", serde_json::Value::from(&**text)).as_bytes()]);
        }
        if self.reaches_until {
            push(&[b",\"untilReached\":true"]);
        }
        if self.up_to_date {
            push(&[b",\"upToDate\":true"]);
        }
        push(&[b"}\nid:", &offset, b"\n\n"]);
    }
}

/// A data event, which may be empty, and its control event. The readers of a stream share it.
#[derive(Clone)]
pub struct Event {
    pub start: Position,
    pub scanned: Position,
    pub control: Control,
    write: Bytes,
    pub data_len: usize,
}

impl Event {
    pub fn new(start: Position, scanned: Position, data_event: String, control: Control) -> Self {
        let (data_len, mut write) = (data_event.len(), data_event.into_bytes());
        control.push_to(&mut write);
        Self { start, scanned, control, write: write.into(), data_len }
    }

    /// The data event alone.
    pub fn data(&self) -> &[u8] {
        &self.write[..self.data_len]
    }

    /// Whether this is the next event for a reader at `position`, who has looked as far as `scanned`.
    pub fn follows(&self, position: Position, scanned: Position) -> bool {
        self.start == position && self.scanned > scanned
    }

    /// The event as a reader gets it whose control event is `control`: in one piece, or else in two.
    pub fn with_control(&self, control: Control) -> (Bytes, Option<Bytes>) {
        if control == self.control {
            (self.write.clone(), None)
        } else if self.data_len <= COPIED_BYTES {
            (control.after(self.data()), None)
        } else {
            (self.write.slice(..self.data_len), Some(control.after(&[])))
        }
    }
}
