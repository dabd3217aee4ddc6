//! Scopes, such as `read:chat/**`: a permission, and a glob for the streams that it covers.

use std::fmt;
use std::str::FromStr;

use super::Glob;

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

#[derive(Clone, Debug)]
pub struct Scope {
    pub(super) permission: Permission,
    pub(super) streams: Glob,
}

impl Scope {
    pub(super) fn all() -> Vec<Self> {
        Permission::ALL.map(|permission| Self { permission, streams: Glob::UNIVERSAL }).into()
    }

    /// Whether a word is meant for this server, well-formed or not.
    pub(super) fn is_ours(word: &str) -> bool {
        word.split_once(':')
            .is_some_and(|(kind, _)| Permission::ALL.iter().any(|permission| permission.as_str() == kind))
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
