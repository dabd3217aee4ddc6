//! Finding where messages and appends end, from the boundaries beside the bytes.

use std::ops::Range;

use super::reader::Reader;
use crate::protocol::text::continues_a_character;
use crate::protocol::{AppendEnd, Offset, Position, Refusal, Start, Timestamp, View};
use crate::store::chunk::Boundary;
use crate::store::error::Error;

impl Reader {
    /// The position that a request names, if reading can start there.
    pub async fn locate(&mut self, start: Start, view: View) -> Result<Position, Error> {
        let position = self.config().position(start, view)?;
        self.config().check_kept(position, view)?;
        let needs_check = self.config().content_type.is_json() && position != view.earliest && position != view.tail;
        if needs_check && self.first_boundary(position - 1..position, Some).await?.is_none() {
            return Err(Refusal::InvalidOffset("it lies inside a JSON message").into());
        }
        Ok(position)
    }

    /// Like [`Reader::locate`], but an offset one past the end of an append means that end. An offset at which an append
    /// ends keeps its own meaning, since the server has given it out.
    pub async fn locate_forgiving_one_more(&mut self, start: Start, view: View) -> Result<Position, Error> {
        if let Start::At(offset @ Offset { position: 2.., .. }) = start {
            let one_less = Start::At(Offset { position: offset.position - 1, ..offset });
            if !self.ends_an_append(start, view).await? && self.ends_an_append(one_less, view).await? {
                return self.locate(one_less, view).await;
            }
        }
        self.locate(start, view).await
    }

    /// Like [`Reader::locate`], but in a stream that is not JSON an append must end there.
    pub async fn locate_boundary(&mut self, offset: Offset, view: View) -> Result<Position, Error> {
        let position = self.locate(Start::At(offset), view).await?;
        if !self.config().content_type.is_json() && !self.ends_an_append(Start::At(offset), view).await? {
            return Err(Refusal::InvalidOffset("it lies inside an append").into());
        }
        Ok(position)
    }

    async fn ends_an_append(&mut self, start: Start, view: View) -> Result<bool, Error> {
        Ok(match self.config().position(start, view) {
            // The boundaries before the earliest byte are gone.
            Ok(position) if position == view.tail || position == view.earliest => true,
            Ok(position) if position > view.earliest => self.time_of_append(position).await?.is_some(),
            _ => false,
        })
    }

    /// Where the last `count` JSON messages start, or else bytes. Text starts with a whole character.
    pub async fn start_of_last(&mut self, count: u64, view: View) -> Result<Position, Error> {
        // Every message has more than one byte.
        if count >= view.tail - view.earliest {
            return Ok(view.earliest);
        }
        if !self.config().content_type.is_json() {
            let start = view.tail - count;
            let is_text = self.config().content_type.is_utf8_text();
            let first =
                if is_text { self.read_all(start..view.tail.min(start + 3)).await? } else { Default::default() };
            return Ok(start + first.iter().take_while(|byte| continues_a_character(byte)).count() as u64);
        }
        let (mut unseen, mut to_skip) = (view.earliest..view.tail, count as usize);
        while !unseen.is_empty() {
            let ends = |boundaries: &mut dyn Iterator<Item = Boundary>| {
                within(boundaries, &unseen).map(|boundary| boundary.position).collect()
            };
            let (ends, chunk): (Vec<Position>, _) = self.scan_boundaries(unseen.end - 1, ends).await?;
            if let Some(&start) = ends.iter().nth_back(to_skip) {
                return Ok(start);
            }
            (unseen.end, to_skip) = (chunk.start, to_skip - ends.len());
        }
        Ok(view.earliest)
    }

    /// Where the first `count` messages of a range end, if it has that many.
    pub async fn end_of_messages(&mut self, range: Range<Position>, count: u64) -> Result<Option<Position>, Error> {
        let mut seen = 0;
        let is_last = |boundary: Boundary| {
            seen += 1;
            (seen == count).then_some(boundary.position)
        };
        self.first_boundary(range, is_last).await
    }

    /// Where the first `count` bytes of a longer range end. Text ends after a whole character, and after at least one.
    pub(super) async fn end_of_bytes(&mut self, range: Range<Position>, count: u64) -> Result<Position, Error> {
        let cut = range.start + count;
        if !self.config().content_type.is_utf8_text() {
            return Ok(cut);
        }
        let before = self.read_all(cut.saturating_sub(3).max(range.start)..cut + 1).await?;
        match before.iter().rev().position(|byte| !continues_a_character(byte)) {
            Some(back) if (back as u64) < count => Ok(cut - back as u64),
            Some(_) => {
                let after = self.read_all(cut..range.end.min(cut + 3)).await?;
                Ok(cut + after.iter().take_while(|byte| continues_a_character(byte)).count() as u64)
            }
            // The bytes are not UTF-8.
            None => Ok(cut),
        }
    }

    /// Where a page of at most `size` bytes ends: between messages, and after at least one.
    pub async fn page_end(&mut self, range: Range<Position>, size: u64) -> Result<Position, Error> {
        match self.end_within(range.clone(), size).await? {
            Some(end) => Ok(end),
            None => {
                let next_end =
                    self.first_boundary(range.start + size..range.end, |boundary| Some(boundary.position)).await?;
                Ok(next_end.unwrap_or(range.end))
            }
        }
    }

    /// The last end of a message in the first `size` bytes of a range that ends with one.
    pub async fn end_within(&mut self, range: Range<Position>, size: u64) -> Result<Option<Position>, Error> {
        if range.end - range.start <= size {
            return Ok(Some(range.end));
        }
        let mut unseen = range.start..range.start + size;
        while !unseen.is_empty() {
            let last = |boundaries: &mut dyn Iterator<Item = Boundary>| within(boundaries, &unseen).last();
            match self.scan_boundaries(unseen.end - 1, last).await? {
                (Some(boundary), _) => return Ok(Some(boundary.position)),
                (None, chunk) => unseen.end = chunk.start,
            }
        }
        Ok(None)
    }

    /// The ends of the appends in the first `size` bytes of a range, and at most 512. If none ends there, this returns
    /// the end of the range's first append. An append that the range cuts short ends with it.
    pub async fn append_ends(&mut self, range: Range<Position>, size: u64) -> Result<Vec<AppendEnd>, Error> {
        const MOST: usize = 512;
        let (mut ends, near) = (Vec::new(), range.end.min(range.start.saturating_add(size)));
        let collect = |boundary: Boundary| {
            ends.extend(boundary.append_end());
            (ends.len() == MOST).then_some(())
        };
        self.first_boundary(range.start..near, collect).await?;
        if ends.is_empty() {
            let first = self.first_boundary(near..range.end, Boundary::append_end).await?;
            ends.push(first.unwrap_or(AppendEnd { position: range.end, at: self.now() }));
        }
        Ok(ends)
    }

    /// When the append that ends at `position` was committed, if one does.
    pub async fn time_of_append(&mut self, position: Position) -> Result<Option<Timestamp>, Error> {
        self.first_boundary(position.saturating_sub(1)..position, |boundary| boundary.append_at).await
    }

    /// Whether the append that starts at `position` has been trimmed, or retention would allow that by now.
    pub async fn has_released(&mut self, position: Position) -> Result<bool, Error> {
        let (view, lifetime) = (self.view(), self.lifetime());
        if position < view.earliest || position >= view.tail || !lifetime.has_retention() {
            return Ok(position < view.earliest);
        }
        let moment = self.backend.context().clock.moment();
        match self.first_boundary(position..view.tail, Boundary::append_end).await {
            Err(Error::Refused(Refusal::Trimmed { .. })) => Ok(true),
            found => Ok(found?
                .and_then(|it| lifetime.retention.releases(it, view.tail, moment))
                .is_some_and(|at| at <= moment.now)),
        }
    }

    /// The position `count` JSON messages, or else bytes, after `anchor`, if no append ends before it.
    pub(in crate::store) async fn advance_within_append(
        &mut self,
        anchor: Position,
        count: u64,
        tail: Position,
    ) -> Result<Position, Error> {
        if count == 0 {
            return Ok(anchor);
        }
        let (counts_messages, mut messages) = (self.config().content_type.is_json(), 0);
        let target = anchor.saturating_add(count);
        let outcome = self.first_boundary(anchor..tail, |boundary| {
            messages += 1;
            match (counts_messages, boundary.append_at) {
                (true, _) if messages == count => Some(Some(boundary.position)),
                (false, _) if boundary.position >= target => Some(Some(target)),
                (_, append_at) => append_at.map(|_| None),
            }
        });
        Ok(outcome.await?.flatten().ok_or(Refusal::SubOffsetTooLarge)?)
    }

    /// Splits the appends of a range into those that `may_go`, which must come first, and the rest.
    /// Returns where the rest starts, and the first of them. It bisects until `walked_bytes` are left, and reads on from
    /// there.
    pub(in crate::store) async fn split_appends(
        &mut self,
        range: Range<Position>,
        walked_bytes: u64,
        may_go: impl Fn(AppendEnd) -> bool,
    ) -> Result<(Position, Option<AppendEnd>), Error> {
        let mut unsure = range.clone();
        while unsure.end.saturating_sub(unsure.start) > walked_bytes {
            let middle = unsure.start.midpoint(unsure.end);
            match self.first_boundary(middle..unsure.end, Boundary::append_end).await? {
                Some(append) if may_go(append) => unsure.start = append.position,
                _ => unsure.end = middle,
            }
        }
        let mut cut = unsure.start;
        let first_kept = self.first_boundary(cut..range.end, |boundary| {
            let append = boundary.append_end()?;
            if may_go(append) {
                cut = append.position;
                return None;
            }
            Some(append)
        });
        let first_kept = first_kept.await?;
        Ok((cut, first_kept))
    }

    /// The first answer that `pick` gives for the boundaries after the start of a range, up to its end.
    pub(super) async fn first_boundary<T>(
        &mut self,
        mut unseen: Range<Position>,
        mut pick: impl FnMut(Boundary) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        while !unseen.is_empty() {
            let first =
                |boundaries: &mut dyn Iterator<Item = Boundary>| within(boundaries, &unseen).find_map(&mut pick);
            match self.scan_boundaries(unseen.start, first).await? {
                (Some(found), _) => return Ok(Some(found)),
                (None, chunk) => unseen.start = chunk.end,
            }
        }
        Ok(None)
    }
}

/// The boundaries that follow a byte of the range.
fn within(boundaries: impl Iterator<Item = Boundary>, range: &Range<Position>) -> impl Iterator<Item = Boundary> {
    boundaries
        .skip_while(|boundary| boundary.position <= range.start)
        .take_while(|boundary| boundary.position <= range.end)
}
