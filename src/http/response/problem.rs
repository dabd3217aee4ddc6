//! Errors as clients see them: a status, and `{"error": "CODE", "message": "the cause, and what to do"}`.

use std::fmt::Display;

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Map, Value, json};

use super::caching;
use crate::documents;
use crate::http::headers;
use crate::protocol::{Kind, Refusal};
use crate::store::Error;

const IS_DOCUMENT: &str = "IS_DOCUMENT";
const WRONG_DIGEST: &str = "WRONG_DIGEST";
const OFFSET_TRIMMED: &str = "OFFSET_TRIMMED";

/// Boxed, since every handler's result would otherwise be as large as this.
#[derive(Debug)]
pub struct Problem(Box<Details>);

#[derive(Debug)]
struct Details {
    status: StatusCode,
    code: &'static str,
    message: String,
    headers: HeaderMap,
    /// If present, the body is `{"error": {"code": …}}` with these fields too, as subscriptions have it.
    nested: Option<Map<String, Value>>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, message: impl Display) -> Self {
        Self(Box::new(Details { status, code, message: message.to_string(), headers: HeaderMap::new(), nested: None }))
    }

    pub fn bad_request(code: &'static str, message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, message)
    }

    pub fn header(name: &HeaderName, complaint: impl Display) -> Self {
        Self::bad_request("INVALID_HEADER", format!("the {name} header {complaint}"))
    }

    pub fn wrong_digest(name: &HeaderName, subject: &str) -> Self {
        Self::bad_request(
            WRONG_DIGEST,
            format!("the {name} header is not the digest of {subject}, so nothing was stored"),
        )
    }

    pub fn with_status(mut self, status: StatusCode) -> Self {
        self.0.status = status;
        self
    }

    pub fn with(mut self, name: HeaderName, value: impl Into<HeaderValue>) -> Self {
        self.0.headers.insert(name, value.into());
        self
    }

    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// Whether the request took a document for a stream.
    pub fn met_a_document(&self) -> bool {
        self.0.code == IS_DOCUMENT
    }

    pub fn met_a_trim(&self) -> bool {
        self.0.code == OFFSET_TRIMMED
    }

    pub fn nested(mut self) -> Self {
        self.0.nested.get_or_insert_default();
        self
    }

    pub fn with_field(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.0.nested.get_or_insert_default().insert(key.into(), value.into());
        self
    }

    pub fn wrong_method(allowed: HeaderValue) -> Self {
        let message = format!("this path takes {}", allowed.to_str().unwrap_or_default());
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "METHOD_NOT_ALLOWED", message).with(header::ALLOW, allowed)
    }

    /// For trouble that passes by itself.
    pub fn unavailable(code: &'static str, message: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, message).with(header::RETRY_AFTER, 1)
    }
}

impl Display for Problem {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0.message)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let Details { status, code, message, mut headers, nested } = *self.0;
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert(header::CACHE_CONTROL, caching::NO_STORE);
        let body = match nested {
            Some(mut fields) => {
                fields.extend([("code".into(), code.into()), ("message".into(), message.into())]);
                json!({ "error": fields })
            }
            None => json!({ "error": code, "message": message }),
        };
        (status, headers, format!("{body}\n")).into_response()
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let (status, code) = match error {
            Error::Refused(refusal) => return refusal.into(),
            Error::Overloaded | Error::Busy(_) => return Self::unavailable("OVERLOADED", error),
            Error::ObjectStore(_) => return Self::unavailable("OBJECT_STORE_UNAVAILABLE", error),
            Error::Fenced(_) => return Self::unavailable("FENCED", error),
            Error::Unreachable(_) => return Self::unavailable("NO_QUORUM", error),
            Error::Unconfirmed { is_transient: true, .. } => return Self::unavailable("WRITE_UNCONFIRMED", error),
            Error::Stopping => return Self::unavailable("STOPPING", error),
            Error::Internal(_) => (StatusCode::INTERNAL_SERVER_ERROR, "INTERNAL_ERROR"),
            Error::Unconfirmed { .. } => (StatusCode::INTERNAL_SERVER_ERROR, "WRITE_UNCONFIRMED"),
            Error::Full(_) => (StatusCode::INSUFFICIENT_STORAGE, "STORAGE_FULL"),
            Error::Damaged(_) => (StatusCode::INTERNAL_SERVER_ERROR, "STORAGE_DAMAGED"),
            Error::Failed(_) => (StatusCode::INTERNAL_SERVER_ERROR, "STORAGE_FAILED"),
        };
        if status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!("a request failed: {error}");
        }
        Self::new(status, code, error)
    }
}

impl From<documents::Error> for Problem {
    fn from(error: documents::Error) -> Self {
        use documents::Error as Cause;
        let problem = |status: u16, code| Self::new(StatusCode::from_u16(status).unwrap_or_default(), code, &error);
        match &error {
            Cause::Store(error) => error.clone().into(),
            Cause::Malformed(_) => problem(400, "INVALID_UPDATE"),
            Cause::Stale(current) => {
                problem(409, "STALE_PARENTS").with(headers::CURRENT_VERSION, headers::versions(current))
            }
            Cause::TestFailed(_) => problem(409, "TEST_FAILED"),
            Cause::OtherMergeType(_) => problem(409, "OTHER_MERGE_TYPE"),
            Cause::TooFarBehind => problem(409, "TOO_FAR_BEHIND"),
            Cause::TooLarge(_) => problem(413, "DOCUMENT_TOO_LARGE"),
            Cause::OutOfRange(_) => problem(416, "OUT_OF_RANGE"),
            Cause::Unfit(_) => problem(422, "UNFIT_UPDATE"),
            Cause::Pruned | Cause::UnknownOrPruned(_) => problem(410, "VERSION_GONE"),
            Cause::PreconditionFailed => problem(412, "PRECONDITION_FAILED"),
            Cause::WrongDigest => problem(400, WRONG_DIGEST),
            Cause::Busy => Self::unavailable("OVERLOADED", &error),
            // Braid's own status, on which its clients try again.
            Cause::UnknownVersions(unknown) => problem(309, "UNKNOWN_VERSION")
                .with(headers::VERSION, headers::versions(unknown))
                .with(header::RETRY_AFTER, 1),
        }
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let (status, code) = classify(&refusal);
        let problem = Self::new(status, code, &refusal);
        match refusal {
            Refusal::Trimmed { earliest } | Refusal::ForkWithinCompactedForm { earliest } => {
                problem.with(headers::EARLIEST_OFFSET, headers::offset_value(earliest))
            }
            Refusal::LeaseExpired => problem.with(header::RETRY_AFTER, 1),
            Refusal::Closed { tail } => {
                problem.with(headers::CLOSED, headers::TRUE).with(headers::NEXT_OFFSET, headers::offset_value(tail))
            }
            Refusal::TailMoved { tail } => problem.with(headers::NEXT_OFFSET, headers::offset_value(tail)),
            Refusal::StaleEpoch { current } => problem.with(headers::PRODUCER_EPOCH, current),
            Refusal::SequenceGap { expected, received } => {
                problem.with(headers::PRODUCER_EXPECTED_SEQ, expected).with(headers::PRODUCER_RECEIVED_SEQ, received)
            }
            _ => problem,
        }
    }
}

fn classify(refusal: &Refusal) -> (StatusCode, &'static str) {
    use StatusCode as Status;
    match refusal {
        Refusal::InvalidName(_) => (Status::BAD_REQUEST, "INVALID_NAME"),
        Refusal::InvalidContentType => (Status::BAD_REQUEST, "INVALID_CONTENT_TYPE"),
        Refusal::InvalidOffset(_) | Refusal::SubOffsetTooLarge => (Status::BAD_REQUEST, "INVALID_OFFSET"),
        Refusal::InvalidJson(_) => (Status::BAD_REQUEST, "INVALID_JSON"),
        Refusal::TextInUtf16 => (Status::BAD_REQUEST, "INVALID_BODY"),
        Refusal::EmptyBody => (Status::BAD_REQUEST, "EMPTY_BODY"),
        Refusal::EmptyArray => (Status::BAD_REQUEST, "EMPTY_ARRAY"),
        Refusal::MissingContentType => (Status::BAD_REQUEST, "MISSING_CONTENT_TYPE"),
        Refusal::EpochMustStartAtZero { .. } => (Status::BAD_REQUEST, "EPOCH_MUST_START_AT_ZERO"),
        Refusal::StaleEpoch { .. } => (Status::FORBIDDEN, "STALE_EPOCH"),
        Refusal::NotFound => (Status::NOT_FOUND, "STREAM_NOT_FOUND"),
        Refusal::SourceNotFound => (Status::NOT_FOUND, "SOURCE_NOT_FOUND"),
        Refusal::ExistsDifferently(_) => (Status::CONFLICT, "STREAM_EXISTS"),
        Refusal::WrongKind(Kind::Stream) => (Status::CONFLICT, "IS_STREAM"),
        Refusal::WrongKind(Kind::Upload) => (Status::CONFLICT, "IS_UPLOAD"),
        Refusal::WrongKind(Kind::Document) => (Status::CONFLICT, IS_DOCUMENT),
        Refusal::SourceIsDocument => (Status::CONFLICT, "SOURCE_IS_DOCUMENT"),
        Refusal::NameHeldByForks => (Status::CONFLICT, "NAME_HELD_BY_FORKS"),
        Refusal::ContentTypeMismatch { .. } => (Status::CONFLICT, "CONTENT_TYPE_MISMATCH"),
        Refusal::Closed { .. } => (Status::CONFLICT, "STREAM_CLOSED"),
        Refusal::StreamSeqRegression { .. } => (Status::CONFLICT, "SEQUENCE_REGRESSION"),
        Refusal::TailMoved { .. } => (Status::PRECONDITION_FAILED, "TAIL_MOVED"),
        Refusal::SequenceGap { .. } => (Status::CONFLICT, "SEQUENCE_GAP"),
        Refusal::SourceSoftDeleted => (Status::CONFLICT, "SOURCE_DELETED"),
        Refusal::TooManyProducers { .. } => (Status::UNPROCESSABLE_ENTITY, "TOO_MANY_PRODUCERS"),
        Refusal::TooManyForks(_) => (Status::UNPROCESSABLE_ENTITY, "TOO_MANY_FORKS"),
        Refusal::SoftDeleted => (Status::GONE, "STREAM_DELETED"),
        Refusal::OffsetLost { .. } => (Status::GONE, "OFFSET_LOST"),
        Refusal::OffsetOfEarlierStream => (Status::GONE, "OFFSET_OF_EARLIER_STREAM"),
        Refusal::Trimmed { .. } | Refusal::ForkWithinCompactedForm { .. } => (Status::GONE, OFFSET_TRIMMED),
        Refusal::SnapshotExists => (Status::CONFLICT, "SNAPSHOT_EXISTS"),
        Refusal::SnapshotNotFound => (Status::NOT_FOUND, "SNAPSHOT_NOT_FOUND"),
        Refusal::CompactionNeedsJson => (Status::BAD_REQUEST, "COMPACTION_NEEDS_JSON"),
        Refusal::SnapshotTooOld => (Status::CONFLICT, "SNAPSHOT_TOO_OLD"),
        Refusal::TrimWithNewKeys => (Status::CONFLICT, "TRIM_WITH_NEW_KEYS"),
        Refusal::KeysFixed => (Status::CONFLICT, "KEYS_FIXED"),
        Refusal::LeaseExpired => (Status::SERVICE_UNAVAILABLE, "OVERLOADED"),
    }
}
