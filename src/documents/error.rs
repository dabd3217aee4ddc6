//! Why an update, or a question about the past, is refused.

use bytesize::ByteSize;

use super::version::Version;
use crate::protocol::Refusal;
use crate::store;

pub const UNREADABLE: Error = Error::Store(store::Error::Internal("a document's log cannot be decoded"));

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("{0}")]
    Malformed(String),
    #[error("{0}")]
    OutOfRange(String),
    /// The update is well formed, but cannot apply to this resource.
    #[error("{0}")]
    Unfit(String),
    #[error("{0}")]
    TestFailed(String),
    #[error("the document would be larger than the {0} of --max-document")]
    TooLarge(ByteSize),
    /// This holds the current version.
    #[error("Parents is not the current version; read that, and write on top of it")]
    Stale(Vec<Version>),
    #[error("the document has no version {0:?}")]
    UnknownVersions(Vec<Version>),
    #[error("the document has no version {0:?}, which it may have pruned; read the current one, and go on from that")]
    UnknownOrPruned(Vec<Version>),
    #[error("the history after that version is no longer kept; read the current one, and go on from that")]
    Pruned,
    #[error("the document is not as If-Match or If-None-Match demands; read it again")]
    PreconditionFailed,
    #[error("Repr-Digest is not the digest of the document after this update, so nothing was stored")]
    WrongDigest,
    #[error("the document's merge type is {0}, and was fixed when it was created")]
    OtherMergeType(&'static str),
    #[error(
        "the changes since that version are too many or too large to merge with; read the current one, and edit that"
    )]
    TooFarBehind,
    #[error("too many clients are writing to the document; try again")]
    Busy,
}

impl Error {
    /// The versions that may yet arrive, if their lack is the cause.
    pub fn unknown_versions(&self) -> Option<&[Version]> {
        if let Self::UnknownVersions(unknown) | Self::UnknownOrPruned(unknown) = self { Some(unknown) } else { None }
    }

    /// Says which part of an update was at fault.
    pub(super) fn within(mut self, part: &str) -> Self {
        if let Self::Malformed(cause) | Self::OutOfRange(cause) | Self::Unfit(cause) | Self::TestFailed(cause) =
            &mut self
        {
            *cause = format!("{part}: {cause}");
        }
        self
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Store(refusal.into())
    }
}
