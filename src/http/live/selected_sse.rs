//! Server-sent events for a read that has bounds, asks for records, or starts in a compacted form.
//!
//! Such readers differ too much to share their events, so each session encodes its own.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use tokio::time::{Instant, timeout_at};

use super::group::Progress;
use super::shared::{KEEP_ALIVE, LiveReads};
use super::sse::{COMMENT, EVENT_BYTES, Write, body_of, control, encode_event};
use super::sse_event::{Control, Encoding};
use crate::http::metrics::GaugeGuard;
use crate::http::offload::offload;
use crate::http::response::assembled::{AssembledPage, Assembler};
use crate::http::response::{Extension, SMALL_BYTES};
use crate::protocol::{Position, View, cursor};
use crate::store::{Error, Reader, Selected, Selector};

pub struct SelectedSession {
    live: Arc<LiveReads>,
    reader: Reader,
    selector: Selector,
    wants_records: bool,
    extension: &'static dyn Extension,
    /// How far the stream has been looked at. It may be past the selector's position by an incomplete character.
    scanned: Position,
    least_cursor: u64,
    ends_at: Instant,
    last_write: Write,
    _counted: GaugeGuard,
}

impl SelectedSession {
    pub fn new(
        live: &Arc<LiveReads>,
        lifetime: Duration,
        extension: &'static dyn Extension,
        (reader, selector): (Reader, Selector),
        wants_records: bool,
        echoed_cursor: Option<u64>,
    ) -> Self {
        Self {
            least_cursor: reader.advance_cursor(echoed_cursor, selector.position()),
            scanned: selector.position(),
            ends_at: Instant::now() + lifetime,
            last_write: Write::Nothing,
            _counted: GaugeGuard::new(&live.sse_readers, 1),
            live: live.clone(),
            reader,
            selector,
            wants_records,
            extension,
        }
    }

    /// The first write is made at once, so that a failure still has a status.
    pub async fn into_body(mut self) -> Result<Body, Error> {
        Ok(body_of(self.next().await?, Box::new(self), |mut session| async move { (session.next().await, session) }))
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let quiet_until = self.ends_at.min(Instant::now() + KEEP_ALIVE);
        while self.last_write != Write::Last {
            let is_over = Instant::now() >= self.ends_at || self.live.store.is_ending_live_reads();
            if is_over && self.last_write != Write::Nothing {
                break;
            }
            let view = match Box::pin(self.write_what_is_new()).await {
                Ok((Some(write), _)) => return Ok(Some(write)),
                Ok((None, view)) => view,
                Err(Error::Refused(_)) if self.last_write != Write::Nothing => break,
                Err(error) => return Err(error),
            };
            if Instant::now() >= quiet_until && quiet_until < self.ends_at {
                self.last_write = Write::Comment;
                return Ok(Some(Bytes::from_static(COMMENT)));
            }
            let until_end =
                self.selector.time_left(self.live.store.now()).map_or(KEEP_ALIVE, |left| left.min(KEEP_ALIVE));
            timeout_at(quiet_until.min(Instant::now() + until_end), self.reader.changed(view))
                .await
                .unwrap_or_default();
        }
        // Clients take a response that ends in anything but a control event for a broken one.
        let needs_control = std::mem::replace(&mut self.last_write, Write::Last) == Write::Comment;
        Ok(needs_control.then(|| self.control(self.reader.view(), None)(&self.reader, self.progress()).after(&[])))
    }

    /// Returns no write if there is nothing to say in the view that it returns.
    async fn write_what_is_new(&mut self) -> Result<(Option<Bytes>, View), Error> {
        let assembler = Assembler {
            store: &self.live.store,
            large_reads: &self.live.large_reads,
            wants_records: self.wants_records,
            counts_messages: true,
            max_bytes: EVENT_BYTES as usize,
        };
        let (selected, page) = assembler.select(&mut self.selector, &mut self.reader).await?;
        let view = selected.view;
        if selected.range.end <= self.scanned && !is_last(&selected) && self.last_write != Write::Nothing {
            return Ok((None, view));
        }
        let write = match page {
            Some(page) => self.write_page(&selected, page).await?,
            None => self.write_bytes(&selected).await?,
        };
        let has_ended = is_last(&selected) && self.selector.position() == selected.range.end;
        self.last_write = if has_ended { Write::Last } else { Write::Control };
        Ok((Some(write), view))
    }

    async fn write_page(&mut self, selected: &Selected, mut page: AssembledPage) -> Result<Bytes, Error> {
        let (range, is_json) = (&selected.range, self.reader.config().content_type.is_json());
        self.selector.advance(range.end, if is_json { page.messages } else { range.end - range.start });
        self.scanned = range.end;
        let control = self.control(selected.view, selected.until)(&self.reader, self.progress());
        offload(&self.live.store, page.body.len(), move || {
            page.body = Encoding::Json.data_event(if page.messages > 0 { &page.body } else { &[] }).into_bytes();
            control.push_to(&mut page.body);
            page.into_bytes()
        })
        .await
    }

    async fn write_bytes(&mut self, selected: &Selected) -> Result<Bytes, Error> {
        let (start, end) = (selected.range.start, selected.range.end);
        // At the end of the read, an incomplete character is not held back.
        let view = View { tail: end, closed: is_last(selected), ..selected.view };
        let (control, range) = (self.control(selected.view, selected.until), start..end.min(start + SMALL_BYTES));
        let event = encode_event(&self.live, &mut self.reader, range, view, control).await?;
        self.selector.advance(event.control.next.position, event.control.next.position - start);
        self.scanned = event.scanned;
        Ok(event.with_control(event.control.clone()).0)
    }

    fn progress(&self) -> Progress {
        Progress { position: self.selector.position(), scanned: self.scanned }
    }

    fn control(&self, view: View, until: Option<Position>) -> impl FnOnce(&Reader, Progress) -> Control + use<> {
        let usual = control(self.extension, cursor::current(self.live.store.now()).max(self.least_cursor), view);
        move |reader, progress| Control { reaches_until: until == Some(progress.position), ..usual(reader, progress) }
    }
}

/// Whether the read ends with the selected range.
fn is_last(selected: &Selected) -> bool {
    selected.reaches_until()
        || selected.reaches_limit
        || (selected.view.closed && selected.range.end == selected.view.tail)
}
