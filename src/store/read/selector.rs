//! Working out which range of a stream a read asks for, and whether the compacted form stands in for a part of it.
//!
//! A reader may change between the form and the history at any offset, and from one form to a later one. Whatever a form
//! has left out was superseded by a message that the reader has read or will read. That holds only if it reads on to
//! the form's end, so a read that stops earlier takes the history.

use std::ops::Range;
use std::time::Duration;

use super::form::FormReader;
use super::reader::Reader;
use crate::protocol::{CompactedForm, Extras, Position, Selection, Start, Timestamp, Until, View};
use crate::store::error::Error;

/// A reader that is at most this far behind the form's end gets every message, as it would if it were not behind at all.
const NEAR_BYTES: u64 = 256 << 10;

/// A read with bounds, as it moves through a stream.
pub struct Selector {
    position: Position,
    /// Dropped once the stream has an append from that time.
    since: Option<Timestamp>,
    end: Option<End>,
    /// How many more JSON messages, or else bytes, may be read.
    limit: Option<u64>,
    form_use: FormUse,
}

#[derive(Clone, Copy)]
enum End {
    At(Position),
    Before(Timestamp),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FormUse {
    Never,
    WhereTrimmed,
    UnlessNear,
    Always,
}

/// What there is to read now.
pub struct Selected {
    pub view: View,
    pub range: Range<Position>,
    /// If there is one, it stands in for the history up to its end.
    pub form: Option<CompactedForm>,
    /// The most messages to take from the range, in a JSON stream.
    pub max_messages: Option<u64>,
    /// Where `until` ends the read, once that is known.
    pub until: Option<Position>,
    /// Whether the range has all that `limit` allows. For messages, that is known only once they have been counted.
    pub reaches_limit: bool,
}

impl Selected {
    pub fn reaches_until(&self) -> bool {
        self.until == Some(self.range.end)
    }

    /// Notes that only the part up to `end` is read, which in a JSON stream has `messages`, if those were counted.
    pub fn cut(&mut self, end: Position, messages: Option<u64>) {
        let is_whole = std::mem::replace(&mut self.range.end, end) == end;
        self.reaches_limit = (self.reaches_limit && is_whole) || (messages.is_some() && messages == self.max_messages);
    }
}

impl Selector {
    /// The position at which a read starts, if only the compacted form can serve it or the read asks for everything.
    pub fn start_in_form(reader: &Reader, start: Start, selection: &Selection) -> Option<Position> {
        let (view, extras) = reader.view_with_extras();
        let first = extras.compaction.as_ref().filter(|it| it.form.is_some() && !selection.wants_history)?.start;
        match start {
            Start::Earliest => Some(first),
            _ => reader.config().position(start, view).ok().filter(|at| (first..view.earliest).contains(at)),
        }
    }

    /// `start` is how the request has named `position`.
    pub async fn new(
        reader: &mut Reader,
        start: Start,
        position: Position,
        selection: &Selection,
    ) -> Result<Self, Error> {
        let end = match selection.until {
            Some(Until::Offset(until)) => Some(End::At(reader.locate(until, reader.view().live()?).await?)),
            Some(Until::Time(time)) => Some(End::Before(time)),
            None => None,
        };
        let form_use = match start {
            _ if selection.wants_history => FormUse::Never,
            _ if selection.since.is_some() => FormUse::WhereTrimmed,
            Start::Now => FormUse::WhereTrimmed,
            Start::At(_) => FormUse::UnlessNear,
            Start::Earliest => FormUse::Always,
        };
        Ok(Self { position, since: selection.since, end, limit: selection.limit, form_use })
    }

    pub fn position(&self) -> Position {
        self.position
    }

    /// How long it is until the read ends even if nothing is appended.
    pub fn time_left(&self, now: Timestamp) -> Option<Duration> {
        self.end_time().map(|time| Duration::from_millis(now.millis_until(time)))
    }

    fn end_time(&self) -> Option<Timestamp> {
        if let Some(End::Before(time)) = self.end { Some(time) } else { None }
    }

    /// Whether the rest of the read is like any other, given what has just been selected.
    pub fn is_plain(&self, selected: &Selected) -> bool {
        self.since.is_none() && self.end.is_none() && self.limit.is_none() && selected.form.is_none()
    }

    /// Moves on past what has been read, which is `count` JSON messages or else bytes.
    pub fn advance(&mut self, position: Position, count: u64) {
        (self.position, self.limit) = (position, self.limit.map(|limit| limit.saturating_sub(count)));
    }

    pub async fn select(&mut self, reader: &mut Reader) -> Result<Selected, Error> {
        // An append that was stamped before the end may still be on its way to its commit.
        let is_past_end = self.end_time().is_some_and(|time| time <= reader.now());
        if is_past_end {
            reader.refresh().await?;
        }
        let (view, extras) = reader.view_with_extras();
        view.live()?;
        if let Some(since) = self.since {
            self.position = self.seek(reader, view, &extras, since).await?;
            self.since = self.since.filter(|_| self.position == view.tail);
        }
        let start = self.position;
        if let Some(time) = self.end_time() {
            let end = self.seek(reader, view, &extras, time).await?;
            self.end = if end < view.tail || is_past_end { Some(End::At(end)) } else { self.end };
        }
        let until = if let Some(End::At(end)) = self.end { Some(end.max(start)) } else { None };
        let mut end = until.unwrap_or(view.tail);

        let form = extras.form().filter(|form| start < form.end && form.end <= end && self.uses(form, view));
        if form.is_none() {
            reader.config().check_kept(start, view)?;
        }
        let (max_messages, max_bytes) = match reader.config().content_type.is_json() {
            true => (self.limit, None),
            false => (None, self.limit.filter(|&limit| limit <= end - start)),
        };
        if let Some(limit) = max_bytes.filter(|&limit| limit < end - start) {
            end = reader.end_of_bytes(start..end, limit).await?;
        }
        let reaches_limit = max_bytes.is_some();
        Ok(Selected { view, range: start..end, form: form.cloned(), max_messages, until, reaches_limit })
    }

    fn uses(&self, form: &CompactedForm, view: View) -> bool {
        match self.form_use {
            FormUse::Never => false,
            _ if self.position < view.earliest => true,
            FormUse::WhereTrimmed => false,
            FormUse::UnlessNear => form.end - self.position > NEAR_BYTES,
            FormUse::Always => true,
        }
    }

    /// Where the first append from `time` on starts. Where the history is trimmed, the form's messages have times too.
    async fn seek(&self, reader: &mut Reader, view: View, extras: &Extras, time: Timestamp) -> Result<Position, Error> {
        let in_history = reader.seek_time(self.position.max(view.earliest)..view.tail, time).await?;
        let may_be_earlier = self.position < view.earliest && in_history == view.earliest;
        match extras.form().filter(|_| may_be_earlier && self.form_use != FormUse::Never) {
            Some(form) => {
                let first = FormReader::open(reader, form).await?.seek(|entry| entry.time < time).await?;
                Ok(first.map_or(in_history, |first| first.range.start.clamp(self.position, in_history)))
            }
            // The reader must learn that it may have missed appends.
            None if may_be_earlier => Ok(self.position),
            None => Ok(in_history),
        }
    }
}
