//! How a store's operation can fail. The variants say what the caller can do, and the backend supplies the cause.

use crate::protocol::Refusal;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The protocol does not allow the request.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// There is no space for the change. Deleting and trimming still work.
    #[error("{0}")]
    Full(Box<str>),
    /// Stored data fails its checksum, or is missing.
    #[error("{0}")]
    Damaged(Box<str>),
    /// The storage reported some other error.
    #[error("{0}")]
    Failed(Box<str>),
    #[error("the store is not keeping up; nothing was changed, so try again")]
    Overloaded,
    /// Other work on the storage is in the way for now.
    #[error("{0}")]
    Busy(&'static str),
    /// The storage does not answer, and nothing was changed.
    #[error("{0}")]
    Unreachable(&'static str),
    /// The bucket does not answer, or is too far behind, and nothing was changed.
    #[error("{0}")]
    ObjectStore(Box<str>),
    /// A newer server has taken the bucket over, so this one takes no more writes.
    #[error("{0}")]
    Fenced(Box<str>),
    /// A write has no outcome yet, and may still be committed. `is_transient` says whether that is to be expected
    /// now and then, or is a sign of failing hardware.
    #[error("{cause}")]
    Unconfirmed { cause: &'static str, is_transient: bool },
    #[error("the server is stopping; nothing was changed, so try again")]
    Stopping,
    #[error("{0}")]
    Internal(&'static str),
}

pub const BEING_IMPORTED: Error =
    Error::Busy("the stream's import has not finished; wait for that, run it again, or delete the stream");
pub const FORM_REPLACED: Error = Error::Busy("the stream's compacted form has just been replaced; try again");

impl Error {
    /// Whether a read of a compacted stream may succeed from its present form. When that replaces an earlier form, the
    /// earlier one is deleted, and the history between the two may be trimmed.
    pub fn may_be_from_a_new_form(&self) -> bool {
        *self == FORM_REPLACED || matches!(self, Self::Refused(Refusal::Trimmed { .. }))
    }
}
