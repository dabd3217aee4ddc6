//! Live reads as server-sent events.
//!
//! A response is a series of writes. Each is a data event with its control event, a control event alone, or
//! a comment that keeps the line alive. `encode` spells them, and `feed` lets the readers of one stream
//! share what the first of them has encoded.

mod encode;
mod feed;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, timeout_at};

use self::encode::{Control, Encoding};
pub use self::feed::Feeds;
use self::feed::{Event, Feed};
use super::caller::Audience;
use super::{App, Problem, Share, headers, page};
use crate::protocol::{Position, View, cursor};
use crate::store::{Error, Reader};

/// The most stream data in one event, unless a single JSON message is larger.
const EVENT_BYTES: u64 = 768 << 10;
/// Well under the minute after which proxies commonly give up on a silent response.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
const COMMENT: &[u8] = b":\n\n";

pub(super) async fn respond(
    app: &Arc<App>,
    audience: Audience,
    reader: Reader,
    position: Position,
    echoed_cursor: Option<u64>,
    mut headers: HeaderMap,
) -> Result<Response, Problem> {
    let encoding = Encoding::of(&reader.config().content_type);
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/event-stream"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache, no-store, no-transform"));
    headers.insert(headers::ACCEL_BUFFERING, HeaderValue::from_static("no"));
    if encoding == Encoding::Base64 {
        headers.insert(headers::SSE_ENCODING, HeaderValue::from_static("base64"));
    }
    let mut session = Session {
        feed: app.feeds.join(reader.config().id),
        least_cursor: cursor::advance(echoed_cursor, reader.config().offset(position), app.store.now()),
        ends_at: Instant::now() + audience.within(app.settings.sse_lifetime, app.store.now()),
        app: app.clone(),
        reader,
        encoding,
        position,
        scanned: position,
        last_write: Write::Nothing,
        queued: None,
        _counted: Share::new(&app.metrics.sse_readers, 1),
    };
    // Made before the headers leave, so that a failure still has a status.
    let first = session.next().await?;
    let rest = stream::unfold(session, async |mut session| {
        Some((session.next().await.inspect_err(page::log_break).ok()??, session))
    });
    Ok(page::respond(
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

/// One reader's response.
struct Session {
    app: Arc<App>,
    reader: Reader,
    feed: Feed,
    encoding: Encoding,
    /// Where the reader would resume.
    position: Position,
    /// How far the stream has been looked at. The bytes between the two are an incomplete character.
    scanned: Position,
    least_cursor: u64,
    ends_at: Instant,
    last_write: Write,
    /// The control event of a data event that was too large to copy.
    queued: Option<Bytes>,
    _counted: Share,
}

impl Session {
    /// The next write, or none at the end of the response.
    async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.queued.is_some() || self.last_write == Write::Last {
            return Ok(self.queued.take());
        }
        let now = Instant::now();
        let quiet_until = self.ends_at.min(now + KEEP_ALIVE);
        if self.last_write != Write::Nothing && (now >= self.ends_at || self.app.store.is_ending_live_reads()) {
            return Ok(self.farewell());
        }
        loop {
            let view = self.reader.view();
            if let Err(refusal) = view.live().and_then(|view| self.reader.config().check_kept(self.position, view)) {
                // The reader learns why when it reconnects.
                return if self.last_write == Write::Nothing { Err(refusal.into()) } else { Ok(self.farewell()) };
            }
            if self.scanned < view.tail || view.closed || self.last_write == Write::Nothing {
                let event = match self.feed.find(self.position, self.scanned) {
                    Some(event) => event,
                    None => Box::pin(self.encode_event(view)).await?,
                };
                return Ok(Some(self.write(&event, view)));
            }
            match timeout_at(quiet_until, self.reader.changed(view)).await {
                Ok(Some(_)) => {}
                Err(_) if quiet_until < self.ends_at => {
                    self.feed.forget();
                    self.last_write = Write::Comment;
                    return Ok(Some(Bytes::from_static(COMMENT)));
                }
                Ok(None) | Err(_) => return Ok(self.farewell()),
            }
        }
    }

    /// Clients take a response that ends in anything but a control event for a broken one.
    fn farewell(&mut self) -> Option<Bytes> {
        let needs_control = std::mem::replace(&mut self.last_write, Write::Last) == Write::Comment;
        needs_control.then(|| self.control(self.position, self.scanned, self.reader.view()).after(&[]))
    }

    fn write(&mut self, event: &Event, view: View) -> Bytes {
        (self.position, self.scanned) = (event.control.next.position, event.scanned);
        let control = self.control(self.position, self.scanned, view);
        self.last_write = if control.is_last() { Write::Last } else { Write::Control };
        let write;
        (write, self.queued) = event.with_control(control);
        write
    }

    fn control(&self, next: Position, scanned: Position, view: View) -> Control {
        let is_last = view.closed && next >= view.tail;
        Control {
            next: self.reader.config().offset(next),
            cursor: (!is_last).then(|| cursor::current(self.app.store.now()).max(self.least_cursor)),
            up_to_date: is_last || (scanned >= view.tail && !view.closed),
        }
    }

    async fn encode_event(&mut self, view: View) -> Result<Event, Error> {
        let (start, rest) = (self.position, self.position..view.tail);
        if view.tail - start > EVENT_BYTES {
            self.app.turns.next().await;
        }
        let scanned = match self.encoding {
            Encoding::Json => self.reader.page_end(rest, EVENT_BYTES).await?,
            _ => self
                .reader
                .end_within(rest, EVENT_BYTES)
                .await?
                .filter(|&end| end > self.scanned)
                .unwrap_or(view.tail.min(start + EVENT_BYTES)),
        };
        let mut data =
            if start < scanned { page::read_whole(&mut self.reader, start..scanned).await? } else { Bytes::new() };
        let mut next = scanned;
        if self.encoding == Encoding::Text {
            if !(view.closed && scanned == view.tail) {
                data.truncate(encode::whole_characters(&data));
                next = start + data.len() as u64;
            }
            // The carriage return before this line feed has been sent as the line break that both make.
            if data.starts_with(b"\n")
                && start > view.earliest
                && self.reader.read_some(start - 1..start).await? == "\r"
            {
                data = data.slice(1..);
            }
        }
        let event = Event::new(start, scanned, self.encoding.data_event(&data), self.control(next, scanned, view));
        self.feed.share(&event);
        Ok(event)
    }
}
