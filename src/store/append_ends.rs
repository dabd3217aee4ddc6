//! Remembering where the large appends end that readers have been in lately.
//!
//! An append's time is stored at its end. Without this, every page of records from within an append of many megabytes
//! would scan the rest of that append to find it.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::cache::Stream;
use crate::protocol::{AppendEnd, Name, Position, StreamId};

/// A scan of fewer bytes than this is cheap enough to repeat.
const LEAST_BYTES: u64 = 512 << 10;
const MAX_ENTRIES: usize = 64;

/// Each entry has a stream, a position in it, and the end of the append that holds the byte there.
#[derive(Default)]
pub struct KnownAppendEnds(Mutex<VecDeque<(Name, StreamId, Position, AppendEnd)>>);

impl KnownAppendEnds {
    pub fn find(&self, stream: &Stream, position: Position) -> Option<AppendEnd> {
        self.0.lock().iter().find_map(|(name, id, start, end)| {
            (*id == stream.config.id && (*start..end.position).contains(&position) && *name == stream.name)
                .then_some(*end)
        })
    }

    pub fn note(&self, stream: &Stream, position: Position, end: AppendEnd) {
        if end.position - position >= LEAST_BYTES {
            let mut entries = self.0.lock();
            entries.truncate(MAX_ENTRIES - 1);
            entries.push_front((stream.name.clone(), stream.config.id, position, end));
        }
    }
}
