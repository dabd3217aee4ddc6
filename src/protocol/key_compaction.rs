//! Compaction by key: what a stream remembers of it, and when its compacted form is built again.

use serde::{Deserialize, Serialize};

use super::{KeyPointers, Moment, Name, Position, Retention, Timestamp};

/// A rebuild takes several commits, which less new data than this does not pay for.
const LEAST_NEW_BYTES: u64 = 4 << 10;
/// With this much new data, the next rebuild may follow the last after the short pause.
const MANY_NEW_BYTES: u64 = 256 << 10;
const SHORT_PAUSE_SECONDS: u64 = 2;
const LONG_PAUSE_SECONDS: u64 = 10;
/// Rebuilds for the sake of retention copy no more than this on average.
const RETENTION_BYTES_PER_SECOND: u64 = 1 << 20;
/// A rebuild in a cluster is expected to be at least this fast.
const LEAST_BYTES_PER_SECOND: u64 = 512 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyCompaction {
    pub keys: KeyPointers,
    /// The stream's earliest position when compaction was turned on. What had been trimmed by then is lost.
    pub start: Position,
    pub form: Option<CompactedForm>,
    /// When the form was last built, or else when compaction was turned on.
    pub changed_at: Timestamp,
    /// In a cluster, no node starts a rebuild before this time, since one is under way.
    pub rebuilding_until: Timestamp,
}

/// Of the messages up to `end`: the latest for each key, and all that have no key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CompactedForm {
    /// The attachment that holds them.
    pub name: Name,
    pub end: Position,
    /// The size of the attachment.
    pub bytes: u64,
}

impl KeyCompaction {
    pub fn new(keys: KeyPointers, start: Position, now: Timestamp) -> Self {
        Self { keys, start, form: None, changed_at: now, rebuilding_until: Timestamp(0) }
    }

    /// The history may be trimmed up to here without the loss of any key's latest message.
    pub fn end(&self) -> Position {
        self.form.as_ref().map_or(self.start, |form| form.end)
    }

    pub fn form_bytes(&self) -> u64 {
        self.form.as_ref().map_or(0, |form| form.bytes)
    }

    /// A rebuild copies the old form, so it waits for new data of half that size. All rebuilds together then read at most
    /// three times what was appended. Only retention by age calls for one sooner, since it cannot drop a superseded
    /// message until the form is without it.
    pub fn due(&self, tail: Position, retention: Retention, moment: Moment) -> Option<Timestamp> {
        let new_bytes = tail - self.end();
        let usual = if new_bytes >= MANY_NEW_BYTES { SHORT_PAUSE_SECONDS } else { LONG_PAUSE_SECONDS };
        let pause = match retention.seconds {
            _ if new_bytes >= LEAST_NEW_BYTES.max(self.form_bytes() / 2) => usual,
            Some(seconds) if new_bytes > 0 => seconds.max(usual).max(self.form_bytes() / RETENTION_BYTES_PER_SECOND),
            _ => return None,
        };
        Some(moment.corrected(self.changed_at).plus_seconds(pause).max(self.rebuilding_until))
    }

    /// Leaves the rebuild up to `tail` to one node, for as long as that can be expected to take.
    pub(super) fn begin_rebuild(&mut self, tail: Position, now: Timestamp) {
        let bytes = self.form_bytes() + tail - self.end();
        self.rebuilding_until = now.plus_seconds(LONG_PAUSE_SECONDS + bytes / LEAST_BYTES_PER_SECOND);
    }
}
