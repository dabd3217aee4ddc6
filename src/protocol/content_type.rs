//! Content types: when two agree, and what they mean for framing.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Refusal;
use super::text::starts_like_utf16;

const MAX_BYTES: usize = 256;
/// Nearly every append has one of these, and is spared the check of its form.
const USUAL_TYPES: [&str; 3] = ["application/json", "application/octet-stream", "text/plain"];

/// A media type as its sender spelled it, parameters included.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContentType(Box<str>);

impl ContentType {
    pub fn new(text: &str) -> Result<Self, Refusal> {
        if USUAL_TYPES.contains(&text) {
            return Ok(Self(text.into()));
        }
        let is_token = |part: &str| {
            let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
            !part.is_empty() && part.bytes().all(allowed)
        };
        let content_type = Self(text.into());
        // A comma outside quotes starts a second type.
        let well_formed = text.len() <= MAX_BYTES
            && !text.split('"').step_by(2).any(|unquoted| unquoted.contains(','))
            && text.bytes().all(|byte| byte == b'\t' || (b' '..=b'~').contains(&byte))
            && content_type.essence().split_once('/').is_some_and(|(kind, sub)| is_token(kind) && is_token(sub));
        if well_formed { Ok(content_type) } else { Err(Refusal::InvalidContentType) }
    }

    pub fn octet_stream() -> Self {
        Self("application/octet-stream".into())
    }

    pub fn json() -> Self {
        Self("application/json".into())
    }

    pub fn text() -> Self {
        Self("text/plain; charset=utf-8".into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether the stream holds JSON messages rather than plain bytes.
    pub fn is_json(&self) -> bool {
        self.essence().eq_ignore_ascii_case("application/json")
    }

    /// As `application/ld+json` has.
    pub fn has_json_suffix(&self) -> bool {
        self.essence().rsplit_once('+').is_some_and(|(_, suffix)| suffix.eq_ignore_ascii_case("json"))
    }

    /// Whether the stream's bytes are meant as UTF-8 text.
    pub fn is_utf8_text(&self) -> bool {
        let is_text = self.0.get(..5).is_some_and(|prefix| prefix.eq_ignore_ascii_case("text/"));
        is_text && self.foreign_charset().is_none()
    }

    /// Whether both name the same type, whatever their case and parameters.
    fn same_type(&self, other: &Self) -> bool {
        self.essence().eq_ignore_ascii_case(other.essence())
    }

    /// The type of a stream that is created with this one. JSON is kept in UTF-8, however it was sent.
    pub fn as_stored(&self) -> Self {
        if self.is_json() && self.foreign_charset().is_some() { Self(self.essence().into()) } else { self.clone() }
    }

    /// Whether a stream of this type is what a creation with `asked` would have made.
    pub fn satisfies(&self, asked: &Self) -> bool {
        self.same_type(asked)
            && (asked.charset().is_none() || self.foreign_charset() == asked.as_stored().foreign_charset())
    }

    /// Checks that `body`, sent as `sent`, means the same once it is in a stream of this type.
    pub fn admit(&self, sent: &Self, body: &[u8]) -> Result<(), Refusal> {
        if self.is_utf8_text() && self.same_type(sent) && starts_like_utf16(body) {
            return Err(Refusal::TextInUtf16);
        }
        let agrees = self == sent || (self.same_type(sent) && (self.is_json() || self.admits_charset(sent, body)));
        if agrees { Ok(()) } else { Err(Refusal::ContentTypeMismatch { stream: self.0.clone(), sent: sent.0.clone() }) }
    }

    /// The declared charset, squeezed to lower-case letters and digits, unless it is UTF-8 or part of it.
    pub fn foreign_charset(&self) -> Option<String> {
        let letters = self.charset()?.chars().filter(char::is_ascii_alphanumeric);
        let charset: String = letters.map(|letter| letter.to_ascii_lowercase()).collect();
        (!matches!(charset.as_str(), "" | "utf8" | "usascii" | "ascii")).then_some(charset)
    }

    /// Some HTTP libraries label all text as Latin-1, which is harmless while the text is ASCII.
    fn admits_charset(&self, sent: &Self, body: &[u8]) -> bool {
        let charsets = [self.foreign_charset(), sent.foreign_charset()];
        let is_wide = |charset: &String| charset.starts_with("utf") || charset.starts_with("ucs");
        sent.charset().is_none()
            || charsets[0] == charsets[1]
            || (body.is_ascii() && !charsets.iter().flatten().any(is_wide))
    }

    /// The type without its parameters.
    pub fn essence(&self) -> &str {
        self.0[..memchr::memchr(b';', self.0.as_bytes()).unwrap_or(self.0.len())].trim_ascii()
    }

    fn charset(&self) -> Option<&str> {
        let mut parameters = self.0.split(';').skip(1).filter_map(|parameter| parameter.split_once('='));
        parameters.find(|(key, _)| key.trim_ascii().eq_ignore_ascii_case("charset")).map(|(_, value)| value)
    }
}

impl fmt::Display for ContentType {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}
