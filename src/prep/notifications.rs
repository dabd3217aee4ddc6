//! The `message/rfc822` notification for each append, edit, closure and deletion.

use std::ops::ControlFlow;
use std::time::{Duration, UNIX_EPOCH};

use super::multipart::Multipart;
use crate::documents::{Document, Edit, Entry, PATCHES_TYPE, Patch};
use crate::http::live::{Append, Content, Flow, Formatter, Outbox, ResponseWatch, StreamEvent};
use crate::http::{Problem, caching, headers, offload};
use crate::protocol::{Kind, Position, Timestamp, View};
use crate::store::Reader;

/// Closing moves no offset, so its event's id is the tail's with this.
pub const CLOSED_SUFFIX: &str = "-closed";
/// A few hundred notifications more would overflow the npm client's stack.
const MAX_PER_RESPONSE: usize = 1000;

pub struct Notifications {
    multipart: Multipart,
    document: Option<Document>,
    wants_delta: bool,
    max_read: u64,
    responses: ResponseWatch,
    /// The writers of everything before this position have had their answers.
    answered_to: Position,
    sent: usize,
}

/// The tag that a plain GET would have, unless that would be one page of several.
pub fn etag(reader: &Reader, view: View, max_read: u64) -> Option<String> {
    let id = reader.config().content_id(view.tail);
    if reader.kind() == Kind::Document {
        return Some(caching::document_etag(id, view.tail));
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

/// The fields that every notification has. `view` is the resource just after the event.
fn fields(outbox: &Outbox, max_read: u64, method: &str, at: Timestamp, view: View, id_suffix: &str) -> String {
    let id = outbox.reader.config().offset(view.tail);
    let mut fields = format!("Method: {method}\r\nDate: {}\r\nEvent-ID: {id}{id_suffix}\r\n", date(at));
    let etag = view.live().ok().and_then(|view| etag(&outbox.reader, view, max_read));
    fields.extend(etag.map(|etag| format!("ETag: {etag}\r\n")));
    fields
}

/// A stream does not keep how each append came.
fn method_of_appends(reader: &Reader) -> &'static str {
    if reader.kind() == Kind::Upload { "PUT" } else { "POST" }
}

impl Notifications {
    pub fn new(
        multipart: Multipart,
        document: Option<Document>,
        wants_delta: bool,
        max_read: u64,
        responses: ResponseWatch,
    ) -> Self {
        Self { multipart, document, wants_delta, max_read, responses, answered_to: 0, sent: 0 }
    }

    async fn appended(&mut self, append: &Append, view: View, outbox: &mut Outbox) -> Result<(), Problem> {
        let config = outbox.reader.config();
        let mut fields = fields(outbox, self.max_read, method_of_appends(&outbox.reader), append.at, view, "");
        fields += &format!("Stream-Next-Offset: {}\r\n", config.offset(view.tail));
        let mut body = None;
        if self.wants_delta {
            fields += &format!("Content-Type: {}\r\n", config.content_type);
            let imitates = self.multipart.is_imitated_by(outbox.content_of(append).await?).await?;
            body = Some((outbox.content_of(append).await?, imitates));
        }
        self.multipart.add_message(outbox, fields.as_bytes(), body);
        Ok(())
    }

    /// For a document, what was appended is the record of an edit.
    async fn changed(&mut self, append: &Append, view: View, outbox: &mut Outbox) -> Result<(), Problem> {
        let Some(document) = &mut self.document else { return self.appended(append, view, outbox).await };
        let entry = document.entry_at(append.range.start).await?;
        let mut fields = [fields(outbox, self.max_read, &entry.method, append.at, view, ""), version_field(&entry)]
            .concat()
            .into_bytes();
        let mut body = None;
        if self.wants_delta {
            let len = append.range.end - append.range.start;
            outbox.acquire_permit(len).await?;
            let (label, content) = match document.edit_of(&entry).await? {
                Edit::Snapshot(content) => {
                    (format!("Content-Type: {}\r\n", document.form.content_type).into_bytes(), content)
                }
                Edit::Patches(ref patches) if let [patch] = &patches[..] => {
                    (patch.label().concat(), patch.content.clone())
                }
                Edit::Patches(patches) => {
                    let label = format!("Content-Type: {PATCHES_TYPE}\r\nPatches: {}\r\n", patches.len());
                    (
                        label.into_bytes(),
                        offload(&outbox.live.store, len as usize, move || Patch::join(&patches)).await?,
                    )
                }
            };
            fields.extend(label);
            body = Some((Content::Held(content.clone()), self.multipart.is_imitated_by(Content::Held(content)).await?));
        }
        document.reader().forget_read_ahead();
        self.multipart.add_message(outbox, &fields, body);
        Ok(())
    }
}

impl Formatter for Notifications {
    async fn write(&mut self, event: StreamEvent<'_>, outbox: &mut Outbox) -> Flow {
        let (view, now) = (outbox.reader.view(), outbox.live.store.now());
        let is_answered = match event {
            StreamEvent::Append(append) => append.range.end <= self.answered_to,
            StreamEvent::Closed | StreamEvent::Deleted => false,
            StreamEvent::Heartbeat | StreamEvent::End => true,
        };
        if !is_answered {
            self.responses.all_sent().await;
            self.answered_to = view.tail;
        }
        match event {
            StreamEvent::Append(append) => {
                self.changed(append, View { tail: append.range.end, closed: false, ..view }, outbox).await?;
            }
            StreamEvent::Closed => {
                let fields = fields(outbox, self.max_read, method_of_appends(&outbox.reader), now, view, CLOSED_SUFFIX)
                    + "Stream-Closed: true\r\n";
                self.multipart.add_message(outbox, fields.as_bytes(), None);
            }
            StreamEvent::Deleted => {
                let fields = fields(outbox, self.max_read, "DELETE", now, view, "-deleted");
                self.multipart.add_message(outbox, fields.as_bytes(), None);
                self.multipart.close(outbox);
            }
            StreamEvent::End => self.multipart.close(outbox),
            StreamEvent::Heartbeat => {}
        }
        self.sent += 1;
        Ok(if self.sent < MAX_PER_RESPONSE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    }
}
