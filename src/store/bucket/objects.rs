//! The one way to a bucket, so that tests can lose, repeat and delay requests.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;

pub type Reply<T> = BoxFuture<'static, Result<T, Failure>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Put {
    Always,
    IfAbsent,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The object does not exist, or the bucket itself does not.
    NotFound,
    /// A conditional write has found the object, or has met another write of it that may yet fail.
    Exists,
    /// Trying again will not help until somebody changes the credentials or the bucket.
    Refused(String),
    TimedOut(Duration),
    Other(String),
}

/// The objects under one prefix. Each call is one attempt, with no retries. A request that fails, or whose reply is
/// dropped, may take effect all the same, even much later.
pub trait Objects: Send + Sync {
    /// Stores the parts as one object, whole or not at all.
    fn put(&self, key: &str, parts: Vec<Bytes>, mode: Put) -> Reply<()>;
    /// Gives as much of the range as the object has.
    fn get(&self, key: &str, range: Option<Range<u64>>) -> Reply<Bytes>;
    /// The key and size of each object in a folder, in no particular order.
    fn list(&self, folder: &str) -> Reply<Vec<(String, u64)>>;
    /// Keys that do not exist are no failure.
    fn delete(&self, keys: Vec<String>) -> Reply<()>;
}
