//! Braid-HTTP. A number in a comment is the section of the draft whose exchange is made there.

mod conditions;
mod convergence;
mod documents;
mod json;
mod merging;
mod pruning;
mod restarting;
mod streams;
mod uploads;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::{Call, Server};

fn quoted(version: &str) -> String {
    serde_json::to_string(version).unwrap()
}

fn list(versions: &[impl AsRef<str>]) -> String {
    versions.iter().map(|version| quoted(version.as_ref())).collect::<Vec<_>>().join(", ")
}

/// A value for `Repr-Digest` or `Content-Digest`.
fn digest(bytes: impl AsRef<[u8]>) -> String {
    format!("sha-256=:{}:", STANDARD.encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes.as_ref())))
}

impl Call {
    pub fn merging(self, merge_type: &str, peer: &str) -> Self {
        self.header("merge-type", merge_type).header("peer", peer)
    }

    pub fn version(self, version: &str) -> Self {
        self.header("version", quoted(version))
    }

    pub fn parent(self, parent: &str) -> Self {
        self.header("parents", quoted(parent))
    }

    pub fn patches(self, patches: &[(impl AsRef<str>, impl AsRef<str>)]) -> Self {
        let spell = |range: &str, content: &str| {
            format!("Content-Length: {}\r\nContent-Range: {range}\r\n\r\n{content}\r\n\r\n", content.len())
        };
        let body: String = patches.iter().map(|(range, content)| spell(range.as_ref(), content.as_ref())).collect();
        self.header("patches", patches.len().to_string()).body(body)
    }
}

impl Server {
    pub fn patch(&self, name: &str, range: &str, content: &str) -> Call {
        self.call("PUT", name).header("content-range", range).body(content.to_owned())
    }

    /// Its first version is `1`.
    pub async fn create_document(&self, name: &str, content_type: &str, content: &str) {
        self.put(name, content_type).version("1").body(content.to_owned()).await.is(200);
    }
}
