//! Where in JetStream the messages of a stream are.

use aws_lc_rs::digest;

use super::shard::Shard;
use crate::protocol::Name;

/// The class of all streams that are not the server's own.
pub const USERS: &str = "user";

pub struct Address<'a> {
    pub name: &'a Name,
    pub shard: &'a Shard,
    /// The stream's class and the hash of its name. The name itself is a user's text, and never part of a subject.
    pub key: String,
}

impl Address<'_> {
    pub fn subject(&self, last_token: &str) -> String {
        format!("{}.{}.{last_token}", self.shard.subjects, self.key)
    }

    pub fn records(&self) -> String {
        self.subject("r")
    }

    pub fn packs(&self) -> String {
        self.subject("p")
    }

    /// Its message holds no data. It only keeps some space from being used while the stream is being packed.
    pub fn reserve(&self) -> String {
        self.subject("reserve")
    }

    pub fn blob(&self, id: u64) -> String {
        self.subject(&format!("b{id:x}"))
    }
}

pub fn hash(name: &Name) -> u128 {
    let digest = digest::digest(&digest::SHA256, name.as_str().as_bytes());
    u128::from_be_bytes(digest.as_ref().first_chunk().copied().unwrap_or_default())
}

/// Lets a node hear of one feature's streams without hearing of all. Only the server makes reserved names.
pub fn class(name: &str) -> &str {
    name.strip_prefix("__ds/").and_then(|feature| feature.split('/').next()).unwrap_or(USERS)
}
