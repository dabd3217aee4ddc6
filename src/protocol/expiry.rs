//! When a whole stream ends by itself.

use serde::{Deserialize, Serialize};

use super::Timestamp;

/// The two revisions of the protocol count `Stream-TTL` differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TtlMode {
    /// From the last read or write.
    Sliding,
    /// From when it was set.
    Fixed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    Ttl { seconds: u64, mode: TtlMode },
    At(Timestamp),
}

impl Expiry {
    pub fn deadline(self, set_at: Timestamp, active_at: Timestamp) -> Timestamp {
        match self {
            Self::Ttl { seconds, mode: TtlMode::Sliding } => active_at.plus_seconds(seconds),
            Self::Ttl { seconds, mode: TtlMode::Fixed } => set_at.plus_seconds(seconds),
            Self::At(deadline) => deadline,
        }
    }

    pub fn slides(self) -> bool {
        matches!(self, Self::Ttl { mode: TtlMode::Sliding, .. })
    }

    /// Whether the same headers would ask for both. The mode is the server's choice, not the request's.
    pub fn asked_alike(self, other: Self) -> bool {
        match (self, other) {
            (Self::Ttl { seconds: ours, .. }, Self::Ttl { seconds: theirs, .. }) => ours == theirs,
            _ => self == other,
        }
    }
}
