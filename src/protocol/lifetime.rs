//! How long a stream and its data are kept.

use serde::{Deserialize, Serialize};

use super::{Expiry, Retention, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lifetime {
    pub expiry: Option<Expiry>,
    /// A fixed TTL counts from this time.
    pub expiry_set_at: Timestamp,
    pub retention: Retention,
}

impl Lifetime {
    pub fn slides(self) -> bool {
        self.expiry.is_some_and(Expiry::slides)
    }

    pub fn has_retention(self) -> bool {
        self.retention != Retention::default()
    }
}
