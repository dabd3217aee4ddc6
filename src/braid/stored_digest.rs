//! Checking the digest of a whole stream or upload, of which a request brings only the end.

use bytes::Bytes;

use crate::digest::Digest;
use crate::http::request::digests::has_digest;
use crate::http::{Problem, offload};
use crate::protocol::json;
use crate::store::{Reader, Store};
use crate::yielding::yield_now;

/// Whether the stream, as a read gives it, would have this digest once `added` has been appended.
pub async fn has_digest_after(
    store: &Store,
    mut reader: Reader,
    mut digest: Digest,
    added: &Bytes,
) -> Result<bool, Problem> {
    let (view, content_type, mut added) = (reader.view().live()?, reader.config().content_type.clone(), added.clone());
    if content_type.is_json() {
        let frame =
            move || json::split(&added, &content_type).map(|(messages, _)| Bytes::from(json::to_array(&messages)));
        added = offload(store, usize::MAX, frame).await??;
        digest.add(&added.split_to(1));
    }
    let mut position = view.earliest;
    while position < view.tail {
        let piece = reader.read_some(position..view.tail).await?;
        digest.add(&piece);
        position += piece.len() as u64;
        yield_now().await;
    }
    has_digest(store, &digest, &added).await
}
