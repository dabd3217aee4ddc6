//! The values of flags.

use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use axum::http::Uri;
use bytesize::ByteSize;
use ipnet::IpNet;
use reqwest::Url;

/// Keeps sums of durations far from overflowing.
const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// A body is held whole, several times over, on its way to the log.
const MAX_BODY_BYTES: usize = 1 << 30;

pub fn duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        Ok(duration) if !duration.is_zero() && duration <= MAX_DURATION => Ok(duration),
        Ok(_) => Err("it must be above zero, and at most 100 years".into()),
        Err(_) => Err("write a duration with its unit, such as 500ms or 30s".into()),
    }
}

pub fn size(text: &str) -> Result<usize, String> {
    match text.trim().parse() {
        Ok(ByteSize(bytes @ 1..=0xFFFF_FFFF_FFFF)) => usize::try_from(bytes).map_err(|error| error.to_string()),
        Ok(_) => Err("it must be at least 1 byte, and under 256TiB".into()),
        Err(_) => Err("write a size such as 512KiB or 4MiB".into()),
    }
}

pub fn body_size(text: &str) -> Result<usize, String> {
    Some(size(text)?).filter(|&bytes| bytes <= MAX_BODY_BYTES).ok_or_else(|| "it may be at most 1GiB".into())
}

/// One record of a document's log holds a few copies of it at most, and must fit in one append.
pub fn document_size(text: &str) -> Result<usize, String> {
    Some(size(text)?).filter(|&bytes| bytes <= MAX_BODY_BYTES / 8).ok_or_else(|| "it may be at most 128MiB".into())
}

pub fn header_size(text: &str) -> Result<usize, String> {
    Some(size(text)?)
        .filter(|bytes| (1 << 10..=256 << 10).contains(bytes))
        .ok_or_else(|| "it must be from 1KiB to 256KiB".into())
}

pub fn count(text: &str) -> Result<usize, &'static str> {
    text.trim()
        .parse()
        .ok()
        .filter(|count| (1..=100_000_000).contains(count))
        .ok_or("write a number from 1 to 100000000")
}

/// A number, or `$NAME` for the number in that variable. Platforms set `PORT`, and the image has no shell to expand it.
pub fn port(text: &str) -> Result<u16, String> {
    let Some(name) = text.strip_prefix('$').map(|name| name.trim_matches(['{', '}', '(', ')'])) else {
        return trimmed(text).map_err(|_| "write a number from 0 to 65535".into());
    };
    let port = std::env::var(name).ok().and_then(|number| trimmed(&number).ok());
    port.ok_or_else(|| format!("the variable {name} does not hold a number from 0 to 65535"))
}

/// Like [`duration`], but zero is allowed, with or without a unit.
pub fn duration_or_zero(text: &str) -> Result<Duration, String> {
    if humantime::parse_duration(text.trim()) == Ok(Duration::ZERO) { Ok(Duration::ZERO) } else { duration(text) }
}

/// For the members of a list, which people write with spaces after the commas.
pub fn trimmed<T: FromStr>(text: &str) -> Result<T, T::Err> {
    text.trim().parse()
}

pub fn network(text: &str) -> Result<IpNet, &'static str> {
    let single = |_| trimmed::<IpAddr>(text).map(|address| address.to_canonical().into());
    trimmed(text).or_else(single).map_err(|_| "write an address or a network, such as 127.0.0.1 or 10.0.0.0/8")
}

/// Without a trailing slash.
pub fn base_url(text: &str) -> Result<String, &'static str> {
    let is_base = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && url.query().is_none()
            && url.fragment().is_none()
            && !url.authority().contains('@')
    };
    let url = trimmed(text).ok().filter(is_base).ok_or("write a URL such as https://streams.example.com")?;
    Ok(url.as_str().trim_end_matches('/').into())
}

/// Drops a trailing slash, so that `/` becomes empty.
pub fn root(text: &str) -> Result<String, String> {
    let root = text.strip_suffix('/').unwrap_or(text);
    let is_plain = |segment: &str| {
        let has_plain_bytes = segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte));
        has_plain_bytes && !matches!(segment, "" | "." | "..")
    };
    let is_path = text.starts_with('/') && root.split('/').skip(1).all(is_plain);
    is_path
        .then(|| root.into())
        .ok_or_else(|| "write a path of letters, digits and -._~ that starts with /, such as /v1/stream".into())
}

/// An origin as browsers spell it: in lower case, and without its scheme's usual port.
pub fn origin(text: &str) -> Result<String, String> {
    let text = text.trim().to_ascii_lowercase();
    let uri = text
        .parse::<Uri>()
        .ok()
        .filter(|uri| uri.path() == "/" && uri.query().is_none() && !text.contains(['*', '@', '#']));
    match uri.as_ref().and_then(|uri| Some((uri.scheme_str()?, uri.host()?, uri.port_u16()))) {
        _ if text == "*" => Ok(text),
        Some((scheme, host, None) | (scheme @ "http", host, Some(80)) | (scheme @ "https", host, Some(443))) => {
            Ok(format!("{scheme}://{host}"))
        }
        Some((scheme, host, Some(port))) => Ok(format!("{scheme}://{host}:{port}")),
        None => Err("write an origin such as https://app.example.com, or * for any".into()),
    }
}
