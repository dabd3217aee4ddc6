//! Live reads as server-sent events (SSE).
//!
//! A response is a series of writes. Each is a data event with its control event, a control event alone, or a comment
//! that keeps the connection alive. A [`Session`] decides which comes next. The first reader of a stream to need an
//! event encodes it, and the other readers get its bytes through the fan-out.

use std::convert::Infallible;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, header};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use tokio::time::Instant;

use super::fan_out::FanOutHandle;
use super::group::Progress;
use super::shared::{KEEP_ALIVE, LiveReads};
use super::sse_event::{self, Control, Encoding, Event};
use super::timer::Timer;
use crate::http::headers;
use crate::http::metrics::GaugeGuard;
use crate::http::offload::offload;
use crate::http::response::{self, Extension, LargeReadPermit, SMALL_BYTES};
use crate::protocol::text::whole_characters;
use crate::protocol::{Position, View, cursor, json};
use crate::store::{Error, Reader};

/// The most stream data in one write.
pub(super) const EVENT_BYTES: u64 = 512 << 10;
pub(super) const COMMENT: &[u8] = b":\n\n";

/// Adds the headers of a response that sends the stream from `position` on.
pub fn describe(extension: &dyn Extension, reader: &Reader, position: Position, headers: &mut HeaderMap) {
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/event-stream"));
    headers::set_live(headers);
    if Encoding::of(&reader.config().content_type) == Encoding::Base64 {
        headers.insert(headers::SSE_ENCODING, HeaderValue::from_static("base64"));
    }
    let view = reader.view();
    extension.add_headers(reader, view.closed && position == view.tail, headers);
    if view.closed && position == view.tail {
        headers::set_next(headers, reader.config().offset(position), true);
        headers.insert(headers::UP_TO_DATE, headers::TRUE);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Write {
    Nothing,
    Control,
    Comment,
    Last,
}

/// The state of one reader's response.
pub struct Session {
    pub(super) live: Arc<LiveReads>,
    pub(super) reader: Reader,
    pub(super) fan_out: FanOutHandle<Event>,
    extension: &'static dyn Extension,
    pub(super) progress: Progress,
    pub(super) least_cursor: u64,
    pub(super) ends_at: Instant,
    pub(super) timer: Timer,
    pub(super) last_write: Write,
    /// The control event of a data event that was too large to copy.
    queued: Option<Bytes>,
    /// What is left to send of a JSON message that is too long to hold whole.
    long_message: Option<Range<Position>>,
    /// Held from making a large event until it has been taken.
    permit: Option<LargeReadPermit>,
    _counted: GaugeGuard,
}

impl Session {
    /// A response that sends the stream from `position` on, for at most `lifetime`.
    pub fn new(
        live: &Arc<LiveReads>,
        lifetime: Duration,
        extension: &'static dyn Extension,
        reader: Reader,
        position: Position,
        echoed_cursor: Option<u64>,
    ) -> Self {
        Self {
            fan_out: live.events.join(reader.identity()),
            least_cursor: reader.advance_cursor(echoed_cursor, position),
            ends_at: Instant::now() + lifetime,
            timer: Timer::default(),
            live: live.clone(),
            reader,
            extension,
            progress: Progress { position, scanned: position },
            last_write: Write::Nothing,
            queued: None,
            long_message: None,
            permit: None,
            _counted: GaugeGuard::new(&live.sse_readers, 1),
        }
    }

    /// The body for hyper, given the `first` write.
    pub fn into_body(self, first: Option<Bytes>) -> Body {
        body_of(first, self, |mut session| async move { (session.next().await, session) })
    }

    /// The next write, or none at the end of the response.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.queued.is_some() || self.last_write == Write::Last {
            return Ok(self.queued.take());
        }
        self.release_permit();
        if let Some(rest) = self.long_message.take() {
            return Box::pin(self.continue_long_message(rest)).await.map(Some);
        }
        let now = Instant::now();
        let quiet_until = self.ends_at.min(now + KEEP_ALIVE);
        if self.last_write != Write::Nothing && (now >= self.ends_at || self.live.store.is_ending_live_reads()) {
            return Ok(self.final_write());
        }
        loop {
            let (view, Progress { position, scanned }) = (self.reader.view(), self.progress);
            if let Err(refusal) = view.live().and_then(|view| self.reader.config().check_kept(position, view)) {
                // The reader learns why when it reconnects.
                return if self.last_write == Write::Nothing { Err(refusal.into()) } else { Ok(self.final_write()) };
            }
            if scanned < view.tail || view.closed || self.last_write == Write::Nothing {
                return match self.fan_out.find(|event| event.follows(position, scanned)) {
                    Some(event) => Ok(Some(self.write(&event, view))),
                    None => Box::pin(self.write_new_event(view)).await.map(Some),
                };
            }
            let changed = self.timer.timeout_at(quiet_until, pin!(self.reader.changed(view))).await;
            match changed {
                Some(Some(_)) => {}
                None if quiet_until < self.ends_at => {
                    self.fan_out.clear();
                    self.last_write = Write::Comment;
                    return Ok(Some(Bytes::from_static(COMMENT)));
                }
                Some(None) | None => return Ok(self.final_write()),
            }
        }
    }

    /// Clients take a response that ends in anything but a control event for a broken one.
    fn final_write(&mut self) -> Option<Bytes> {
        let needs_control = std::mem::replace(&mut self.last_write, Write::Last) == Write::Comment;
        needs_control.then(|| self.control(self.reader.view())(&self.reader, self.progress).after(&[]))
    }

    fn write(&mut self, event: &Event, view: View) -> Bytes {
        let write;
        (write, self.queued) = event.with_control(self.advance(event.control.next.position, event.scanned, view));
        write
    }

    /// Moves the reader on, and returns the control event that says so.
    fn advance(&mut self, next: Position, scanned: Position, view: View) -> Control {
        self.progress = Progress { position: next, scanned };
        let control = self.control(view)(&self.reader, self.progress);
        self.last_write = if control.is_last() { Write::Last } else { Write::Control };
        control
    }

    fn control(&self, view: View) -> impl FnOnce(&Reader, Progress) -> Control + use<> {
        control(self.extension, cursor::current(self.live.store.now()).max(self.least_cursor), view)
    }

    /// How much of `pending` bytes the next write may hold. Without a permit, a reader goes on in small ones.
    async fn next_write_size(&mut self, pending: u64) -> u64 {
        self.permit = (pending > SMALL_BYTES).then(|| self.live.large_reads.try_acquire()).flatten();
        let Some(permit) = &self.permit else {
            self.reader.forget_read_ahead();
            return SMALL_BYTES;
        };
        permit.yield_now().await;
        EVENT_BYTES
    }

    async fn write_new_event(&mut self, view: View) -> Result<Bytes, Error> {
        let Progress { position: start, scanned } = self.progress;
        let size = self.next_write_size(view.tail - start).await;
        let end = if self.reader.config().content_type.is_json() {
            self.reader.page_end(start..view.tail, size).await?
        } else {
            let append_end = self.reader.end_within(start..view.tail, size).await?.filter(|&end| end > scanned);
            append_end.unwrap_or(view.tail.min(start + size))
        };
        if end - start > size {
            self.long_message = Some(json::array_contents(start..end));
            return Ok(Bytes::from_static(sse_event::ARRAY_OPENING));
        }
        let control = self.control(view);
        let event = encode_event(&self.live, &mut self.reader, start..end, view, control).await?;
        if event.data_len > 0 {
            self.fan_out.share(&event, event.data_len);
        }
        Ok(self.write(&event, view))
    }

    /// `rest` leaves out the comma that ends the message.
    async fn continue_long_message(&mut self, rest: Range<Position>) -> Result<Bytes, Error> {
        if rest.is_empty() {
            return Ok(self.advance(rest.end + 1, rest.end + 1, self.reader.view()).after(sse_event::ARRAY_CLOSING));
        }
        let size = self.next_write_size(rest.end - rest.start).await;
        let piece = self.reader.read_some(rest.start..rest.end.min(rest.start + size)).await?;
        self.long_message = Some(rest.start + piece.len() as u64..rest.end);
        Ok(sse_event::json_in_one_line(piece))
    }

    /// Whether there is nothing to send until the stream changes, or a timer fires.
    pub(super) fn is_idle(&self) -> bool {
        let view = self.reader.view();
        self.queued.is_none()
            && self.long_message.is_none()
            && matches!(self.last_write, Write::Control | Write::Comment)
            && self.progress.scanned == view.tail
            && is_open(&self.live, &self.reader, self.progress, view)
            && Instant::now() < self.ends_at
    }

    /// The last write has been taken, so it needs no permit any more.
    pub(super) fn release_permit(&mut self) {
        self.permit = None;
    }

    /// Goes on from where a broadcast has brought the reader.
    pub(super) fn resume(&mut self, progress: Progress, last_write: Write) {
        (self.progress, self.last_write) = (progress, last_write);
    }
}

/// Makes the control event for a reader's progress.
pub(super) fn control(
    extension: &'static dyn Extension,
    cursor: u64,
    view: View,
) -> impl FnOnce(&Reader, Progress) -> Control {
    move |reader, Progress { position, scanned }| {
        let is_last = view.closed && position >= view.tail;
        Control {
            next: reader.config().offset(position),
            cursor: (!is_last).then_some(cursor),
            field: is_last.then(|| extension.last_control_field(reader)).flatten(),
            up_to_date: is_last || (scanned >= view.tail && !view.closed),
            reaches_until: false,
        }
    }
}

/// A body of the `first` write, and of those that `next` gets from a session. An error ends it, and the reader learns
/// the cause when it reconnects.
pub(super) fn body_of<S, F>(first: Option<Bytes>, session: S, next: fn(S) -> F) -> Body
where
    S: Send + 'static,
    F: Future<Output = (Result<Option<Bytes>, Error>, S)> + Send + 'static,
{
    let rest = stream::unfold(session, move |session| {
        next(session).map(|(write, session)| Some((write.inspect_err(response::log_read_failure).ok()??, session)))
    });
    Body::from_stream(stream::iter(first).chain(rest).map(Ok::<_, Infallible>))
}

/// Whether a response at `progress` goes on as usual, with no end in sight.
pub(super) fn is_open(live: &LiveReads, reader: &Reader, progress: Progress, view: View) -> bool {
    let is_kept = view.live().and_then(|view| reader.config().check_kept(progress.position, view)).is_ok();
    is_kept && !view.closed && !live.store.is_ending_live_reads()
}

/// Reads and encodes a range. `control` makes the control event for the progress that this brings.
pub(super) async fn encode_event(
    live: &LiveReads,
    reader: &mut Reader,
    range: Range<Position>,
    view: View,
    control: impl FnOnce(&Reader, Progress) -> Control,
) -> Result<Event, Error> {
    let (Range { start, end: mut scanned }, encoding) = (range, Encoding::of(&reader.config().content_type));
    let mut data = if start == scanned { Bytes::new() } else { response::read_whole(reader, start..scanned).await? };
    let mut position = scanned;
    if encoding == Encoding::Text {
        data.truncate(sse_event::lines_that_fit(&data));
        scanned = start + data.len() as u64;
        position = scanned;
        if !(view.closed && scanned == view.tail) {
            data.truncate(whole_characters(&data));
            position = start + data.len() as u64;
        }
        // The carriage return before this line feed has been sent as the line break that both make.
        if data.starts_with(b"\n") && start > view.earliest && reader.read_some(start - 1..start).await? == "\r" {
            data = data.slice(1..);
        }
    }
    let control = control(reader, Progress { position, scanned });
    offload(&live.store, data.len(), move || Event::new(start, scanned, encoding.data_event(&data), control)).await
}
