//! The origins whose web pages the operator admits.

use axum::http::{HeaderValue, Uri};

#[derive(Clone)]
pub enum Origins {
    Any,
    /// Pages that this machine serves, on any port.
    Local,
    Listed(Vec<String>),
}

impl Origins {
    pub(super) fn allow(&self, origin: &HeaderValue) -> bool {
        match self {
            Self::Any => true,
            Self::Local => is_local(origin),
            Self::Listed(listed) => listed.iter().any(|allowed| allowed == origin),
        }
    }
}

fn is_local(origin: &HeaderValue) -> bool {
    let Ok(origin) = Uri::try_from(origin.as_bytes()) else { return false };
    let is_local = |host: &str| matches!(host, "localhost" | "127.0.0.1" | "[::1]") || host.ends_with(".localhost");
    origin.scheme().is_some() && origin.host().is_some_and(is_local)
}
