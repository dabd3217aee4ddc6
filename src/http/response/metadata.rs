//! The headers that describe a stream: its type, its offsets, its lifetime and its extras.

use axum::http::{HeaderMap, HeaderValue, header};

use super::caching;
use crate::http::headers;
use crate::protocol::{Expiry, Lifetime, Timestamp, TtlMode, View};
use crate::store::Reader;

/// What a feature adds to the reads of its streams.
pub trait Extension: Sync {
    fn add_headers(&self, _reader: &Reader, _is_at_end: bool, _headers: &mut HeaderMap) {}

    /// A field for the control event that ends a closed stream.
    fn last_control_field(&self, _reader: &Reader) -> Option<(&'static str, Box<str>)> {
        None
    }
}

impl Extension for () {}

/// The headers of the answer to HEAD.
pub fn describe(reader: &Reader, view: View, now: Timestamp) -> HeaderMap {
    let (config, mut headers) = (reader.config(), HeaderMap::new());
    headers.insert(header::CONTENT_TYPE, headers::value(config.content_type.as_str()));
    headers.insert(header::CACHE_CONTROL, caching::NO_STORE);
    headers.insert(headers::EARLIEST_OFFSET, headers::offset_value(config.offset(view.earliest)));
    headers::set_next(&mut headers, config.offset(view.tail), view.closed);
    describe_lifetime(reader, now, &mut headers);
    headers.extend(reader.newest_snapshot().map(|newest| (headers::SNAPSHOT_OFFSET, headers::offset_value(newest))));
    let (_, extras) = reader.view_with_extras();
    headers.extend(extras.compaction.as_ref().map(|it| (headers::COMPACT_BY, headers::value(it.keys.to_string()))));
    headers.extend(extras.form().map(|form| (headers::COMPACTED_TO, headers::offset_value(config.offset(form.end)))));
    headers
}

/// Adds the stream's expiry and retention limits.
pub fn describe_lifetime(reader: &Reader, now: Timestamp, headers: &mut HeaderMap) {
    let Lifetime { expiry, retention, .. } = reader.lifetime();
    let ttl = match expiry {
        Some(Expiry::Ttl { seconds, mode: TtlMode::Sliding }) => Some(seconds),
        Some(Expiry::Ttl { mode: TtlMode::Fixed, .. }) => {
            reader.deadline().map(|deadline| now.millis_until(deadline).div_ceil(1000))
        }
        Some(Expiry::At(deadline)) => {
            headers.extend(headers::rfc3339(deadline).map(|text| (headers::EXPIRES_AT, headers::value(text))));
            None
        }
        None => None,
    };
    let numbers = [
        (headers::TTL, ttl),
        (headers::RETENTION_SECONDS, retention.seconds),
        (headers::RETENTION_BYTES, retention.bytes),
    ];
    headers.extend(numbers.into_iter().filter_map(|(name, number)| Some((name, HeaderValue::from(number?)))));
}
