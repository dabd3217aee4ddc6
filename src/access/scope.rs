//! Scopes, such as `read:chat/**`: a permission, and a glob for the streams that it covers.

use std::fmt;
use std::str::FromStr;

use glob::{MatchOptions, Pattern};
use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

use crate::protocol::Name;

/// None of these implies another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    Read,
    /// Create, append and close.
    Write,
    /// Delete and trim.
    Admin,
}

impl Permission {
    const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Admin];

    fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}

/// `*` stands for any text within a segment, and `**` for any segments. No other character is special, and
/// `%2A` is a plain star, so an issuer can put any percent-encoded text into a scope. None matches all.
#[derive(Clone, Debug)]
pub struct Glob(Option<Pattern>);

impl Glob {
    pub fn matches(&self, name: &Name) -> bool {
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        self.0.as_ref().is_none_or(|pattern| pattern.matches_with(name.as_str(), options))
    }

    pub fn is_universal(&self) -> bool {
        self.0.is_none()
    }
}

impl FromStr for Glob {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text == "**" {
            return Ok(Self(None));
        }
        if text.split('/').any(str::is_empty) {
            return Err("a glob matches names below the stream root, with no slash at either end, such as chat/**");
        }
        let literal = |part: &str| {
            let decoded = percent_decode_str(part).decode_utf8().map_err(|_| "its escapes do not spell UTF-8")?;
            Ok(Pattern::escape(&decoded.nfc().collect::<String>()))
        };
        let literals = text.split('*').map(literal).collect::<Result<Vec<_>, Self::Err>>()?;
        Pattern::new(&literals.join("*")).map(Some).map(Self).map_err(|_| "** must be a whole segment, as in chat/**")
    }
}

#[derive(Clone, Debug)]
pub struct Scope {
    pub(super) permission: Permission,
    pub(super) streams: Glob,
}

impl Scope {
    pub(super) fn all() -> Vec<Self> {
        Permission::ALL.map(|permission| Self { permission, streams: Glob(None) }).into()
    }
}

impl FromStr for Scope {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let split =
            |permission: Permission| Some((permission, text.strip_prefix(permission.as_str())?.strip_prefix(':')?));
        let (permission, glob) =
            Permission::ALL.into_iter().find_map(split).ok_or("a scope is read:GLOB, write:GLOB or admin:GLOB")?;
        Ok(Self { permission, streams: glob.parse()? })
    }
}
