//! The `message/rfc822` notification for each append, edit, trim, closure and deletion.

use std::ops::{ControlFlow, Range};
use std::time::{Duration, UNIX_EPOCH};

use super::delta;
use super::multipart::Multipart;
use super::offer::Preferences;
use crate::documents::{Document, Entry};
use crate::http::live::{Append, Content, Flow, Formatter, Outbox, ResponseWatch, StreamEvent};
use crate::http::{Problem, caching, headers};
use crate::protocol::{Kind, Position, Timestamp, View, append_methods};
use crate::store::Reader;

/// Closing moves no offset, so its event's id ends in this.
pub const CLOSED_SUFFIX: &str = "-closed";
/// A few hundred notifications more would overflow the npm client's stack.
const MAX_PER_RESPONSE: usize = 1000;

pub struct Notifications {
    multipart: Multipart,
    document: Option<Document>,
    delta: Option<Preferences>,
    max_read: u64,
    responses: ResponseWatch,
    /// The resource as the reader knows it.
    known: View,
    /// The writers of everything before this position have had their answers.
    answered_to: Position,
    sent: usize,
}

/// The tag that a plain GET would have, unless that would be one page of several.
pub fn etag(reader: &Reader, view: View, max_read: u64) -> Option<String> {
    let id = reader.config().content_id(view.tail);
    if reader.kind() == Kind::Document {
        return Some(caching::document_etag((id, view.tail)));
    }
    (view.tail.checked_sub(view.earliest)? <= max_read)
        .then(|| caching::etag(id, &(view.earliest..view.tail), view, "", None))
}

pub fn date(time: Timestamp) -> String {
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(time.0))
}

pub fn version_field(entry: &Entry) -> String {
    format!("Version: {}\r\n", String::from_utf8_lossy(headers::versions(&entry.heads()).as_bytes()))
}

/// The id of the event after which the resource is as `view` says.
pub fn event_id(reader: &Reader, view: View) -> String {
    let closure = if view.closed { CLOSED_SUFFIX } else { "" };
    format!("{}{}{closure}", reader.config().offset(view.tail), headers::trim_suffix(view.earliest))
}

/// An empty range is that of a bare close.
fn method_of(reader: &Reader, appended: Range<Position>) -> String {
    let stored = reader.attribute(append_methods::ATTRIBUTE).unwrap_or_default();
    if reader.kind() == Kind::Upload { "PUT" } else { append_methods::method_of(&stored, appended) }.into()
}

impl Notifications {
    pub fn new(
        multipart: Multipart,
        (document, known): (Option<Document>, View),
        delta: Option<Preferences>,
        max_read: u64,
        responses: ResponseWatch,
    ) -> Self {
        Self { multipart, document, delta, max_read, responses, known, answered_to: 0, sent: 0 }
    }

    /// The fields that every notification has. `view` is the resource just after the event.
    fn fields(&self, outbox: &Outbox, method: &str, at: Timestamp, view: View) -> String {
        let deletion = if view.live().is_ok() { "" } else { "-deleted" };
        let id = event_id(&outbox.reader, View { closed: view.closed && deletion.is_empty(), ..view });
        let mut fields = format!("Method: {method}\r\nDate: {}\r\nEvent-ID: {id}{deletion}\r\n", date(at));
        let etag = view.live().ok().and_then(|view| etag(&outbox.reader, view, self.max_read));
        fields.extend(etag.map(|etag| format!("ETag: {etag}\r\n")));
        fields.extend((view.closed && !self.known.closed).then_some("Stream-Closed: true\r\n"));
        fields
    }

    async fn appended(&mut self, append: &Append, view: View, outbox: &mut Outbox) -> Result<(), Problem> {
        let mut fields = self.fields(outbox, &method_of(&outbox.reader, append.range.clone()), append.at, view);
        fields += &format!("Stream-Next-Offset: {}\r\n", outbox.reader.config().offset(view.tail));
        let (mut fields, mut body) = (fields.into_bytes(), None);
        if let Some(preferences) = &self.delta
            && let Some((label, content)) = delta::of_append(append, preferences, outbox).await?
        {
            fields.extend(label);
            // The search for a delimiter uses the content up.
            let imitates = self.multipart.is_imitated_by(content).await?;
            body = Some((outbox.content_of(append).await?, imitates));
        }
        self.multipart.add_message(outbox, &fields, body);
        Ok(())
    }

    /// For a document, what was appended is the record of an edit.
    async fn changed(&mut self, append: &Append, view: View, outbox: &mut Outbox) -> Result<(), Problem> {
        let Some(document) = &mut self.document else { return self.appended(append, view, outbox).await };
        let (entry, mut label, mut body) = (document.entry_at(append.range.start).await?, Vec::new(), None);
        if let Some(preferences) = &self.delta
            && let Some((fields, content)) = delta::of_edit(document, &entry, preferences, outbox).await?
        {
            let imitates = self.multipart.is_imitated_by(Content::Held(content.clone())).await?;
            (label, body) = (fields, Some((Content::Held(content), imitates)));
        }
        document.reader().forget_read_ahead();
        let fields = self.fields(outbox, &entry.method, append.at, view) + version_field(&entry).as_str();
        self.multipart.add_message(outbox, &[fields.as_bytes(), &label].concat(), body);
        Ok(())
    }
}

impl Formatter for Notifications {
    async fn write(&mut self, event: StreamEvent<'_>, outbox: &mut Outbox) -> Flow {
        let (latest, now, mut view) = (outbox.reader.view(), outbox.live.store.now(), self.known);
        let is_answered = match event {
            StreamEvent::Append(append) => append.range.end <= self.answered_to && !latest.closed,
            // The last append has told of that.
            StreamEvent::Closed if self.known.closed => return Ok(ControlFlow::Continue(())),
            StreamEvent::Closed | StreamEvent::Trimmed { .. } | StreamEvent::Deleted => false,
            StreamEvent::Heartbeat | StreamEvent::End => true,
        };
        if !is_answered {
            self.responses.all_sent().await;
            self.answered_to = latest.tail;
        }
        match event {
            StreamEvent::Append(append) => {
                (view.tail, view.closed) = (append.range.end, latest.closed && latest.tail == append.range.end);
                self.changed(append, view, outbox).await?;
            }
            StreamEvent::Closed => {
                view.closed = true;
                let fields = self.fields(outbox, &method_of(&outbox.reader, view.tail..view.tail), now, view);
                self.multipart.add_message(outbox, fields.as_bytes(), None);
            }
            StreamEvent::Trimmed { earliest } => {
                view.earliest = earliest;
                let start = format!("Stream-Earliest-Offset: {}\r\n", outbox.reader.config().offset(earliest));
                self.multipart.add_message(
                    outbox,
                    (self.fields(outbox, "PATCH", now, view) + start.as_str()).as_bytes(),
                    None,
                );
            }
            StreamEvent::Deleted => {
                view.life = latest.life;
                self.multipart.add_message(outbox, self.fields(outbox, "DELETE", now, view).as_bytes(), None);
                self.multipart.close(outbox);
            }
            StreamEvent::End => self.multipart.close(outbox),
            StreamEvent::Heartbeat => {}
        }
        (self.known, self.sent) = (view, self.sent + 1);
        Ok(if self.sent < MAX_PER_RESPONSE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    }
}
