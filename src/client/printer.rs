//! Printing pages as they come, since another server's page may be all of a stream.

use std::io::{self, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde_json::json;

use super::{Cause, Failure, Reply};
use crate::protocol::text::whole_characters;

pub struct Printer<W> {
    output: W,
    /// Whether each message or piece is printed within an object.
    wraps: bool,
    page: Page,
    /// How many JSON messages, or else bytes, have been printed.
    pub count: u64,
    /// Messages beyond this many are not printed.
    pub max_messages: u64,
}

#[derive(Default)]
struct Page {
    /// How much of it has been dealt with. If it comes again, it starts with the same bytes.
    printed: u64,
    is_json: bool,
    /// The end of the compacted form that it is from. From another form, it does not start with the same bytes.
    compacted_to: Option<String>,
    /// The start of a character whose end is in the next piece.
    unfinished: Vec<u8>,
    /// The first message that was not printed, since it is beyond the most.
    first_dropped: Option<Vec<u8>>,
    /// The message so far.
    message: Vec<u8>,
    depth: usize,
    is_quoted: bool,
    is_escaped: bool,
    /// White space after a line break is only indentation.
    is_at_line_start: bool,
}

#[derive(Deserialize)]
struct RecordStart {
    offset: String,
}

impl<W: Write> Printer<W> {
    pub fn new(output: W, wraps: bool) -> Self {
        Self { output, wraps, page: Page::default(), count: 0, max_messages: u64::MAX }
    }

    /// `before` is how much of this attempt at the page has come already.
    pub fn print(&mut self, reply: &Reply, before: u64, piece: &[u8]) -> Result<(), Failure> {
        let compacted_to = reply.header("stream-compacted-to");
        if self.page.compacted_to.as_deref() != compacted_to {
            self.page = Page { compacted_to: compacted_to.map(String::from), ..Page::default() };
        }
        let skipped = self.page.printed.saturating_sub(before).min(piece.len() as u64) as usize;
        self.page.is_json = reply.holds_json()
            && reply.header("stream-next-offset").is_some()
            && reply.header("stream-snapshot-offset").is_none();
        match (&piece[skipped..], self.page.is_json) {
            ([], _) => {}
            (new, true) => new.iter().try_for_each(|&byte| self.scan(byte))?,
            (new, false) => {
                self.page.printed += new.len() as u64;
                self.count += new.len() as u64;
                if self.wraps {
                    // The network cuts a page anywhere, also within a character.
                    let mut whole = [&self.page.unfinished, new].concat();
                    self.page.unfinished = whole.split_off(whole_characters(&whole));
                    self.print_wrapped(&whole)?;
                } else {
                    self.output.write_all(new)?;
                }
            }
        }
        Ok(self.output.flush()?)
    }

    fn print_wrapped(&mut self, piece: &[u8]) -> io::Result<()> {
        match str::from_utf8(piece) {
            Ok("") => Ok(()),
            Ok(text) => writeln!(self.output, "{}", json!({ "text": text })),
            Err(_) => writeln!(self.output, "{}", json!({ "base64": STANDARD.encode(piece) })),
        }
    }

    /// The array's last bracket does not count as printed, since a page that comes again may have grown there.
    fn scan(&mut self, byte: u8) -> Result<(), Failure> {
        let page = &mut self.page;
        match (byte, page.depth) {
            _ if page.is_quoted => {
                page.is_quoted = page.is_escaped || byte != b'"';
                page.is_escaped = !page.is_escaped && byte == b'\\';
                page.message.push(byte);
            }
            (b']', 1) => return self.end_message(),
            (b',', 1) => self.end_message()?,
            (b'\r' | b'\n', _) => page.is_at_line_start = true,
            (b' ' | b'\t', _) if page.is_at_line_start || page.message.is_empty() => {}
            (b'[', 0) => page.depth = 1,
            (_, 0) => return Err(Failure::new(Cause::Other, "the server's page is no JSON array")),
            _ => {
                page.depth = page.depth + usize::from(b"[{".contains(&byte)) - usize::from(b"]}".contains(&byte));
                (page.is_quoted, page.is_at_line_start) = (byte == b'"', false);
                page.message.push(byte);
            }
        }
        self.page.printed += 1;
        Ok(())
    }

    fn end_message(&mut self) -> Result<(), Failure> {
        let [open, close]: [&[u8]; 2] = if self.wraps { [b"{\"message\":", b"}\n"] } else { [b"", b"\n"] };
        if !self.page.message.is_empty() && self.count < self.max_messages {
            self.count += 1;
            [open, self.page.message.trim_ascii_end(), close]
                .iter()
                .try_for_each(|part| self.output.write_all(part))?;
        } else if !self.page.message.is_empty() {
            self.page.first_dropped.get_or_insert_with(|| self.page.message.clone());
        }
        self.page.message.clear();
        Ok(())
    }

    /// Says whether the page had no body.
    pub fn end_page(&mut self, reply: &Reply) -> Result<bool, Failure> {
        let page = std::mem::take(&mut self.page);
        self.print_wrapped(&page.unfinished)?;
        let (was_empty, is_closed) =
            (page.printed == 0, reply.is_true("stream-closed") && page.first_dropped.is_none());
        if self.wraps && (is_closed || !was_empty) {
            // Only records are ever dropped, and a reader goes on where the first of those starts.
            let start_of = |record: Vec<u8>| serde_json::from_slice(&record).ok().map(|it: RecordStart| it.offset);
            let next = page.first_dropped.map_or(reply.header("stream-next-offset").map(String::from), start_of);
            writeln!(self.output, "{}", json!({ "next_offset": next, "closed": is_closed }))?;
        }
        self.output.flush()?;
        Ok(was_empty)
    }
}
