//! GET reads a stream: at once, after waiting for new data (a long-poll), or as server-sent events.

use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;

use super::read::{Extent, Read};
use super::selected;
use crate::http::app::App;
use crate::http::direct::Direct;
use crate::http::headers;
use crate::http::live::sse::{self, Session};
use crate::http::live::{DirectEvents, SelectedSession, long_poll};
use crate::http::request::parse;
use crate::http::request::query::{self, Live, ReadQuery};
use crate::http::response::{Audience, Extension, Problem, respond, respond_without_body};
use crate::protocol::{Name, Position, Start, View};
use crate::store::Selector;

pub async fn read(
    app: &App,
    audience: Audience,
    extension: &'static dyn Extension,
    name: &Name,
    request: &Parts,
) -> Result<Response, Problem> {
    let query = ReadQuery::parse(request.uri.query().unwrap_or_default())?;
    let start = start_of(&query, &request.headers)?;
    let mut reader = app.store.open(name).await?;
    let view = reader.view_as_stream()?;
    let has_form = reader.has_compacted_form();
    let position = match query.last.filter(|_| start == Start::Now) {
        Some(count) => {
            let tail = Box::pin(reader.locate(query.before.unwrap_or(Start::Now), view)).await?;
            Box::pin(reader.start_of_last(count, View { tail, ..view })).await?
        }
        None if has_form && let Some(position) = Selector::start_in_form(&reader, start, &query.selection) => position,
        None if matches!(start, Start::At(_)) && is_yjs_stream(app, name) => {
            Box::pin(reader.locate_forgiving_one_more(start, view)).await?
        }
        None => reader.locate(start, view).await?,
    };
    reader.touch();

    // hyper keeps this map, and an idle SSE reader is little more than its connection.
    let mut headers = HeaderMap::with_capacity(if query.live == Some(Live::Sse) { 12 } else { 16 });
    if start == Start::Earliest {
        headers.insert(headers::EARLIEST_OFFSET, headers::offset_value(reader.config().offset(view.earliest)));
    }
    if query.last.is_some() {
        headers.insert(headers::START_OFFSET, headers::offset_value(reader.config().offset(position)));
    }
    let is_plain = !has_form && !query.has_options();
    let read = Read { app, audience, extension, request, query, start, reader, headers };
    match read.query.live {
        Some(Live::Sse) if is_plain => Box::pin(send_events(read, position)).await,
        Some(Live::Sse) => Box::pin(send_selected_events(read, position)).await,
        _ if is_plain => send_plain_page(read, position, view).await,
        _ => Box::pin(selected::answer(read, position)).await,
    }
}

async fn send_plain_page(mut read: Read<'_>, position: Position, mut view: View) -> Result<Response, Problem> {
    let app = read.app;
    if read.query.live.is_some() {
        let timeout = read.audience.within(app.settings.long_poll_timeout, app.store.now());
        view = long_poll::wait(&app.live, timeout, &mut read.reader, position, view).await.live()?;
    }
    read.reader.config().check_kept(position, view)?;
    let range = position..read.reader.page_end(position..view.tail, app.settings.max_read).await?;
    read.answer_with(Extent { view, range, assembled: None, until: None, may_be_cached: true, variant: String::new() })
        .await
}

async fn send_events(read: Read<'_>, position: Position) -> Result<Response, Problem> {
    let Read { app, audience, extension, request, query, reader, mut headers, .. } = read;
    let lifetime = audience.within(app.settings.sse_lifetime, app.store.now());
    sse::describe(extension, &reader, position, &mut headers);
    let mut session = Session::new(&app.live, lifetime, extension, reader, position, query.cursor);
    // This is made before the headers leave, so that a failure still has a status.
    let first = session.next().await?;
    Ok(match Direct::is_possible(request) {
        true => Direct::Events(Box::new(DirectEvents::new(first, session))).into_response(headers),
        false => respond(StatusCode::OK, headers, session.into_body(first)),
    })
}

async fn send_selected_events(mut read: Read<'_>, position: Position) -> Result<Response, Problem> {
    let mut selector = Selector::new(&mut read.reader, read.start, position, &read.query.selection).await?;
    // The session selects again, and deals with a form that is replaced just now.
    let selected = match selector.select(&mut read.reader).await {
        Err(error) if error.may_be_from_a_new_form() => None,
        selected => Some(selected?),
    };
    if read.query.selection.since.is_some() {
        read.headers
            .insert(headers::START_OFFSET, headers::offset_value(read.reader.config().offset(selector.position())));
    }
    if !read.query.wants_records && selected.as_ref().is_some_and(|selected| selector.is_plain(selected)) {
        return send_events(read, selector.position()).await;
    }
    let Read { app, audience, extension, request, query, reader, mut headers, .. } = read;
    // A browser reconnects whenever a response ends, and only this status stops it.
    let is_finished = selected.is_some_and(|selected| selected.range.is_empty() && selected.reaches_until());
    if is_finished && request.headers.contains_key(headers::LAST_EVENT_ID) {
        headers::set_live(&mut headers);
        headers.insert(headers::UNTIL_REACHED, headers::TRUE);
        return Ok(respond_without_body(StatusCode::NO_CONTENT, headers));
    }
    sse::describe(extension, &reader, selector.position(), &mut headers);
    if query.wants_records {
        headers.remove(headers::SSE_ENCODING);
    }
    let lifetime = audience.within(app.settings.sse_lifetime, app.store.now());
    let session =
        SelectedSession::new(&app.live, lifetime, extension, (reader, selector), query.wants_records, query.cursor);
    Ok(respond(StatusCode::OK, headers, session.into_body().await?))
}

/// The Yjs server of the protocol's authors resumes after a snapshot by adding 1 to an offset, as if offsets counted
/// appends. Taken at its word, it would lose the first byte of the next update, and corrupt the document.
fn is_yjs_stream(app: &App, name: &Name) -> bool {
    app.settings.yjs_streams.iter().any(|glob| glob.matches(name))
}

/// A browser that reconnects repeats its first URL, and says in a header how far it got.
fn start_of(query: &ReadQuery, request: &HeaderMap) -> Result<Start, Problem> {
    let resumed = if query.live == Some(Live::Sse) { parse::word(request, &headers::LAST_EVENT_ID)? } else { None };
    match (resumed.filter(|id| !id.is_empty()), query.offset, query.live) {
        (Some(id), ..) => {
            id.parse().map_err(|_| Problem::header(&headers::LAST_EVENT_ID, "must be the id of a control event"))
        }
        (None, Some(offset), _) => Ok(offset),
        // Like `now`, it is relative to the tail, and so is never cached.
        (None, None, _) if query.last.is_some() => Ok(Start::Now),
        (None, None, None) => Ok(Start::Earliest),
        (None, None, _) if query.selection.since.is_some() => Ok(Start::Earliest),
        (None, None, Some(_)) => {
            Err(query::invalid("a live read needs an offset; offset=-1 is the start, and offset=now the tail"))
        }
    }
}
