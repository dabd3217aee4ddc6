//! The stored format of a compacted form, and reading it.
//!
//! A form is a series of entries, one for each message that is kept. An entry is three varints, and then the message as
//! its stream stores it. The varints are the position at which the message ends in that stream, its length, and its
//! time. Each append to the form's attachment holds whole entries, so a search can start at the end of any append.

use std::ops::Range;

use bytes::Bytes;

use super::reader::Reader;
use super::window::Window;
use crate::protocol::{CompactedForm, Position, Timestamp, varint};
use crate::store::error::{Error, FORM_REPLACED};

/// Appends of this size need no worker thread, and in a cluster fit in one record.
const BLOCK_BYTES: usize = if cfg!(test) { 1 << 10 } else { 240 << 10 };
const MAX_HEADER_BYTES: usize = 30;

/// A JSON message, or in any other stream what a range holds of one append.
#[derive(Clone, Debug)]
pub struct Message {
    pub range: Range<Position>,
    pub time: Timestamp,
    /// Where its bytes start in the compacted form, if it comes from there.
    pub(super) in_form_at: Option<Position>,
}

impl Message {
    pub fn len(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }
}

/// The entries for one append to a form.
#[derive(Default)]
pub struct FormBlock(Vec<u8>);

impl FormBlock {
    /// An empty block has room for any message.
    pub fn has_room_for(&self, message: &Message) -> bool {
        self.0.is_empty() || self.0.len() + MAX_HEADER_BYTES + message.len() <= BLOCK_BYTES
    }

    pub fn push(&mut self, message: &Message, stored: &[u8]) {
        for number in [message.range.end, stored.len() as u64, message.time.0] {
            varint::put(&mut self.0, number);
        }
        self.0.extend_from_slice(stored);
    }

    pub fn take(&mut self) -> Bytes {
        std::mem::take(&mut self.0).into()
    }
}

pub struct FormReader {
    window: Window,
    /// Where the next entry starts.
    next: Position,
}

impl FormReader {
    pub async fn open(stream: &Reader, form: &CompactedForm) -> Result<Self, Error> {
        let attachment = stream.backend.find(&form.name).await?.filter(|found| found.lock().committed.live().is_ok());
        let reader = Reader::new(stream.backend.clone(), attachment.ok_or(FORM_REPLACED)?);
        Ok(Self { window: Window::new(reader, form.bytes), next: 0 })
    }

    /// Skips the entries that are `before` some point, by a binary search, and returns the next without skipping it.
    pub async fn seek(&mut self, before: impl Fn(&Message) -> bool) -> Result<Option<Message>, Error> {
        let mut unsure_to =
            if self.entry_at(self.next).await?.is_some_and(|it| before(&it)) { self.window.end } else { 0 };
        while unsure_to > self.next + BLOCK_BYTES as u64 {
            let middle = self.next.midpoint(unsure_to);
            let block = self.window.reader.append_around(middle).await.map_err(as_replaced)?.position;
            match self.entry_at(block).await? {
                Some(entry) if before(&entry) => self.next = block,
                _ => unsure_to = middle,
            }
        }
        loop {
            match self.entry_at(self.next).await? {
                Some(entry) if before(&entry) => self.skip(&entry),
                first => return Ok(first),
            }
        }
    }

    pub async fn next(&mut self) -> Result<Option<Message>, Error> {
        Ok(self.entry_at(self.next).await?.inspect(|entry| self.skip(entry)))
    }

    pub async fn read(&mut self, start: Position, len: usize) -> Result<Bytes, Error> {
        self.window.read(start..start + len as u64).await.map_err(as_replaced)
    }

    fn skip(&mut self, entry: &Message) {
        self.next = entry.in_form_at.map_or(self.window.end, |start| start + entry.len() as u64);
    }

    async fn entry_at(&mut self, start: Position) -> Result<Option<Message>, Error> {
        if start >= self.window.end {
            return Ok(None);
        }
        let header = self.read(start, MAX_HEADER_BYTES.min((self.window.end - start) as usize)).await?;
        let mut rest = &header[..];
        let numbers = [(); 3].map(|()| varint::take(&mut rest));
        let in_form_at = start + (header.len() - rest.len()) as u64;
        match numbers {
            [Some(end), Some(len @ 1..), Some(time)] if len <= end.min(self.window.end - in_form_at) => {
                Ok(Some(Message { range: end - len..end, time: Timestamp(time), in_form_at: Some(in_form_at) }))
            }
            _ => Err(Error::Internal("an entry of a compacted form cannot be decoded")),
        }
    }
}

/// Nothing trims a form, so the only refusal is that it has been deleted.
fn as_replaced(error: Error) -> Error {
    if matches!(error, Error::Refused(_)) { FORM_REPLACED } else { error }
}
