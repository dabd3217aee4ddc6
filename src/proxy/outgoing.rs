//! Building the upstream request from the client's.

use std::str::FromStr;

use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use bytes::Bytes;
use reqwest::Url;

use super::allowlist::{self, Allowed};
use super::decoding;
use super::masking::Mask;
use crate::http::{Problem, headers, parse};
use crate::outbound::Request;
use crate::traces;

const URL: HeaderName = HeaderName::from_static("upstream-url");
const METHOD: HeaderName = HeaderName::from_static("upstream-method");
const AUTHORIZATION: HeaderName = HeaderName::from_static("upstream-authorization");

const METHODS: [Method; 5] = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
/// These concern one connection, or the framing of one message.
const OF_THE_CONNECTION: [&str; 13] = [
    "connection",
    "content-length",
    "expect",
    "host",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "trailers",
    "transfer-encoding",
    "upgrade",
];
const FOR_THIS_SERVER: [HeaderName; 4] = [header::AUTHORIZATION, AUTHORIZATION, METHOD, URL];

/// The name of a header that the operator strips, or with a star at its end, the start of such names.
#[derive(Clone)]
pub struct StrippedHeader(String);

impl FromStr for StrippedHeader {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let name = text.parse::<HeaderName>().ok().filter(|_| !text.trim_end_matches('*').contains('*'));
        Ok(Self(name.ok_or("write a header's name, such as cookie, or its start, such as cf-*")?.as_str().into()))
    }
}

impl StrippedHeader {
    fn matches(&self, name: &HeaderName) -> bool {
        self.0.strip_suffix('*').map_or(*name == *self.0, |start| name.as_str().starts_with(start))
    }
}

/// A header that the operator attaches, so that clients need not hold a provider's key. It has no `Debug`, so that it
/// cannot be logged by accident.
pub struct AttachedHeader {
    upstreams: Allowed,
    name: HeaderName,
    value: HeaderValue,
    /// The parts of the value that are masked if an upstream sends them back.
    secrets: Vec<Bytes>,
}

impl AttachedHeader {
    /// Errors quote none of the arguments.
    pub fn new(pattern: &str, name: &str, value: &str, secrets: Vec<Bytes>) -> Result<Self, &'static str> {
        let upstreams: Allowed = pattern.parse()?;
        let name: HeaderName = name.parse().map_err(|_| "the header's name is not valid")?;
        let mut value: HeaderValue = value.parse().map_err(|_| "the header's value must be one line of text")?;
        value.set_sensitive(true);
        if upstreams.has_any_host() {
            return Err("the pattern must name a host or a domain, or a client could have the header sent to itself");
        }
        if OF_THE_CONNECTION.contains(&name.as_str()) {
            return Err("that header concerns the connection, and is set by the proxy");
        }
        Ok(Self { upstreams, name, value, secrets })
    }
}

/// The request that a client asks for, still without its body.
pub fn request(sent: &HeaderMap, stripped: &[StrippedHeader]) -> Result<Request, Problem> {
    let required = |name: &HeaderName, code| {
        let value = parse::single(sent, name)?.filter(|value| !value.is_empty());
        parse::text(name, value.ok_or_else(|| Problem::bad_request(code, format!("the {name} header is missing")))?)
    };
    let (url, method) = (required(&URL, "MISSING_UPSTREAM_URL")?, required(&METHOD, "MISSING_UPSTREAM_METHOD")?);
    let method = METHODS.into_iter().find(|known| known.as_str().eq_ignore_ascii_case(method));
    let method = method.ok_or_else(|| {
        Problem::bad_request("INVALID_UPSTREAM_METHOD", "Upstream-Method must be GET, POST, PUT, PATCH or DELETE")
    })?;
    let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or_else(|| {
        Problem::bad_request("INVALID_UPSTREAM_URL", "Upstream-URL must be a whole http or https URL")
    })?;
    let of_trace = traces::HEADERS.into_iter().filter(|name| stripped.iter().any(|stripped| stripped.matches(name)));
    Ok(Request { method, url, headers: passed_on(sent, stripped)?, body: Bytes::new(), stripped: of_trace.collect() })
}

fn passed_on(sent: &HeaderMap, stripped: &[StrippedHeader]) -> Result<HeaderMap, Problem> {
    let is_stripped = |name: &HeaderName| stripped.iter().any(|stripped| stripped.matches(name));
    let is_withheld = |name: &HeaderName| {
        OF_THE_CONNECTION.contains(&name.as_str())
            || FOR_THIS_SERVER.contains(name)
            || headers::list(sent, &header::CONNECTION).any(|own| own.eq_ignore_ascii_case(name.as_str()))
            || is_stripped(name)
    };
    let kept = sent.iter().filter(|(name, _)| !is_withheld(name));
    let mut passed: HeaderMap = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
    // HTTP/2 lets a client split its cookies, and an HTTP/1.1 server expects them in one header.
    let cookies: Vec<&[u8]> = passed.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1 {
        passed.insert(header::COOKIE, headers::value(cookies.join(&b"; "[..])));
    }
    passed.extend(decoding::narrowed_accept_encoding(&passed).map(|known| (header::ACCEPT_ENCODING, known)));
    if let Some(credentials) = parse::single(sent, &AUTHORIZATION)?.filter(|_| !is_stripped(&AUTHORIZATION)) {
        let mut credentials = headers::value(credentials);
        credentials.set_sensitive(true);
        passed.insert(header::AUTHORIZATION, credentials);
    }
    Ok(passed)
}

/// Sets the operator's headers in place of the client's, and returns the mask for the response.
pub fn attach(request: &mut Request, attached: &[AttachedHeader]) -> Mask {
    let applies =
        |header: &&AttachedHeader| allowlist::reach(std::slice::from_ref(&header.upstreams), &request.url).is_some();
    for header in attached.iter().filter(applies) {
        request.headers.insert(&header.name, header.value.clone());
    }
    // An upstream can also quote the key of an earlier request, to another of its paths.
    let shares_host = |header: &&AttachedHeader| header.upstreams.takes_host_of(&request.url);
    Mask::new(attached.iter().filter(shares_host).flat_map(|header| &header.secrets))
}
