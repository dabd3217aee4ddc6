//! Checking a request's body against its `Content-Digest` and `Repr-Digest` (RFC 9530).

use axum::http::{HeaderMap, HeaderName, header};
use bytes::Bytes;

use crate::digest::Digest;
use crate::http::headers::{self, CONTENT_DIGEST, REPR_DIGEST};
use crate::http::offload::offload;
use crate::http::response::Problem;
use crate::store::Store;

pub fn digest(sent: &HeaderMap, name: &HeaderName) -> Result<Option<Digest>, Problem> {
    Digest::parse(headers::list(sent, name)).map_err(|complaint| Problem::header(name, complaint))
}

pub async fn has_digest(store: &Store, digest: &Digest, bytes: &Bytes) -> Result<bool, Problem> {
    let (digest, bytes) = (digest.clone(), bytes.clone());
    Ok(offload(store, bytes.len(), move || digest.matches(&bytes)).await?)
}

/// Whether a request's `Repr-Digest` may be that of the whole resource, of which the body is only a part or a change. Its
/// handler must then check that.
pub fn is_partial(sent: &HeaderMap) -> bool {
    let is_patch = |named: &str| named.to_ascii_lowercase().contains("-patch+json");
    ["content-range", "patches", "current-version", "version-type"].into_iter().any(|name| sent.contains_key(name))
        || headers::list(sent, &header::CONTENT_TYPE).any(is_patch)
}

/// Both digests are meant to cover a body as it was compressed. Senders differ on `Repr-Digest`, so that may cover either.
pub(super) async fn check(store: &Store, sent: &HeaderMap, [as_sent, decoded]: [&Bytes; 2]) -> Result<(), Problem> {
    if let Some(digest) = digest(sent, &CONTENT_DIGEST)?
        && !has_digest(store, &digest, as_sent).await?
    {
        return Err(Problem::wrong_digest(&CONTENT_DIGEST, "the body"));
    }
    if let Some(digest) = digest(sent, &REPR_DIGEST)?.filter(|_| !is_partial(sent))
        && !has_digest(store, &digest, as_sent).await?
        && (as_sent == decoded || !has_digest(store, &digest, decoded).await?)
    {
        return Err(Problem::wrong_digest(&REPR_DIGEST, "the body"));
    }
    Ok(())
}
