//! The headers of an upstream's response that the client is told of, as `Upstream-<name>`.

use axum::http::{HeaderMap, HeaderName, HeaderValue, header};

use super::masking::Mask;
use crate::http::headers;

/// Providers name their headers freely, as in `apim-request-id`, `x-amzn-requestid` and
/// `anthropic-ratelimit-tokens-reset`. So a name counts if it holds one of these, hyphens aside.
const NAME_PARTS: [&str; 5] = ["requestid", "correlationid", "generationid", "ratelimit", "retryafter"];
const NAMES: [&str; 4] = ["cf-ray", "x-should-retry", "content-range", "content-encoding"];
/// nginx by default fails a response whose headers exceed 4 KiB, so these must leave space for the server's own.
const MAX_BYTES: usize = 2560;
const MAX_CONTENT_TYPE_BYTES: usize = 1024;
const UNKNOWN_TYPE: &str = "application/octet-stream";

/// The reported headers, and the one that lets a web page read them.
pub fn headers(received: &HeaderMap, mask: &Mask) -> HeaderMap {
    let is_reported = |name: &str| {
        let letters = name.replace('-', "");
        NAMES.contains(&name) || NAME_PARTS.iter().any(|part| letters.contains(part))
    };
    let (mut reported, mut bytes_left) = (HeaderMap::new(), MAX_BYTES);
    for (name, value) in received.iter().filter(|(name, _)| is_reported(name.as_str())) {
        let Ok(name) = HeaderName::try_from(format!("upstream-{name}")) else { continue };
        // The name is sent a second time, in the list of exposed headers.
        let Some(left) = bytes_left.checked_sub(2 * name.as_str().len() + value.len() + 6) else { continue };
        bytes_left = left;
        reported.append(name, masked(value, mask));
    }
    let names: Vec<&str> = reported.keys().map(HeaderName::as_str).collect();
    if !names.is_empty() {
        reported.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, headers::value(names.join(", ")));
    }
    reported
}

pub fn content_type(received: &HeaderMap, mask: &Mask) -> HeaderValue {
    let is_usable =
        |value: &&HeaderValue| value.to_str().is_ok() && (1..=MAX_CONTENT_TYPE_BYTES).contains(&value.len());
    let given = received.get(header::CONTENT_TYPE).filter(is_usable);
    given.map_or(HeaderValue::from_static(UNKNOWN_TYPE), |value| masked(value, mask))
}

pub fn masked(value: &HeaderValue, mask: &Mask) -> HeaderValue {
    let mut bytes = value.as_bytes().to_vec();
    mask.apply(&mut bytes);
    headers::value(bytes)
}
