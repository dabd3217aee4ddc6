//! Per Resource Events (PREP): a GET that is answered with the resource, and then with a notification for each change.
//!
//! [`Prep`] is an overlay on the streams' own URLs. It handles a request whose `Accept-Events` header asks for PREP, and
//! `offer` parses that header. The response stays open, and `multipart` frames it: the first part is what a plain GET
//! would return, and the second holds the messages that `notifications` writes for appends, edits, trims, closure and
//! deletion. `delta` makes their bodies.
//!
//! Notifications are never stored or queued. Each is made from the stream's own data, and its id is made of offsets. So a
//! client that reconnects with `Last-Event-ID` gets those that it missed, from the same code that makes the live ones.

mod delta;
mod multipart;
mod notifications;
mod offer;

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::Response;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use self::multipart::Multipart;
use self::notifications::{CLOSED_SUFFIX, Notifications, date, event_id};
use self::offer::{ACCEPT_EVENTS, Dialect, Offer};
use crate::documents::{Document, Documents};
use crate::http::live::{Content, FollowOptions, Follower, Outbox};
use crate::http::{Exchange, GaugeGuard, Operation, Overlay, Problem, RequestBody, caching, headers, parse, response};
use crate::protocol::{Kind, Start, View};
use crate::store::{Error, Reader};

const EVENTS: HeaderName = HeaderName::from_static("events");
const OFFERED: HeaderValue =
    HeaderValue::from_static("PREP; accept=message/rfc822, \"prep\"; accept=\"message/rfc822\"");

pub struct Prep {
    documents: Arc<Documents>,
}

impl Prep {
    pub fn new(documents: Arc<Documents>) -> Self {
        Self { documents }
    }

    async fn notify(&self, exchange: Exchange<'_>, offer: Offer) -> Result<Response, Problem> {
        let Exchange { app, caller, name, request } = exchange;
        let audience = caller.may_read(name)?;
        let responses = app.pending_responses.watch(name);
        let mut reader = app.store.open(name).await?;
        let view = reader.view().live()?;
        reader.touch();
        let mut document =
            (reader.kind() == Kind::Document).then(|| Document::of(&self.documents, reader.another())).transpose()?;
        // Pruning a document's history changes nothing that a GET gives.
        let view = if document.is_some() { View { earliest: 0, ..view } } else { view };
        let etag = notifications::etag(&reader, view, app.settings.max_read);
        if let Some(etag) = etag.as_ref().filter(|etag| caching::is_known(&request.headers, etag)) {
            let sent = HeaderMap::from_iter([(header::ETAG, headers::value(etag))]);
            return Ok(response::respond_without_body(StatusCode::NOT_MODIFIED, sent));
        }
        let resumed = match parse::single(&request.headers, &headers::LAST_EVENT_ID)? {
            Some(id) => resume(&mut reader, &String::from_utf8_lossy(id), view).await?,
            None => None,
        };
        let modified =
            reader.time_of_append(view.tail).await.or_else(unless_refused)?.unwrap_or(reader.config().created_at);

        let has_first_part = resumed.is_none() || offer.dialect == Dialect::Later;
        let (multipart, mut outbox) = (Multipart::new(has_first_part)?, Outbox::new(&app.live, reader));
        let known = match resumed {
            Some(resumed) => {
                multipart.open(&mut outbox, "", Content::Held(Default::default()));
                resumed
            }
            None => {
                let (fields, content, known) =
                    representation(document.as_mut(), &mut outbox, view, app.settings.max_read).await?;
                multipart.open(&mut outbox, &fields, content);
                known
            }
        };

        let seconds = audience.within(app.settings.sse_lifetime.max(Duration::from_secs(1)), app.store.now()).as_secs();
        let mut sent = HeaderMap::from_iter([
            (EVENTS, headers::value(format!("protocol={}, status=200, expires={seconds}", offer.dialect.name()))),
            (ACCEPT_EVENTS, OFFERED),
            (header::CONTENT_TYPE, headers::value(multipart.content_type())),
            (header::CONTENT_SECURITY_POLICY, response::SANDBOX),
            (header::LAST_MODIFIED, headers::value(date(modified))),
            (header::VARY, HeaderValue::from_static("last-event-id")),
        ]);
        sent.extend(etag.map(|etag| (header::ETAG, headers::value(etag))));
        headers::set_live(&mut sent);
        let ends_at = Instant::now().checked_add(Duration::from_secs(seconds));
        let _counted = GaugeGuard::new(&app.metrics.prep_readers, 1);
        let options = FollowOptions {
            from: known.tail,
            until: None,
            ends_at,
            heartbeat: None,
            knows_of_closure: known.closed,
            known_earliest: document.is_none().then_some(known.earliest),
            _counted,
        };
        let notifications =
            Notifications::new(multipart, (document, known), offer.delta, app.settings.max_read, responses);
        let mut response =
            response::respond(StatusCode::OK, sent, Body::from_stream(Follower::start(options, notifications, outbox)));
        response.extensions_mut().insert(Operation::Prep);
        Ok(response)
    }
}

/// The resource as it was after an event. None if the reader needs the representation.
async fn resume(reader: &mut Reader, id: &str, view: View) -> Result<Option<View>, Error> {
    if id == "*" {
        return Ok(Some(view));
    }
    let open_id = id.strip_suffix(CLOSED_SUFFIX);
    let (offset, earliest) = headers::split_trim_suffix(open_id.unwrap_or(id));
    let Ok(start @ Start::At(_)) = offset.parse() else { return Ok(None) };
    let Some(tail) = reader.locate(start, reader.view()).await.map(Some).or_else(unless_refused)? else {
        return Ok(None);
    };
    if reader.kind() == Kind::Document && reader.time_of_append(tail).await.or_else(unless_refused)?.is_none() {
        return Ok(None);
    }
    let closed = open_id.is_some() && view.closed && tail == view.tail;
    Ok(Some(View { earliest: earliest.min(view.earliest), tail, closed, ..view }))
}

fn unless_refused<T>(error: Error) -> Result<Option<T>, Error> {
    if matches!(error, Error::Refused(_)) { Ok(None) } else { Err(error) }
}

/// The header fields and the body that a plain GET would give, and the resource as far as they reach.
async fn representation(
    document: Option<&mut Document>,
    outbox: &mut Outbox,
    view: View,
    max_read: u64,
) -> Result<(String, Content, View), Problem> {
    let (mut fields, content, end);
    if let Some(document) = document {
        let entry = document.current().await?;
        outbox.acquire_permit(entry.size).await?;
        (content, end) = (Content::Held(document.content_after(&entry).await?), entry.end());
        fields = format!("Content-Type: {}\r\n{}", document.form.content_type, notifications::version_field(&entry));
    } else {
        outbox.reader.check_history_is_whole()?;
        end = outbox.reader.page_end(view.earliest..view.tail, max_read).await?;
        content = outbox.page(view.earliest..end).await?;
        let config = outbox.reader.config();
        fields = format!(
            "Content-Type: {}\r\nStream-Earliest-Offset: {}\r\n",
            config.content_type,
            config.offset(view.earliest)
        );
        fields += &format!("Stream-Next-Offset: {}\r\n", config.offset(end));
    }
    let known = View { tail: end, closed: view.closed && end == view.tail, ..view };
    fields += &format!("Event-ID: {}\r\n", event_id(&outbox.reader, known));
    fields.extend(known.closed.then_some("Stream-Closed: true\r\n"));
    Ok((fields, content, known))
}

impl Overlay for Prep {
    fn handles(&self, request: &Parts) -> bool {
        Offer::of(request).is_some_and(|offer| offer.is_acceptable)
    }

    fn respond<'a>(
        &'a self,
        exchange: Exchange<'a>,
        _: &'a mut RequestBody,
    ) -> BoxFuture<'a, Result<Response, Problem>> {
        Box::pin(async move {
            let offer = Offer::of(exchange.request).ok_or(Error::Internal("a request for events has none"))?;
            self.notify(exchange, offer).await
        })
    }

    fn annotate(&self, request: &Parts, response: &mut Response) {
        let (is_success, sent) = (response.status().is_success(), response.headers_mut());
        if request.method == Method::HEAD && is_success {
            sent.insert(ACCEPT_EVENTS, OFFERED);
            headers::add_to_list(sent, header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from(ACCEPT_EVENTS));
        }
        let Some(offer) = Offer::of(request) else { return };
        headers::add_to_list(
            sent,
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            HeaderValue::from_static("events, accept-events"),
        );
        if !sent.contains_key(EVENTS) {
            let status = if is_success && !offer.is_acceptable { 406 } else { 412 };
            sent.insert(EVENTS, headers::value(format!("protocol={}, status={status}", offer.dialect.name())));
            sent.insert(header::CACHE_CONTROL, caching::NO_STORE);
        }
    }
}
