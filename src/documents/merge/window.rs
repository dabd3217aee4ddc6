//! Reading the records that a merge needs from the log.

use std::ops::Range;

use crate::documents::error::{Error, UNREADABLE};
use crate::documents::log::{Edits, Link, Log};
use crate::protocol::Position;

/// The most memory that a merger may take. Text needs about 300 bytes for a keystroke.
pub const MAX_MERGER_BYTES: usize = 128 << 20;

/// Records that follow each other. The newest comes first.
pub struct Window {
    pub start: Position,
    pub steps: Vec<Step>,
}

pub struct Step {
    pub link: Link,
    pub end: Position,
    pub parents: Vec<Link>,
    pub base: Position,
    pub edits: Edits,
}

impl Window {
    /// Reads the log backwards from `end` to `base`, and further back if a record on the way needs that. So the window
    /// starts at a cut. It stops sooner if the rest lies within `known`, which starts at a cut too.
    pub async fn gather(
        log: &mut Log,
        mut base: Position,
        end: Position,
        known: Option<Range<Position>>,
    ) -> Result<Self, Error> {
        let (mut window, mut bytes) = (Self { start: end, steps: Vec::new() }, 0);
        let is_known = |start, base| known.as_ref().is_some_and(|known| known.end == start && known.start <= base);
        while window.start > base && !is_known(window.start, base) {
            let entry = log.entry_before(window.start).await?.ok_or(UNREADABLE)?;
            let edits = log.body(&entry).await?.change.into_sent().ok_or(UNREADABLE)?;
            bytes += size_of::<Step>() + size_of_val(&*entry.parents) + edits.heap_bytes();
            if bytes > MAX_MERGER_BYTES {
                return Err(Error::TooFarBehind);
            }
            (base, window.start) = (base.min(entry.base), entry.layout.start);
            window.steps.push(Step {
                link: entry.link(),
                end: entry.end(),
                base: entry.base,
                parents: entry.parents,
                edits,
            });
        }
        Ok(window)
    }
}
