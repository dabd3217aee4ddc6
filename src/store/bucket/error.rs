//! What can go wrong with a bucket. Objects are named relative to its prefix.

use crate::store::disk::DiskError;
use crate::store::error::Error;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BucketError {
    #[error("the bucket's object {0} is missing; `durable-streams check --object-store` gives the extent")]
    Missing(String),
    #[error("the bucket's object {key} is damaged: {cause}; `durable-streams check --object-store` gives the extent")]
    Damaged { key: String, cause: String },
    #[error("{action} failed: {cause}")]
    Unavailable { action: String, cause: String },
    /// The bucket and the directory do not fit together, or the bucket lacks what the server needs of it.
    #[error("{0}")]
    Unusable(String),
    #[error("a newer server has taken the bucket over")]
    Fenced,
    #[error(transparent)]
    Disk(#[from] DiskError),
}

impl BucketError {
    pub(super) fn damaged(key: &str, cause: impl Into<String>) -> Self {
        Self::Damaged { key: key.into(), cause: cause.into() }
    }
}

impl From<BucketError> for Error {
    fn from(error: BucketError) -> Self {
        let cause = error.to_string().into();
        match error {
            BucketError::Missing(_) | BucketError::Damaged { .. } => Self::Damaged(cause),
            BucketError::Unavailable { .. } => Self::ObjectStore(cause),
            BucketError::Unusable(_) => Self::Failed(cause),
            BucketError::Fenced => Self::Fenced(cause),
            BucketError::Disk(error) => error.into(),
        }
    }
}
