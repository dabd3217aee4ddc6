//! How a store's operation can fail.

use bytesize::ByteSize;

use super::disk::DiskError;
use crate::protocol::Refusal;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("the streams fill the {0} of --max-memory; delete or trim some, raise the limit, or use --data-dir")]
    MemoryFull(ByteSize),
    #[error("the disk is not keeping up with writes; nothing was changed, so try again")]
    Overloaded,
    #[error("the disk has not confirmed a write in time, and may still do so; retry with producer headers")]
    Unconfirmed,
    #[error("the server is stopping; nothing was changed, so try again")]
    Stopping,
    #[error("{0}")]
    Internal(&'static str),
}
