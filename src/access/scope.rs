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
    /// Delete, trim and manage subscriptions. With `**`, also read `/metrics`.
    Admin,
    /// Use the proxy. It is about no streams, so its scope has no glob.
    Proxy,
}

impl Permission {
    const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Admin, Self::Proxy];

    fn named(word: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|permission| permission.as_str() == word)
    }

    fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
            Self::Proxy => "proxy",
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
        Permission::named(word.split(':').next().unwrap_or_default()).is_some()
    }
}

impl FromStr for Scope {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once(':').map(|(kind, glob)| (Permission::named(kind), glob)) {
            None if text == "proxy" => Ok(Self { permission: Permission::Proxy, streams: Glob::UNIVERSAL }),
            Some((Some(permission), glob)) if permission != Permission::Proxy => {
                Ok(Self { permission, streams: glob.parse()? })
            }
            _ => Err("a scope is read:GLOB, write:GLOB, admin:GLOB or proxy"),
        }
    }
}
