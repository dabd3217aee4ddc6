//! What a proxy stream says of its upstream: the type of the response, and how that ended.

use axum::http::{HeaderMap, HeaderName};

use crate::http::headers;
use crate::http::response::Extension;
use crate::store::Reader;

/// These are the keys of the stream's attributes too.
pub const CONTENT_TYPE: HeaderName = HeaderName::from_static("upstream-content-type");
pub const OUTCOME: HeaderName = HeaderName::from_static("upstream-outcome");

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
        for name in [CONTENT_TYPE].into_iter().chain(is_at_end.then_some(OUTCOME)) {
            sent.extend(reader.attribute(name.as_str()).map(|text| (name, headers::value(&*text))));
        }
    }

    fn last_control_field(&self, reader: &Reader) -> Option<(&'static str, Box<str>)> {
        Some(("upstreamOutcome", reader.attribute(OUTCOME.as_str())?))
    }
}
