//! What can go wrong with a data directory. Files are named relative to it.

use std::io::{self, ErrorKind};

use crate::store::error::Error;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DiskError {
    #[error("the disk has no space for {file}; delete or trim streams, or enlarge the disk")]
    Full { file: String },
    #[error("syncing {file} failed: {cause}; see to the disk, then restart the server")]
    Sync { file: String, cause: String },
    #[error("{file} is damaged: {cause}; run `durable-streams check` for the extent, and restore a backup")]
    Damaged { file: String, cause: String },
    #[error("cannot use {file}: {cause}")]
    Io { file: String, cause: String },
    #[error("another process is using it; stop that one, or choose another directory")]
    Locked,
    #[error("a backup of it is running; try again when that has finished")]
    BackupRunning,
    #[error("{0}")]
    Unusable(String),
    /// A newer server has taken the directory's bucket over.
    #[error("{0}")]
    Fenced(String),
    #[error("work on the disk was interrupted")]
    Interrupted,
}

impl DiskError {
    pub(super) fn io(file: &str, error: &io::Error) -> Self {
        let file = if file.is_empty() { "the data directory" } else { file };
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::Full { file: file.into() },
            ErrorKind::UnexpectedEof => Self::damaged(file, "it is too short"),
            ErrorKind::NotFound => Self::damaged(file, "it is missing"),
            _ => Self::Io { file: file.into(), cause: error.to_string() },
        }
    }

    pub(super) fn damaged(file: &str, cause: impl Into<String>) -> Self {
        Self::Damaged { file: file.into(), cause: cause.into() }
    }
}

impl From<DiskError> for Error {
    fn from(error: DiskError) -> Self {
        let cause = error.to_string().into();
        match error {
            DiskError::Full { .. } => Self::Full(cause),
            DiskError::Damaged { .. } => Self::Damaged(cause),
            DiskError::Fenced(_) => Self::Fenced(cause),
            DiskError::BackupRunning => Self::Busy("a backup is running"),
            DiskError::Interrupted => Self::Busy("work on the disk was interrupted"),
            DiskError::Sync { .. } | DiskError::Io { .. } | DiskError::Locked | DiskError::Unusable(_) => {
                Self::Failed(cause)
            }
        }
    }
}
