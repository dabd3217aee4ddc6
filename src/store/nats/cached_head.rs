//! What a node keeps about each cached stream.

use std::sync::Arc;

use super::record::Head;
use super::reply::Seq;
use crate::protocol::Position;
use crate::store::cache::{BackendData, Stream};

pub struct CachedHead {
    pub head: Arc<Head>,
    pub has_feed: bool,
    /// The record at which the last read from the cluster ended, and its start. The next read tends to go on there.
    pub read_to: Option<(Seq, Position)>,
}

impl BackendData for CachedHead {
    fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.head.heap_bytes()
    }
}

/// What has been found under a name.
#[derive(Clone)]
pub struct Found {
    pub head: Arc<Head>,
    /// None unless the name is taken.
    pub stream: Option<Arc<Stream>>,
}

/// Every stream in a node's cache has one, so this is `None` only for one that has never been there.
pub fn with_cached_head<T>(stream: &Stream, use_head: impl FnOnce(&mut CachedHead) -> T) -> Option<T> {
    stream.lock().backend_data().map(use_head)
}
