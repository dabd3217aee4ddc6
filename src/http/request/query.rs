//! The query of a read: where it starts, and whether it waits for new data.

use std::borrow::Cow;

use crate::http::response::Problem;
use crate::protocol::{Start, cursor};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Live {
    LongPoll,
    Sse,
}

pub struct ReadQuery {
    pub offset: Option<Start>,
    pub last: Option<u64>,
    pub live: Option<Live>,
    pub cursor: Option<u64>,
}

impl ReadQuery {
    pub fn parse(query: &str) -> Result<Self, Problem> {
        let [live, offset, last, cursor] = parameters(query, ["live", "offset", "last", "cursor"])?;
        let live = match live.as_deref() {
            None => None,
            Some("long-poll") => Some(Live::LongPoll),
            Some("sse") => Some(Live::Sse),
            Some(_) => return Err(invalid("live must be long-poll or sse; leave it out to read without waiting")),
        };
        let offset = offset.map(|offset| offset.parse()).transpose()?;
        let last = last.map(|digits| count("last", &digits)).transpose()?;
        if offset.is_some() && last.is_some() {
            return Err(invalid("last stands in place of offset; leave it out when going on from Stream-Next-Offset"));
        }
        // A cursor only varies the URL, so one from another server does no harm.
        let cursor = cursor.and_then(|cursor| cursor.parse().ok());
        Ok(Self { offset, last, live, cursor: cursor.filter(|&cursor| cursor <= cursor::MAX) })
    }
}

/// Whether a query says where or how to read, in any spelling.
pub fn has_read_parameters(query: &str) -> bool {
    query.starts_with("offset=") || !matches!(parameters(query, ["offset", "live", "last"]), Ok([None, None, None]))
}

pub fn parameter<'a>(query: &'a str, wanted: &str) -> Result<Option<Cow<'a, str>>, Problem> {
    parameters(query, [wanted]).map(|[value]| value)
}

/// Finds several parameters in one pass. A repeated one is refused, since a cache and this server might each pick another.
fn parameters<'a, const N: usize>(query: &'a str, wanted: [&str; N]) -> Result<[Option<Cow<'a, str>>; N], Problem> {
    let mut found = [const { None }; N];
    for (key, value) in form_urlencoded::parse(query.as_bytes()) {
        let meant = key.strip_prefix("amp;").unwrap_or(&key).trim();
        let Some((wanted, slot)) = wanted.iter().zip(&mut found).find(|(wanted, _)| meant.eq_ignore_ascii_case(wanted))
        else {
            continue;
        };
        if key != *wanted {
            // Ignored like any unknown parameter, it would make the read start over without a word.
            return Err(invalid(&format!("the parameter {key:?} must be spelled {wanted}")));
        }
        if slot.replace(value).is_some() {
            return Err(invalid(&format!("{wanted} is given more than once")));
        }
    }
    Ok(found)
}

pub fn count(key: &str, digits: &str) -> Result<u64, Problem> {
    let is_plain = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_plain
        .then(|| digits.parse().unwrap_or(u64::MAX))
        .ok_or_else(|| invalid(&format!("{key} must be a whole number")))
}

pub fn invalid(message: &str) -> Problem {
    Problem::bad_request("INVALID_QUERY", message)
}
