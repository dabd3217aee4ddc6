//! What a proxy stream says of its upstream: what kind of body it holds, and how that ended.

use axum::http::{HeaderMap, HeaderName, header};

use crate::http::headers;
use crate::http::response::Extension;
use crate::store::Reader;

/// These are the keys of the stream's attributes too.
pub const CONTENT_TYPE: HeaderName = HeaderName::from_static("upstream-content-type");
pub const STATUS: HeaderName = HeaderName::from_static("upstream-status");
pub const OUTCOME: HeaderName = HeaderName::from_static("upstream-outcome");
/// The headers that a reader needs to understand the body. They are stored with the stream, and every read has them.
pub const BODY_LABELS: [HeaderName; 4] = [
    CONTENT_TYPE,
    STATUS,
    HeaderName::from_static("upstream-content-range"),
    HeaderName::from_static("upstream-content-encoding"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Complete,
    Aborted,
    Failed,
    Timeout,
    /// The server stopped or died.
    Interrupted,
}

impl Outcome {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Complete => "complete",
            Self::Aborted => "aborted",
            Self::Failed => "failed",
            Self::Timeout => "timeout",
            Self::Interrupted => "interrupted",
        }
    }
}

pub struct Labels;

impl Extension for Labels {
    fn add_headers(&self, reader: &Reader, is_at_end: bool, sent: &mut HeaderMap) {
        for name in BODY_LABELS.into_iter().chain(is_at_end.then_some(OUTCOME)) {
            let Some(text) = reader.attribute(name.as_str()) else { continue };
            // These three are in every response's `Access-Control-Expose-Headers` already.
            if ![CONTENT_TYPE, STATUS, OUTCOME].contains(&name) {
                headers::add_to_list(sent, header::ACCESS_CONTROL_EXPOSE_HEADERS, name.clone().into());
            }
            sent.insert(name, headers::value(&*text));
        }
    }

    fn last_control_field(&self, reader: &Reader) -> Option<(&'static str, Box<str>)> {
        Some(("upstreamOutcome", reader.attribute(OUTCOME.as_str())?))
    }
}
