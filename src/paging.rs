//! The `limit` and `after` of a listing, and the `next` that a page gives.
//!
//! A page can end at a name that its caller may not know of. Its `next` is then that name encrypted.

use axum::http::request::Parts;
use unicode_normalization::UnicodeNormalization;

use crate::http::{Problem, query};
use crate::outbound::Keyring;

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;
/// No name starts with this.
const HIDDEN_PREFIX: char = '/';

pub struct Paging {
    pub after: String,
    pub limit: usize,
}

/// A parameter in the form that names have, or empty if it is missing.
pub fn parameter(request: &Parts, key: &str) -> Result<String, Problem> {
    Ok(query::parameter(request.uri.query().unwrap_or_default(), key)?.unwrap_or_default().nfc().collect())
}

impl Paging {
    pub async fn of(request: &Parts, keyring: &Keyring) -> Result<Self, Problem> {
        let limit = match parameter(request, "limit")?.as_str() {
            "" => DEFAULT_LIMIT,
            digits => query::count("limit", digits)?.min(MAX_LIMIT as u64) as usize,
        };
        if limit == 0 {
            return Err(query::invalid("limit must be at least 1"));
        }
        let mut after = parameter(request, "after")?;
        if let Some(hidden) = after.strip_prefix(HIDDEN_PREFIX) {
            let unknown = || query::invalid("after must be a name below the stream root, or the next of a page");
            after = keyring.keys().await?.reveal(hidden).ok_or_else(unknown)?;
        }
        Ok(Self { after, limit })
    }

    pub async fn next(name: &str, is_shown: bool, keyring: &Keyring) -> Result<String, Problem> {
        Ok(if is_shown { name.into() } else { format!("{HIDDEN_PREFIX}{}", keyring.keys().await?.conceal(name)?) })
    }
}
