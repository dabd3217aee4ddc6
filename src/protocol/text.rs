//! Where text may be cut, and what cannot be the start of it.

/// The length of `text` without a last character that further bytes could complete.
pub fn whole_characters(text: &[u8]) -> usize {
    let is_incomplete = |&start: &usize| {
        str::from_utf8(&text[start..]).is_err_and(|error| error.valid_up_to() == 0 && error.error_len().is_none())
    };
    (text.len().saturating_sub(3)..text.len()).find(is_incomplete).unwrap_or(text.len())
}

pub fn continues_a_character(byte: &u8) -> bool {
    byte & 0xC0 == 0x80
}

/// Whether it starts with either of UTF-16's byte-order marks, which a stream of text refuses.
pub fn starts_like_utf16(bytes: &[u8]) -> bool {
    matches!(bytes, [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..])
}
