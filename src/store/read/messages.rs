//! Going through a range of a stream message by message, each with its offsets and its time.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use super::form::{FormReader, Message};
use super::reader::Reader;
use super::window::Window;
use crate::protocol::{AppendEnd, CompactedForm, Position, TimeFloors};
use crate::store::chunk::Boundary;
use crate::store::error::Error;
use crate::yielding::yield_now;

/// Other tasks get to run after this many bytes. Each message counts as somewhat more than its own.
const BYTES_PER_YIELD: usize = 128 << 10;
const OVERHEAD_BYTES: usize = 128;

pub struct Messages {
    /// The messages of the form come first.
    form: Option<FormReader>,
    /// Then come those of the history, from here to the end of the window.
    position: Position,
    history: Window,
    /// The boundaries after `position` that have been scanned, and how far that was.
    boundaries: VecDeque<Boundary>,
    scanned: Position,
    /// The append that the last message was in.
    append: AppendEnd,
    floors: TimeFloors,
    since_yield: usize,
}

impl Messages {
    /// With a form, which must end within the range, the messages that it lacks are left out.
    pub async fn new(stream: &Reader, range: Range<Position>, form: Option<&CompactedForm>) -> Result<Self, Error> {
        let position = form.map_or(range.start, |form| form.end);
        let mut messages = Self {
            form: None,
            position,
            history: Window::new(stream.another(), range.end),
            boundaries: VecDeque::new(),
            scanned: position,
            append: AppendEnd::unknown_from(position),
            floors: stream.time_floors(),
            since_yield: 0,
        };
        if let Some(form) = form {
            let reader = messages.form.insert(FormReader::open(stream, form).await?);
            reader.seek(|entry| entry.range.end <= range.start).await?;
        }
        Ok(messages)
    }

    /// The next message. Its bytes are read apart from this, so that a caller can look at its size first.
    pub async fn next(&mut self) -> Result<Option<Message>, Error> {
        if self.since_yield >= BYTES_PER_YIELD {
            self.since_yield = 0;
            Box::pin(yield_now()).await;
        }
        self.since_yield += OVERHEAD_BYTES;
        if let Some(form) = &mut self.form {
            match form.next().await? {
                None => self.form = None,
                message => return Ok(message),
            }
        }
        if self.position >= self.history.end {
            return Ok(None);
        }
        if self.boundaries.is_empty() {
            Box::pin(self.scan()).await?;
        }
        if self.append.position <= self.position {
            self.append = match self.boundaries.iter().find_map(|boundary| boundary.append_end()) {
                Some(append) => append,
                // A second reader looks further, so that the first keeps what it has read ahead.
                None => Box::pin(self.history.reader.another().append_around(self.position)).await?,
            };
        }
        let end = self.boundaries.pop_front().map_or(Position::MAX, |boundary| boundary.position).min(self.history.end);
        let range = std::mem::replace(&mut self.position, end)..end;
        Ok(Some(Message { range, time: self.floors.time_of(self.append), in_form_at: None }))
    }

    /// The stored bytes of the message that `next` has just returned.
    pub async fn read(&mut self, message: &Message) -> Result<Bytes, Error> {
        self.since_yield += message.len();
        match self.form.as_mut().zip(message.in_form_at) {
            Some((form, start)) => form.read(start, message.len()).await,
            None => self.history.read(message.range.clone()).await,
        }
    }

    /// Scans chunks until one has a boundary after `position`, or the range ends.
    async fn scan(&mut self) -> Result<(), Error> {
        while self.boundaries.is_empty() && self.scanned < self.history.end {
            // This reads ahead, which a scan does not.
            self.history.move_to(self.scanned).await?;
            let (scanned, boundaries) = (self.scanned, &mut self.boundaries);
            let collect = |found: &mut dyn Iterator<Item = Boundary>| {
                boundaries.extend(found.filter(|boundary| boundary.position > scanned));
            };
            self.scanned = self.history.reader.scan_boundaries(scanned, collect).await?.1.end;
        }
        Ok(())
    }
}
