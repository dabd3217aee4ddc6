//! The last few events of each stream that has several live readers, so that each is encoded once.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::encode::Control;
use crate::protocol::{Position, StreamId};

const KEPT_EVENTS: usize = 8;
/// The newest event is kept whatever its size.
const KEPT_BYTES: usize = 256 << 10;
/// A data event up to this size is copied for a reader that needs a control event of its own.
const COPIED_BYTES: usize = 16 << 10;

/// A data event, which may be empty, and its control event.
#[derive(Clone)]
pub struct Event {
    start: Position,
    pub scanned: Position,
    pub control: Control,
    write: Bytes,
    data_len: usize,
}

impl Event {
    pub fn new(start: Position, scanned: Position, data_event: String, control: Control) -> Self {
        let (data_len, mut write) = (data_event.len(), data_event.into_bytes());
        control.push_to(&mut write);
        Self { start, scanned, control, write: write.into(), data_len }
    }

    /// The event as a reader gets it whose control event is `control`: in one piece, or else in two.
    pub fn with_control(&self, control: Control) -> (Bytes, Option<Bytes>) {
        if control == self.control {
            (self.write.clone(), None)
        } else if self.data_len <= COPIED_BYTES {
            (control.after(&self.write[..self.data_len]), None)
        } else {
            (self.write.slice(..self.data_len), Some(control.after(&[])))
        }
    }
}

type Events = Arc<Mutex<VecDeque<Event>>>;

#[derive(Clone, Default)]
pub struct Feeds(Arc<Mutex<HashMap<StreamId, (usize, Events)>>>);

impl Feeds {
    pub fn join(&self, id: StreamId) -> Feed {
        let mut feeds = self.0.lock();
        let (readers, events) = feeds.entry(id).or_default();
        *readers += 1;
        Feed { feeds: self.clone(), id, events: events.clone() }
    }
}

/// One reader's share in a stream's events.
pub struct Feed {
    feeds: Feeds,
    id: StreamId,
    events: Events,
}

impl Feed {
    /// An event that starts at `start`, and has news for a reader that has looked as far as `scanned`.
    pub fn find(&self, start: Position, scanned: Position) -> Option<Event> {
        self.events.lock().iter().rev().find(|event| event.start == start && event.scanned > scanned).cloned()
    }

    pub fn share(&self, event: &Event) {
        // One reference is the map's, and one is this reader's.
        if event.data_len == 0 || Arc::strong_count(&self.events) <= 2 {
            return;
        }
        let mut events = self.events.lock();
        while events.len() >= KEPT_EVENTS || events.iter().map(|event| event.write.len()).sum::<usize>() > KEPT_BYTES {
            events.pop_front();
        }
        events.push_back(event.clone());
    }

    /// Frees the events of a stream that has gone quiet.
    pub fn forget(&self) {
        *self.events.lock() = VecDeque::new();
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let mut feeds = self.feeds.0.lock();
        match feeds.get_mut(&self.id) {
            Some((readers, _)) if *readers > 1 => *readers -= 1,
            _ => drop(feeds.remove(&self.id)),
        }
    }
}
