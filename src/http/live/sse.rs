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
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::fan_out::FanOutHandle;
use super::shared::{KEEP_ALIVE, LiveReads};
use super::sse_event::{self, Control, Encoding, Event};
use super::timer::Timer;
use crate::http::headers;
use crate::http::metrics::GaugeGuard;
use crate::http::offload::offload;
use crate::http::response::{self, Extension, LargeReadPermit, Problem, SMALL_BYTES};
use crate::protocol::{Position, View, cursor, json};
use crate::store::{Error, Reader};

/// The most stream data in one write.
const EVENT_BYTES: u64 = 512 << 10;
const COMMENT: &[u8] = b":\n\n";

/// Sends the stream from `position` on, for at most `lifetime`.
pub async fn respond(
    live: &Arc<LiveReads>,
    lifetime: Duration,
    extension: &'static dyn Extension,
    reader: Reader,
    position: Position,
    echoed_cursor: Option<u64>,
    mut headers: HeaderMap,
) -> Result<Response, Problem> {
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/event-stream"));
    headers::set_live(&mut headers);
    if Encoding::of(&reader.config().content_type) == Encoding::Base64 {
        headers.insert(headers::SSE_ENCODING, HeaderValue::from_static("base64"));
    }
    let view = reader.view();
    extension.add_headers(&reader, view.closed && position == view.tail, &mut headers);
    if view.closed && position == view.tail {
        headers::set_next(&mut headers, reader.config().offset(position), true);
        headers.insert(headers::UP_TO_DATE, headers::TRUE);
    }
    let mut session = Session::new(live, lifetime, extension, reader, position, echoed_cursor);
    // Made before the headers leave, so that a failure still has a status.
    let first = session.next().await?;
    let rest = stream::unfold(session, async |mut session| {
        Some((session.next().await.inspect_err(response::log_read_failure).ok()??, session))
    });
    Ok(response::respond(
        StatusCode::OK,
        headers,
        Body::from_stream(stream::iter(first).chain(rest).map(Ok::<_, Infallible>)),
    ))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Write {
    Nothing,
    Control,
    Comment,
    Last,
}

/// The state of one reader's response.
struct Session {
    live: Arc<LiveReads>,
    reader: Reader,
    fan_out: FanOutHandle<Event>,
    extension: &'static dyn Extension,
    encoding: Encoding,
    /// Where the reader would resume.
    position: Position,
    /// How far the stream has been looked at. The bytes between the two are an incomplete character.
    scanned: Position,
    least_cursor: u64,
    ends_at: Instant,
    timer: Timer,
    last_write: Write,
    /// The control event of a data event that was too large to copy.
    queued: Option<Bytes>,
    /// What is left to send of a JSON message that is too long to hold whole.
    long_message: Option<Range<Position>>,
    /// Held from making a large event until it has been taken.
    permit: Option<LargeReadPermit>,
    _counted: GaugeGuard,
}

impl Session {
    fn new(
        live: &Arc<LiveReads>,
        lifetime: Duration,
        extension: &'static dyn Extension,
        reader: Reader,
        position: Position,
        echoed_cursor: Option<u64>,
    ) -> Self {
        let encoding = Encoding::of(&reader.config().content_type);
        Self {
            fan_out: live.events.join(reader.identity()),
            least_cursor: reader.advance_cursor(echoed_cursor, position),
            ends_at: Instant::now() + lifetime,
            timer: Timer::default(),
            live: live.clone(),
            reader,
            extension,
            encoding,
            position,
            scanned: position,
            last_write: Write::Nothing,
            queued: None,
            long_message: None,
            permit: None,
            _counted: GaugeGuard::new(&live.sse_readers, 1),
        }
    }

    /// The next write, or none at the end of the response.
    async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.queued.is_some() || self.last_write == Write::Last {
            return Ok(self.queued.take());
        }
        self.permit = None;
        if let Some(rest) = self.long_message.take() {
            return Box::pin(self.continue_long_message(rest)).await.map(Some);
        }
        let now = Instant::now();
        let quiet_until = self.ends_at.min(now + KEEP_ALIVE);
        if self.last_write != Write::Nothing && (now >= self.ends_at || self.live.store.is_ending_live_reads()) {
            return Ok(self.final_write());
        }
        loop {
            let view = self.reader.view();
            if let Err(refusal) = view.live().and_then(|view| self.reader.config().check_kept(self.position, view)) {
                // The reader learns why when it reconnects.
                return if self.last_write == Write::Nothing { Err(refusal.into()) } else { Ok(self.final_write()) };
            }
            if self.scanned < view.tail || view.closed || self.last_write == Write::Nothing {
                return match self.fan_out.find(|event| event.start == self.position && event.scanned > self.scanned) {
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
        needs_control.then(|| self.control(self.position, self.scanned, self.reader.view()).after(&[]))
    }

    fn write(&mut self, event: &Event, view: View) -> Bytes {
        let write;
        (write, self.queued) = event.with_control(self.advance(event.control.next.position, event.scanned, view));
        write
    }

    /// Moves the reader on, and returns the control event that says so.
    fn advance(&mut self, next: Position, scanned: Position, view: View) -> Control {
        let control = self.control(next, scanned, view);
        (self.position, self.scanned) = (next, scanned);
        self.last_write = if control.is_last() { Write::Last } else { Write::Control };
        control
    }

    fn control(&self, next: Position, scanned: Position, view: View) -> Control {
        let is_last = view.closed && next >= view.tail;
        Control {
            next: self.reader.config().offset(next),
            cursor: (!is_last).then(|| cursor::current(self.live.store.now()).max(self.least_cursor)),
            field: is_last.then(|| self.extension.last_control_field(&self.reader)).flatten(),
            up_to_date: is_last || (scanned >= view.tail && !view.closed),
        }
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
        let (start, rest) = (self.position, self.position..view.tail);
        let size = self.next_write_size(view.tail - start).await;
        let end = if self.encoding == Encoding::Json {
            self.reader.page_end(rest, size).await?
        } else {
            let append_end = self.reader.end_within(rest, size).await?.filter(|&end| end > self.scanned);
            append_end.unwrap_or(view.tail.min(start + size))
        };
        if end - start > size {
            self.long_message = Some(json::array_contents(start..end));
            return Ok(Bytes::from_static(sse_event::ARRAY_OPENING));
        }
        let event = self.encode_event(start..end, view).await?;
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

    async fn encode_event(&mut self, range: Range<Position>, view: View) -> Result<Event, Error> {
        let Range { start, end: mut scanned } = range;
        let mut data =
            if range.is_empty() { Bytes::new() } else { response::read_whole(&mut self.reader, range).await? };
        let mut next = scanned;
        if self.encoding == Encoding::Text {
            data.truncate(sse_event::lines_that_fit(&data));
            scanned = start + data.len() as u64;
            next = scanned;
            if !(view.closed && scanned == view.tail) {
                data.truncate(sse_event::whole_characters(&data));
                next = start + data.len() as u64;
            }
            // The carriage return before this line fan_out has been sent as the line break that both make.
            if data.starts_with(b"\n")
                && start > view.earliest
                && self.reader.read_some(start - 1..start).await? == "\r"
            {
                data = data.slice(1..);
            }
        }
        let (encoding, control) = (self.encoding, self.control(next, scanned, view));
        offload(&self.live.store, data.len(), move || Event::new(start, scanned, encoding.data_event(&data), control))
            .await
    }
}
