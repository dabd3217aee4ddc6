//! Checking a request's body against its `Content-Digest` and `Repr-Digest` (RFC 9530).

use axum::http::{HeaderMap, HeaderName, header};
use bytes::Bytes;

use crate::digest::Digest;
use crate::http::headers::{self, CONTENT_DIGEST, REPR_DIGEST};
use crate::http::offload::offload;
use crate::http::response::Problem;
use crate::protocol::{Kind, Name};
use crate::store::{Error, Store};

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
    let is_upload = |named: &str| named.to_ascii_lowercase().contains("bytestream");
    ["content-range", "patches", "current-version"].into_iter().any(|name| sent.contains_key(name))
        || headers::list(sent, &HeaderName::from_static("version-type")).any(is_upload)
        || headers::list(sent, &header::CONTENT_TYPE).any(is_patch)
}

/// Both digests are meant to cover a body as it was compressed. Senders differ on `Repr-Digest`, so that may cover either.
/// Returns whether there is a `Repr-Digest` of something else, which the handler must check.
pub(super) async fn check(store: &Store, sent: &HeaderMap, [as_sent, decoded]: [&Bytes; 2]) -> Result<bool, Problem> {
    if let Some(digest) = digest(sent, &CONTENT_DIGEST)?
        && !has_digest(store, &digest, as_sent).await?
    {
        return Err(Problem::wrong_digest(&CONTENT_DIGEST, "the body"));
    }
    if let Some(digest) = digest(sent, &REPR_DIGEST)?
        && !has_digest(store, &digest, as_sent).await?
        && (as_sent == decoded || !has_digest(store, &digest, decoded).await?)
    {
        return if is_partial(sent) { Ok(true) } else { Err(Problem::wrong_digest(&REPR_DIGEST, "the body")) };
    }
    Ok(false)
}

/// For a `Repr-Digest` that is not the body's. Only a document takes the body for a patch, whose result it may be of.
pub async fn refuse_unless_document(store: &Store, name: &Name) -> Result<(), Problem> {
    match store.open(name).await {
        Ok(reader) if reader.kind() == Kind::Document => Ok(()),
        Ok(_) | Err(Error::Refused(_)) => Err(Problem::wrong_digest(&REPR_DIGEST, "the body")),
        Err(error) => Err(error.into()),
    }
}
