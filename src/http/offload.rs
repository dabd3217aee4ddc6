//! Moving work that grows with a request off the network threads.

use crate::store::{Error, Store};

/// Work on this much data takes well under a millisecond, which is not worth a move to another thread and back.
const INLINE_BYTES: usize = 256 << 10;

/// Runs `work` on `len` bytes. It runs at once if they are few, and otherwise on one of the store's worker threads.
pub async fn offload<T: Send + 'static>(
    store: &Store,
    len: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    // The box keeps the future small for the many callers that never need it.
    if len <= INLINE_BYTES { Ok(work()) } else { Box::pin(store.cores.run(work)).await }
}
