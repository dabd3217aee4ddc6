//! Strict parsing of single request headers.
//!
//! Proxies may repeat a header, on several lines or joined by commas. Repeats are accepted if they agree, and refused
//! if they do not, since the server cannot know which value the client meant.

use axum::http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::http::headers::members;
use crate::http::response::Problem;

/// The largest integer that JavaScript holds exactly.
const MAX_NUMBER: u64 = (1 << 53) - 1;
const MAX_OPAQUE_BYTES: usize = 512;

/// The one value of a header. It may be repeated, as some proxies do, but not contradicted.
pub fn single<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<Option<&'a [u8]>, Problem> {
    agreed(name, headers.get_all(name).iter().map(HeaderValue::as_bytes))
}

/// A value that the server only compares, and stores. Its commas are its own, unless they join repeats.
pub fn opaque(headers: &HeaderMap, name: &HeaderName) -> Result<Option<Box<[u8]>>, Problem> {
    match agreed(name, members(headers, name)).or_else(|_| single(headers, name))? {
        Some(value) if value.is_empty() || value.len() > MAX_OPAQUE_BYTES => {
            Err(Problem::header(name, format!("must have between 1 and {MAX_OPAQUE_BYTES} bytes")))
        }
        value => Ok(value.map(Box::from)),
    }
}

/// A value that cannot hold a comma itself, so that commas show where a proxy has joined repeats.
pub fn word<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<Option<&'a str>, Problem> {
    agreed(name, members(headers, name))?.map(|word| text(name, word)).transpose()
}

pub fn text<'a>(name: &HeaderName, value: &'a [u8]) -> Result<&'a str, Problem> {
    str::from_utf8(value).map_err(|_| Problem::header(name, "is not UTF-8; percent-encode what is not ASCII"))
}

pub fn number(headers: &HeaderMap, name: &HeaderName) -> Result<Option<u64>, Problem> {
    let Some(digits) = word(headers, name)? else { return Ok(None) };
    let is_plain = digits.bytes().all(|byte| byte.is_ascii_digit()) && (digits == "0" || !digits.starts_with('0'));
    match digits.parse() {
        Ok(number) if is_plain && number <= MAX_NUMBER => Ok(Some(number)),
        _ => Err(Problem::header(
            name,
            format!("must be a whole number up to {MAX_NUMBER}, with no sign or leading zero"),
        )),
    }
}

pub fn bearer(headers: &HeaderMap) -> Result<Option<&[u8]>, Problem> {
    let parts = single(headers, &header::AUTHORIZATION)?.and_then(|value| value.split_at_checked(7));
    Ok(parts.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer ")).map(|(_, token)| token.trim_ascii()))
}

/// The protocol treats every value but `true` as if the header were absent.
pub fn is_true(headers: &HeaderMap, name: &HeaderName) -> Result<bool, Problem> {
    let mut truths = members(headers, name).map(|word| word.eq_ignore_ascii_case(b"true"));
    let first = truths.next().unwrap_or(false);
    if truths.all(|truth| truth == first) { Ok(first) } else { Err(contradiction(name)) }
}

fn agreed<'a>(name: &HeaderName, values: impl Iterator<Item = &'a [u8]>) -> Result<Option<&'a [u8]>, Problem> {
    let mut values = values.map(<[u8]>::trim_ascii);
    let first = values.next();
    if values.all(|value| Some(value) == first) { Ok(first) } else { Err(contradiction(name)) }
}

fn contradiction(name: &HeaderName) -> Problem {
    Problem::header(name, "has several different values; send one")
}
