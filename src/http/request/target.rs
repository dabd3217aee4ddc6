//! The name of the stream that a request's path addresses.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

pub use crate::http::paths::below;
use crate::protocol::{Name, Refusal};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The path of a stream under `root`.
pub fn path_of(root: &str, name: &Name) -> String {
    format!("{root}/{}", utf8_percent_encode(name.as_str(), ESCAPED))
}

/// The name that a path under `root` spells.
pub fn stream_name(root: &str, path: &str) -> Result<Name, Refusal> {
    let encoded = below(root, path).ok_or(Refusal::InvalidName("it is not under the stream root"))?;
    let name = decode(encoded)?;
    if name.is_reserved() { Err(Refusal::InvalidName("__ds is reserved for the server")) } else { Ok(name) }
}

pub fn decode(encoded: &str) -> Result<Name, Refusal> {
    if !encoded.as_bytes().contains(&b'%') {
        return Name::new(encoded);
    }
    let is_escape = |after: &str| after.as_bytes().get(..2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit));
    if !encoded.split('%').skip(1).all(is_escape) {
        return Err(Refusal::InvalidName("a % must be followed by two hex digits; write a plain % as %25"));
    }
    let decoded = percent_decode_str(encoded).decode_utf8();
    Name::new(&decoded.map_err(|_| Refusal::InvalidName("its escapes do not spell UTF-8"))?)
}
