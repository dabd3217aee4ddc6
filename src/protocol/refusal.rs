//! Every way in which the protocol says no. Each message gives the cause and what to do.

use super::{Kind, Offset};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the stream name is not valid: {0}")]
    InvalidName(&'static str),
    #[error("Content-Type must be one type, such as text/plain, in at most 256 ASCII characters")]
    InvalidContentType,
    #[error("the offset is not valid: {0}")]
    InvalidOffset(&'static str),
    #[error("the body is not valid JSON: {0}")]
    InvalidJson(String),
    #[error("the body starts with the byte-order mark of UTF-16, but the stream's text is UTF-8; convert it")]
    TextInUtf16,
    #[error("the body is empty; send data, or Stream-Closed: true to close the stream")]
    EmptyBody,
    #[error("the array is empty, so there is nothing to append; send [[]] to append an empty array")]
    EmptyArray,
    #[error("an append needs a Content-Type header that matches the stream's")]
    MissingContentType,

    #[error("there is no such stream; it may have expired or been deleted, and PUT creates one")]
    NotFound,
    #[error("the stream was deleted; only its forks can still be read")]
    SoftDeleted,
    #[error("the offset belongs to an earlier stream, such as a deleted one of this name; start again from -1")]
    OffsetOfEarlierStream,
    #[error("the data at that offset was lost with the server's disk; the stream was restored up to {last_kept}")]
    OffsetLost { last_kept: Offset },
    #[error("the data at that offset is no longer kept; the earliest offset is {earliest}")]
    Trimmed { earliest: Offset },

    #[error("a stream of this name exists with a different {0}; use another name, or delete it first")]
    ExistsDifferently(&'static str),
    #[error("{}", .0.advice())]
    WrongKind(Kind),
    #[error("a deleted stream keeps this name while it has forks; use another name, or delete the forks")]
    NameHeldByForks,
    #[error("the stream holds {stream}, but the request is {sent}; send Content-Type: {stream}")]
    ContentTypeMismatch { stream: Box<str>, sent: Box<str> },
    #[error("the stream is closed, and takes no more data")]
    Closed { tail: Offset },
    #[error("somebody else has appended, and the tail is now {tail}; read on, and decide again")]
    TailMoved { tail: Offset },
    #[error("Stream-Seq must sort after the last one, {last:?}, byte by byte; pad numbers with zeros")]
    StreamSeqRegression { last: String },

    #[error("this producer has moved on to epoch {current}; stop, or claim a higher epoch")]
    StaleEpoch { current: u64 },
    #[error("Producer-Seq is {received}, but {expected} must come first")]
    SequenceGap { expected: u64, received: u64 },
    #[error("a new Producer-Epoch must start at Producer-Seq 0, not {received}")]
    EpochMustStartAtZero { received: u64 },
    #[error("the stream has {limit} producers, all active within a week; reuse a Producer-Id with a higher epoch")]
    TooManyProducers { limit: usize },

    #[error("the stream named in Stream-Forked-From does not exist")]
    SourceNotFound,
    #[error("the stream named in Stream-Forked-From was deleted; fork one of its forks instead")]
    SourceSoftDeleted,
    #[error("the name in Stream-Forked-From is a Braid document, and only streams can be forked")]
    SourceIsDocument,
    #[error("Stream-Fork-Sub-Offset reaches past the end of the append at Stream-Fork-Offset")]
    SubOffsetTooLarge,
    #[error("{0}; copy the data to a new stream instead")]
    TooManyForks(&'static str),
    #[error(
        "the source's history is trimmed, and its compacted form holds only from {earliest} on; fork there or later"
    )]
    ForkWithinCompactedForm { earliest: Offset },

    #[error("a snapshot with another body or type is stored at that offset; snapshots cannot be replaced")]
    SnapshotExists,
    #[error("the stream keeps its four newest snapshots, and all of them are later than this one")]
    SnapshotTooOld,
    #[error("no snapshot is kept at that offset; offset=snapshot leads to the newest")]
    SnapshotNotFound,
    #[error("Stream-Compact-By needs a stream of application/json")]
    CompactionNeedsJson,
    #[error("some messages are left only in the compacted form, so its keys cannot change; copy it to a new stream")]
    KeysFixed,
    #[error("a trim needs a compacted form by the new keys; set Stream-Compact-By first, and trim in a second request")]
    TrimWithNewKeys,
    #[error("storing this took too long, or the clock jumped meanwhile; nothing was changed, so try again")]
    LeaseExpired,
}

impl Refusal {
    /// Restates a refusal that concerns a fork's source rather than the stream being created.
    pub fn about_source(self) -> Self {
        match self {
            Self::NotFound => Self::SourceNotFound,
            Self::SoftDeleted => Self::SourceSoftDeleted,
            Self::WrongKind(_) => Self::SourceIsDocument,
            other => other,
        }
    }

    /// Whether an append that is still on its way could cure this.
    pub fn is_gap(&self) -> bool {
        matches!(self, Self::SequenceGap { .. } | Self::EpochMustStartAtZero { .. })
    }
}
