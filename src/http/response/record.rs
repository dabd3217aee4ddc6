//! Records: messages with their offsets and times, as `records=true` shows them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::http::headers;
use crate::protocol::{Config, Timestamp, json};
use crate::store::Message;

/// About what a record adds to its message.
pub const OVERHEAD_BYTES: usize = 160;

#[derive(Clone)]
pub struct RecordWriter {
    config: Config,
    is_json: bool,
    is_text: bool,
    /// The last time that was written. The messages of one append all have the same.
    time: Option<(Timestamp, String)>,
}

impl RecordWriter {
    pub fn new(config: &Config) -> Self {
        let (is_json, is_text) = (config.content_type.is_json(), config.content_type.is_utf8_text());
        Self { config: config.clone(), is_json, is_text, time: None }
    }

    pub fn write(&mut self, message: &Message, stored: &[u8], output: &mut Vec<u8>) {
        let [start, end] = [message.range.start, message.range.end].map(|at| self.config.offset(at).to_ascii());
        self.time.take_if(|(time, _)| *time != message.time);
        let (_, time) =
            self.time.get_or_insert_with(|| (message.time, headers::rfc3339(message.time).unwrap_or_default()));
        let mut push = |parts: &[&[u8]]| parts.iter().for_each(|part| output.extend_from_slice(part));
        push(&[b"{\"offset\":\"", &start, b"\",\"next_offset\":\"", &end, b"\",\"time\":\"", time.as_bytes()]);
        push(&[b"\",\"data\":"]);
        if self.is_json {
            return push(&[json::message_text(stored), b"}"]);
        }
        match self.is_text.then(|| str::from_utf8(stored).ok()).flatten().and_then(|it| serde_json::to_vec(it).ok()) {
            Some(text) => push(&[&text, b"}"]),
            // An append to a text stream may end within a character, and no byte may be lost.
            None if self.is_text => push(&[b"\"", STANDARD.encode(stored).as_bytes(), b"\",\"encoding\":\"base64\"}"]),
            None => push(&[b"\"", STANDARD.encode(stored).as_bytes(), b"\"}"]),
        }
    }
}
