//! The times of appends, and finding a position by time.

use std::ops::Range;

use super::reader::Reader;
use crate::protocol::{AppendEnd, Position, TimeFloors, Timestamp};
use crate::store::chunk::Boundary;
use crate::store::error::Error;

impl Reader {
    pub(super) fn time_floors(&self) -> TimeFloors {
        TimeFloors::of(&self.stream.lock().state.attributes)
    }

    /// The end of the append that holds the committed byte at `position`.
    pub(super) async fn append_around(&mut self, position: Position) -> Result<AppendEnd, Error> {
        if let Some(known) = self.backend.context().append_ends.find(&self.stream, position) {
            return Ok(known);
        }
        let end = self.first_boundary(position..self.view().tail, Boundary::append_end).await?;
        let end = end.ok_or(Error::Internal("a stream ends within an append"))?;
        self.backend.context().append_ends.note(&self.stream, position, end);
        Ok(end)
    }

    /// Where the appends that were committed at or after `time` start, in a range that ends at a tail. This is a binary
    /// search, unless the answer is one of the range's ends, as it is for most pages after a read's first.
    pub(super) async fn seek_time(&mut self, range: Range<Position>, time: Timestamp) -> Result<Position, Error> {
        let floors = self.time_floors();
        let is_before = |append: AppendEnd| floors.time_of(append) < time;
        if range.is_empty() || is_before(self.append_around(range.end - 1).await?) {
            return Ok(range.end);
        }
        let first = self.append_around(range.start).await?;
        if !is_before(first) {
            return Ok(range.start);
        }
        Ok(self.split_appends(first.position..range.end, 0, is_before).await?.0)
    }
}
