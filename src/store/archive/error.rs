//! How an export or an import can fail.

use std::io;

use crate::protocol::Name;
use crate::store::error::Error;

#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The input is not an archive that this release can read, or is damaged.
    #[error("{0}")]
    Malformed(String),
    #[error("stream {name}: {cause}")]
    Stream { name: Name, cause: Error },
    #[error("stream {0} was trimmed or deleted during the export; try again, or stop its writers first")]
    Changed(Name),
    #[error(transparent)]
    Store(#[from] Error),
}

impl ArchiveError {
    pub(super) fn of_stream(name: &Name) -> impl Fn(Error) -> Self {
        |cause| Self::Stream { name: name.clone(), cause }
    }
}
