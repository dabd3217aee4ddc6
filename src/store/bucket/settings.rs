//! How a server uses its bucket.

use std::sync::Arc;
use std::time::Duration;

use super::objects::Objects;

/// What an acknowledgement waits for. Readers see a change at the same moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ack {
    Disk,
    Bucket,
}

#[derive(Clone)]
pub struct Settings {
    pub objects: Arc<dyn Objects>,
    /// The bucket's URL, for messages.
    pub name: String,
    pub ack: Ack,
    /// The least time between two uploads of the log, unless writers are waiting or a whole object is.
    pub upload_interval: Duration,
    /// Writes stop once this much of the log follows the bucket's last checkpoint.
    pub max_backlog: u64,
    /// The space for segments on the disk, if it is limited.
    pub disk_budget: Option<u64>,
    /// How often the last traces of deleted data are removed from the bucket.
    pub purge_interval: Duration,
}

impl Settings {
    /// The defaults of the flags.
    pub fn new(objects: Arc<dyn Objects>, name: String) -> Self {
        Self {
            objects,
            name,
            ack: Ack::Disk,
            upload_interval: Duration::from_secs(1),
            max_backlog: 256 << 20,
            disk_budget: None,
            purge_interval: Duration::from_secs(24 * 3600),
        }
    }
}
