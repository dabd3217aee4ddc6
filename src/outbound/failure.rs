//! Why a request to another server got no response.

use std::error::Error;

use super::guard::Forbidden;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Forbidden(#[from] Forbidden),
    #[error("{0}")]
    Unreachable(String),
}

impl Failure {
    pub(super) fn unreachable(error: impl Error + 'static) -> Self {
        Self::Unreachable(with_causes(&error))
    }
}

pub(super) fn with_causes(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// Describes an error with its causes, and without the URL, which may hold a secret.
pub fn describe(error: reqwest::Error) -> String {
    with_causes(&error.without_url())
}
