//! The query of a read: where it starts and ends, its format, and whether it waits for new data.

use std::borrow::Cow;

use super::time;
use crate::http::response::Problem;
use crate::protocol::{Offset, Selection, Start, Until, cursor};

const TIME_EXAMPLE: &str = "an RFC 3339 time with its zone, such as 2030-01-31T12:00:00Z";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Live {
    LongPoll,
    Sse,
}

pub struct ReadQuery {
    pub offset: Option<Start>,
    pub last: Option<u64>,
    /// Where `last` counts back from, if not from the tail. The selection ends there.
    pub before: Option<Start>,
    pub live: Option<Live>,
    pub cursor: Option<u64>,
    pub selection: Selection,
    pub wants_records: bool,
}

/// A snapshot, as `offset` names it.
#[derive(Clone, Copy)]
pub enum SnapshotQuery {
    Newest,
    At(Offset),
}

impl ReadQuery {
    pub fn parse(query: &str) -> Result<Self, Problem> {
        let [live, offset, last, cursor, since, until, limit, records, compacted, before] = parameters(
            query,
            ["live", "offset", "last", "cursor", "since", "until", "limit", "records", "compacted", "before"],
        )?;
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
        if since.is_some() && last.is_some() {
            return Err(invalid("since and last both say where to start; give one of them"));
        }
        if before.is_some() && (last.is_none() || until.is_some()) {
            return Err(invalid("before says where last counts back from, so it needs last, and cannot go with until"));
        }
        let before: Option<Start> = before.map(|offset| offset.parse()).transpose()?;
        let since_problem = || invalid(&format!("since must be {TIME_EXAMPLE}"));
        let selection = Selection {
            since: since.map(|text| time::in_query(&text).ok_or_else(since_problem)).transpose()?,
            until: until.map(|text| parse_until(&text)).transpose()?.or(before.map(Until::Offset)),
            limit: limit.map(|digits| count("limit", &digits)).transpose()?,
            wants_history: boolean("compacted", compacted)? == Some(false),
        };
        if selection.limit == Some(0) {
            return Err(invalid("limit must be at least 1; HEAD describes a stream without reading it"));
        }
        let wants_records = boolean("records", records)? == Some(true);
        // A cursor only varies the URL, so one from another server does no harm.
        let cursor = cursor.and_then(|cursor| cursor.parse().ok());
        Ok(Self {
            offset,
            last,
            before,
            live,
            cursor: cursor.filter(|&cursor| cursor <= cursor::MAX),
            selection,
            wants_records,
        })
    }

    /// Whether the read has bounds, or a format, beyond those of the base protocol.
    pub fn has_options(&self) -> bool {
        self.wants_records || Selection { wants_history: false, ..self.selection } != Selection::default()
    }
}

fn parse_until(text: &str) -> Result<Until, Problem> {
    let until = text.parse().ok().map(Until::Offset).or_else(|| time::in_query(text).map(Until::Time));
    until.ok_or_else(|| invalid(&format!("until must be an offset, or {TIME_EXAMPLE}")))
}

fn boolean(key: &str, text: Option<Cow<'_, str>>) -> Result<Option<bool>, Problem> {
    // Python's clients send `True`.
    let parse = |text: Cow<'_, str>| text.to_ascii_lowercase().parse();
    text.map(parse).transpose().map_err(|_| invalid(&format!("{key} must be true or false")))
}

/// The snapshot that a query names, if it names one.
pub fn snapshot(query: Option<&str>) -> Result<Option<SnapshotQuery>, Problem> {
    let Some(query) = query.filter(|query| query.contains("snapshot")) else { return Ok(None) };
    match parameter(query, "offset")?.as_deref().and_then(|offset| offset.strip_suffix("snapshot")) {
        None => Ok(None),
        Some("") => Ok(Some(SnapshotQuery::Newest)),
        Some(offset) => match offset.strip_suffix('_').map(str::parse) {
            Some(Ok(Start::At(offset))) => Ok(Some(SnapshotQuery::At(offset))),
            _ => Err(Problem::bad_request(
                "INVALID_OFFSET",
                "a snapshot is named by a Stream-Next-Offset value with _snapshot after it",
            )),
        },
    }
}

/// Whether a HEAD asks for a fork's source. The conformance suite forbids the fork headers on a plain one.
pub fn wants_fork_source(query: Option<&str>) -> Result<bool, Problem> {
    Ok(boolean("fork_source", parameter(query.unwrap_or_default(), "fork_source")?)? == Some(true))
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
