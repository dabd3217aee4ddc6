//! The errors that are particular to a cluster.

use crate::store::error::Error;

pub const NO_QUORUM: Error = Error::Unreachable(
    "the JetStream cluster does not answer, as when it has no quorum; nothing was changed, so try again",
);

pub const UPGRADE_BLOCKED: Error =
    Error::Unreachable("a node of an earlier release is running; stop it, so that this one can upgrade the cluster");

pub const UNCONFIRMED: Error = Error::Unconfirmed {
    cause: "the JetStream cluster has not confirmed a write, and may still do so; retry with producer headers",
    is_transient: true,
};

pub const UNREADABLE: Error = Error::Internal("a message in JetStream cannot be decoded");

pub fn full(cause: &str) -> Error {
    Error::Full(format!("JetStream is at a limit of its storage: {cause}").into())
}
