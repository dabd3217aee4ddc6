//! Telling what kind of data an input is, and noticing when it does not fit a stream of text.

use std::path::Path;

use super::warn;
use crate::protocol::text::starts_like_utf16;

/// The usual type of a file, for those that are not JSON.
pub fn type_by_extension(path: &Path) -> Option<&'static str> {
    Some(match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
        "csv" => "text/csv",
        "tsv" => "text/tab-separated-values",
        "md" | "markdown" => "text/markdown",
        "html" | "htm" => "text/html",
        _ => return None,
    })
}

/// Warns once, at the first byte that is not UTF-8. The input is appended as it is all the same, since one stray byte in a
/// log must not stop that.
pub struct TextCheck {
    label: String,
    /// What to say besides where the byte is.
    advice: &'static str,
    line: u64,
    /// The start of a character whose end is in the next piece.
    unfinished: Vec<u8>,
    is_at_start: bool,
    has_warned: bool,
}

impl TextCheck {
    const CONVERT: &str = "convert it first, as with iconv -f WINDOWS-1252 -t UTF-8";

    /// `was_guessed` says that the stream was made as text before this part of the input had come.
    pub fn new(label: &str, was_guessed: bool) -> Self {
        let advice = match was_guessed {
            true => {
                "the stream was made as text before that had come; for binary input give --type application/octet-stream, and if it is text,"
            }
            false => "the stream is UTF-8 text, so readers will see wrong characters;",
        };
        Self { label: label.into(), advice, line: 1, unfinished: Vec::new(), is_at_start: true, has_warned: false }
    }

    pub fn check(&mut self, piece: &[u8]) {
        if self.has_warned {
            return;
        }
        let bytes = [&self.unfinished, piece].concat();
        // The server refuses that, and says why.
        if std::mem::take(&mut self.is_at_start) && starts_like_utf16(piece) {
            self.has_warned = true;
            return warn(format!("{} is UTF-16; convert it first, as with iconv -f UTF-16 -t UTF-8", self.label));
        }
        let error = str::from_utf8(&bytes).err();
        let valid = error.map_or(bytes.len(), |error| error.valid_up_to());
        let first_zero = memchr::memchr(0, &bytes[..valid]);
        self.line += memchr::memchr_iter(b'\n', &bytes[..first_zero.unwrap_or(valid)]).count() as u64;
        self.unfinished = bytes[valid..].into();
        // An empty piece is the end of the input.
        if first_zero.is_some() || error.is_some_and(|error| error.error_len().is_some() || piece.is_empty()) {
            warn(format!(
                "line {} of {} is not UTF-8 text, and is appended as it is: {} {}",
                self.line,
                self.label,
                self.advice,
                Self::CONVERT
            ));
            self.has_warned = true;
        }
    }
}
