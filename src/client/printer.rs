//! Printing pages as they come, since another server's page may be all of a stream.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::{Cause, Failure, Reply};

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
    /// The message so far.
    message: Vec<u8>,
    depth: usize,
    is_quoted: bool,
    is_escaped: bool,
    /// White space after a line break is only indentation.
    is_at_line_start: bool,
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
                match str::from_utf8(new) {
                    _ if !self.wraps => self.output.write_all(new)?,
                    Ok(text) => writeln!(self.output, "{}", json!({ "text": text }))?,
                    Err(_) => writeln!(self.output, "{}", json!({ "base64": STANDARD.encode(new) }))?,
                }
            }
        }
        Ok(self.output.flush()?)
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
        }
        self.page.message.clear();
        Ok(())
    }

    /// Says whether the page had no body.
    pub fn end_page(&mut self, reply: &Reply) -> Result<bool, Failure> {
        let (was_empty, is_closed) = (std::mem::take(&mut self.page).printed == 0, reply.is_true("stream-closed"));
        if self.wraps && (is_closed || !was_empty) {
            let next = Value::from(reply.header("stream-next-offset"));
            writeln!(self.output, "{}", json!({ "next_offset": next, "closed": is_closed }))?;
        }
        self.output.flush()?;
        Ok(was_empty)
    }
}
