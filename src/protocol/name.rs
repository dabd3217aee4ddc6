//! Stream names.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::Refusal;

const MAX_BYTES: usize = 1024;

/// A stream's path below the stream root, decoded and in Unicode's composed form.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Name(Arc<str>);

impl Name {
    /// Refuses the paths that clients and proxies rewrite, since each would reach some other stream
    /// through some of them.
    pub fn new(text: &str) -> Result<Self, Refusal> {
        let name: Arc<str> = if text.is_ascii() { text.into() } else { text.nfc().collect::<String>().into() };
        let segments = || name.as_bytes().split(|&byte| byte == b'/');
        let problem = if name.len() > MAX_BYTES {
            "it is longer than 1024 bytes"
        } else if name.chars().any(char::is_control) {
            "it holds a control character"
        } else if segments().any(<[u8]>::is_empty) {
            "it is empty, or has a leading, doubled or trailing slash"
        } else if segments().any(|segment| matches!(segment, b"." | b"..")) {
            "it has a . or .. segment"
        } else {
            return Ok(Self(name));
        };
        Err(Refusal::InvalidName(problem))
    }

    /// Takes a name that needs no check, since it was stored or the server made it.
    pub fn stored(text: &str) -> Self {
        Self(text.into())
    }

    /// Whether the name belongs to the server's own features rather than to its users.
    pub fn is_reserved(&self) -> bool {
        self.0.strip_prefix("__ds").is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    /// Quoted and escaped, so that a name stays text in a message or a log.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?}", self.0)
    }
}
