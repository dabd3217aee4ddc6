//! The byte-order mark that editors and libraries on Windows put before UTF-8.

const BOM: &str = "\u{FEFF}";

pub fn strip(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(BOM.as_bytes()).unwrap_or(bytes)
}

/// Takes off the white space around the text too, which `str::trim` would do while leaving the mark.
pub fn trim(text: &str) -> &str {
    text.trim_start_matches(BOM).trim()
}
