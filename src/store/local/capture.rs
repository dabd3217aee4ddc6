//! Copying one stream for a checkpoint, as of the moment at which that checkpoint began.
//!
//! A checkpoint must not stop all writers while it copies thousands of streams. So checkpoints are numbered, and each
//! changed stream notes the number of the one that will save it. A checkpoint begins by taking the list of those
//! streams, and then copies them one by one. A writer that gets to one of them first makes the copy itself, before its
//! own change, which belongs to the next checkpoint.

use crate::protocol::{Life, Moment, Position, Tables};
use crate::store::cache::{BackendData, Inner, Stream};
use crate::store::disk::StreamUpdate;

/// What a checkpoint saves of one stream.
pub struct Capture {
    pub update: StreamUpdate,
    pub tail: Position,
}

/// Where a stream stands with checkpoints. It has none of this until it first changes in the cache.
struct SaveState {
    /// The number of the checkpoint that has the stream on its list and has yet to copy it.
    dirty_for: Option<u64>,
    /// The copy that a writer has made for the checkpoint under way.
    early_capture: Option<Box<Capture>>,
    /// The stream's tables as the index has them, unless a failed checkpoint has left that in doubt.
    indexed_tables: Option<Tables>,
}

impl BackendData for SaveState {
    /// The tables share nearly all of their memory with the stream's state.
    fn heap_bytes(&self) -> usize {
        size_of::<Self>()
    }
}

pub fn is_dirty(inner: &mut Inner) -> bool {
    inner.backend_data::<SaveState>().is_some_and(|save| save.dirty_for.is_some())
}

/// Notes that the checkpoint with this number must save the stream. This must come before the change that is to be
/// saved. Unless the stream was listed for it already, this returns the memory that being listed keeps from eviction.
pub fn set_dirty_for(checkpoint: u64, stream: &Stream, inner: &mut Inner, moment: Moment) -> Option<usize> {
    let Some(save) = inner.backend_data::<SaveState>() else {
        let indexed_tables = Some(inner.state.tables());
        inner.set_backend_data(SaveState { dirty_for: Some(checkpoint), early_capture: None, indexed_tables });
        // The tables count only this once. Otherwise every read of a stream with many producers and a sliding TTL
        // could fill a checkpoint.
        return Some(stream.fixed_bytes() + inner.state.heap_bytes());
    };
    match save.dirty_for.replace(checkpoint) {
        Some(dirty_for) if dirty_for == checkpoint => return None,
        Some(_) => {
            let capture = Box::new(copy(stream, inner, moment));
            inner.backend_data::<SaveState>()?.early_capture = Some(capture);
        }
        None => {}
    }
    Some(stream.fixed_bytes())
}

/// The copy of a stream that is on the list of the checkpoint under way.
pub fn take(stream: &Stream, moment: Moment) -> Capture {
    let inner = &mut *stream.lock();
    if let Some(save) = inner.backend_data::<SaveState>() {
        match save.early_capture.take() {
            Some(capture) => return *capture,
            None => save.dirty_for = None,
        }
    }
    copy(stream, inner, moment)
}

fn copy(stream: &Stream, inner: &mut Inner, moment: Moment) -> Capture {
    let unneeded = inner.state.unneeded();
    let is_needed = |start, end| !unneeded.iter().any(|range| range.start <= start && end <= range.end);
    let chunks = inner.recent.seal_from(inner.saved).filter(|chunk| is_needed(chunk.start, chunk.end()));
    let update = StreamUpdate {
        name: stream.name.clone(),
        id: stream.config.id,
        chunks: chunks.cloned().collect(),
        stored: (inner.state.view.life != Life::Absent).then(|| (stream.config.clone(), inner.state.clone())),
        indexed_tables: inner.backend_data::<SaveState>().and_then(|save| save.indexed_tables.take()),
        due: inner.state.due(&stream.config, moment),
        unneeded,
    };
    Capture { update, tail: inner.state.view.tail }
}

/// Lets memory drop what a checkpoint has saved, and drops what it has found that nobody needs. Unless the cache
/// `has_room`, the saved bytes go at once, since most are never read, and the kernel's cache has them too.
pub fn note_saved(stream: &Stream, Capture { update, tail }: Capture, has_room: bool) {
    let inner = &mut *stream.lock();
    let saved_before = std::mem::replace(&mut inner.saved, tail);
    if !has_room {
        inner.recent.drop_within(&(saved_before..tail), usize::MAX);
    }
    update.unneeded.iter().for_each(|range| inner.recent.drop_within(range, usize::MAX));
    if let Some(save) = inner.backend_data::<SaveState>() {
        save.indexed_tables = update.stored.map(|(_, state)| state.tables());
    }
    stream.reweigh(inner);
}
