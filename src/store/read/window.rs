//! Reading many small ranges in order, with one visit to the stream for each chunk.

use std::ops::Range;

use bytes::Bytes;

use super::reader::Reader;
use crate::protocol::Position;
use crate::store::error::Error;

pub struct Window {
    pub reader: Reader,
    /// Nothing beyond this is read ahead.
    pub end: Position,
    start: Position,
    bytes: Bytes,
}

impl Window {
    pub fn new(reader: Reader, end: Position) -> Self {
        Self { reader, end, start: 0, bytes: Bytes::new() }
    }

    /// Makes sure that the window holds the byte at `position`.
    pub async fn move_to(&mut self, position: Position) -> Result<(), Error> {
        if !(self.start..self.start + self.bytes.len() as u64).contains(&position) {
            (self.start, self.bytes) = (position, Box::pin(self.reader.read_some(position..self.end)).await?);
        }
        Ok(())
    }

    /// The bytes of a range that is not empty.
    pub async fn read(&mut self, range: Range<Position>) -> Result<Bytes, Error> {
        self.move_to(range.start).await?;
        match (range.start - self.start) as usize..(range.end - self.start) as usize {
            within if within.end <= self.bytes.len() => Ok(self.bytes.slice(within)),
            _ => Box::pin(self.reader.read_all(range)).await,
        }
    }
}
