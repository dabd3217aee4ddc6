//! Remembering where the subscribers of a deleted document were.
//!
//! Clients reconnect by themselves, with the last version that they got. A new document under the same name may have a
//! version of that name too, and its patches would then be applied to the old content. So a subscriber that sees a deletion
//! leaves a mark, which is an empty hidden stream, and whoever resumes from that version is made to start again. A
//! second mark is for its peer, whose writes that are still on their way can never apply.

use std::sync::Arc;

use aws_lc_rs::digest;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::documents::Version;
use crate::protocol::{CreateRequest, Expiry, Name, Refusal, TtlMode};
use crate::store::{Error, Store};

const LIFETIME: Expiry = Expiry::Ttl { seconds: 24 * 3600, mode: TtlMode::Fixed };

fn mark_of(document: &Name, versions: &[Version]) -> Name {
    let mut versions = versions.to_vec();
    versions.sort();
    let hash = digest::digest(&digest::SHA256, serde_json::json!([document, versions]).to_string().as_bytes());
    Name::stored(&format!("__ds/deleted-documents/{}", URL_SAFE_NO_PAD.encode(hash)))
}

pub async fn mark(store: &Arc<Store>, document: &Name, versions: &[Version]) -> Result<(), Error> {
    let request = CreateRequest { expiry: Some(LIFETIME), ..CreateRequest::default() };
    if versions.is_empty() { Ok(()) } else { store.create(&mark_of(document, versions), request).await.map(drop) }
}

/// What stands for all the versions that a peer wrote. No real version is empty.
pub fn versions_of(peer: &str) -> [Version; 2] {
    ["".into(), peer.into()]
}

pub async fn is_marked(store: &Store, document: &Name, versions: &[Version]) -> Result<bool, Error> {
    match store.open(&mark_of(document, versions)).await {
        Err(Error::Refused(Refusal::NotFound)) => Ok(false),
        opened => opened.map(|_| true),
    }
}
