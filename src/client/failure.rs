//! Why a command fails, in words and as its exit code.

use std::fmt::Display;
use std::io::{self, Write};

use serde_json::Value;

use super::Reply;

const MAX_MESSAGE_CHARACTERS: usize = 500;

/// The numbers are the exit codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Whoever read the output has stopped, which is no failure.
    OutputClosed = 0,
    Other = 1,
    Usage = 2,
    NotFound = 3,
    Conflict = 4,
    Denied = 5,
    Unavailable = 6,
    BadInput = 7,
    TimedOut = 8,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub cause: Cause,
    message: String,
}

impl Failure {
    pub fn new(cause: Cause, message: impl Display) -> Self {
        Self { cause, message: message.to_string() }
    }

    /// Servers spell their errors in different ways, and the answer to HEAD has no body.
    pub fn of(reply: &Reply) -> Self {
        let (cause, meaning) = match reply.status.as_u16() {
            300..400 => (Cause::Other, "the server redirects; give the URL that it leads to"),
            401 => (Cause::Denied, "the server wants a valid token; give one with --token or DS_TOKEN"),
            403 => (Cause::Denied, "the token does not allow this"),
            404 | 410 => (Cause::NotFound, "there is no such stream; check its name and --url"),
            409 | 412 => (Cause::Conflict, "the stream is not as the request expects"),
            400 | 413 | 415 | 422 => (Cause::BadInput, "the server refuses the request"),
            408 | 429 | 502..=504 => (Cause::Unavailable, "the server is unavailable"),
            _ => (Cause::Other, "the server has failed"),
        };
        let json: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let is_plain = reply.header("content-type").is_none_or(|named| named.starts_with("text/plain"));
        let plain = str::from_utf8(&reply.body).ok().map(str::trim).filter(|text| is_plain && !text.is_empty());
        let said = json["message"].as_str().or(json["error"]["message"].as_str()).or(plain);
        let message = said.filter(|_| json["error"] != "MISSING_TOKEN").unwrap_or(meaning);
        let mut message: String = message.chars().take(MAX_MESSAGE_CHARACTERS).collect();
        if reply.has_wrong_root() {
            message += "; give that root in --url, or no path at all, not even a final /";
        }
        Self::new(cause, format!("{} ({})", printable(&message), reply.status.as_u16()))
    }
}

/// This is for errors in writing the output.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        let cause = if error.kind() == io::ErrorKind::BrokenPipe { Cause::OutputClosed } else { Cause::Other };
        Self::new(cause, format!("cannot write the output: {error}"))
    }
}

/// With nowhere to write to, there is nobody to warn.
pub fn warn(message: impl Display) {
    drop(writeln!(io::stderr(), "warning: {message}"));
}

/// What a server says must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|letter| if letter.is_control() { char::REPLACEMENT_CHARACTER } else { letter }).collect()
}
