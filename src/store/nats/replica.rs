//! What a node keeps about each cached stream.

use std::sync::Arc;

use super::record::Head;
use super::reply::Seq;
use crate::protocol::Position;
use crate::store::cache::{BackendData, Stream};

pub struct Replica {
    pub head: Arc<Head>,
    pub has_feed: bool,
    /// The record at which the last read from the cluster ended, and its start. The next read tends to go on there.
    pub read_to: Option<(Seq, Position)>,
}

impl BackendData for Replica {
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

/// Every stream in a node's cache has a replica, so this is `None` only for one that has never been there.
pub fn with_replica<T>(stream: &Stream, use_replica: impl FnOnce(&mut Replica) -> T) -> Option<T> {
    stream.lock().backend_data().map(use_replica)
}
