//! GET reads a stream: at once, after waiting for new data (a long-poll), or as server-sent events.

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;

use crate::http::app::App;
use crate::http::direct::Direct;
use crate::http::headers;
use crate::http::live::sse::{self, Session};
use crate::http::live::{DirectEvents, long_poll};
use crate::http::request::parse;
use crate::http::request::query::{self, Live, ReadQuery};
use crate::http::response::{
    Audience, Coding, Compression, Extension, Page, Problem, SANDBOX, SMALL_BYTES, caching, respond,
    respond_without_body,
};
use crate::protocol::{Name, Start};
use crate::store::Reader;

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
    let mut view = reader.view_as_stream()?;
    let position = match query.last.filter(|_| start == Start::Now) {
        Some(count) => Box::pin(reader.start_of_last(count, view)).await?,
        None if matches!(start, Start::At(_)) && is_yjs_stream(app, name) => {
            Box::pin(reader.locate_forgiving_one_more(start, view)).await?
        }
        None => reader.locate(start, view).await?,
    };
    reader.touch();

    // hyper keeps this map, and an idle SSE reader is little more than its connection.
    let mut headers = HeaderMap::with_capacity(if query.live == Some(Live::Sse) { 12 } else { 16 });
    if start == Start::Earliest {
        headers.insert(headers::EARLIEST_OFFSET, headers::offset_value(reader.config().offset(position)));
    }
    if query.last.is_some() {
        headers.insert(headers::START_OFFSET, headers::offset_value(reader.config().offset(position)));
    }
    match query.live {
        Some(Live::Sse) => {
            let lifetime = audience.within(app.settings.sse_lifetime, app.store.now());
            sse::describe(extension, &reader, position, &mut headers);
            let session = Session::new(&app.live, lifetime, extension, reader, position, query.cursor);
            return Box::pin(send_events(session, Direct::is_possible(request), headers)).await;
        }
        Some(Live::LongPoll) => {
            let timeout = audience.within(app.settings.long_poll_timeout, app.store.now());
            view = long_poll::wait(&app.live, timeout, &mut reader, position, view).await.live()?;
        }
        None => {}
    }
    reader.config().check_kept(position, view)?;
    let end = reader.page_end(position..view.tail, app.settings.max_read).await?;
    let may_compress = app.settings.compresses && query.live.is_none();
    let is_large = end - position > SMALL_BYTES;
    let coding = Coding::negotiate(&request.headers, &reader.config().content_type).filter(|_| may_compress);
    let is_direct = is_large && coding.is_none() && Direct::is_possible(request);
    if is_direct {
        reader.leave_bytes_in_files();
    }
    let (end, pinned) = reader.pin_against_retention(position..end, SMALL_BYTES).await?;
    let range = position..end;

    let (next, at_tail) = (reader.config().offset(range.end), range.end == view.tail);
    headers::set_next(&mut headers, next, at_tail && view.closed);
    extension.add_headers(&reader, at_tail && view.closed, &mut headers);
    if at_tail {
        headers.insert(headers::UP_TO_DATE, headers::TRUE);
    }
    if query.live.is_some() && !(at_tail && view.closed) {
        headers.insert(headers::CURSOR, reader.advance_cursor(query.cursor, range.end).into());
    }
    if start == Start::Now || range.is_empty() {
        headers.insert(header::CACHE_CONTROL, caching::NO_STORE);
    } else {
        allow_caching(app, audience, &reader, &mut headers);
    }
    if query.live.is_some() && range.is_empty() {
        return Ok(respond_without_body(StatusCode::NO_CONTENT, headers));
    }

    let (id, page) = (reader.config().id, Page::new(reader, range.clone()).with_pinned(pinned));
    let compression = coding.and_then(|coding| app.encoders.start(coding, page.len()));
    if may_compress {
        headers::add_to_list(&mut headers, header::VARY, const { HeaderValue::from_static("accept-encoding") });
    }
    if start != Start::Now {
        let etag = caching::etag(id, &range, view, compression.as_ref().map(Compression::name));
        headers.insert(header::ETAG, headers::value(&etag));
        if caching::is_known(&request.headers, &etag) {
            return Ok(respond_without_body(StatusCode::NOT_MODIFIED, headers));
        }
    }
    if is_direct {
        return Box::pin(send_page_directly(app, page, headers)).await;
    }
    send_page(app, page, compression, headers).await
}

async fn send_events(mut session: Session, is_direct: bool, headers: HeaderMap) -> Result<Response, Problem> {
    // This is made before the headers leave, so that a failure still has a status.
    let first = session.next().await?;
    Ok(match is_direct {
        true => Direct::Events(Box::new(DirectEvents::new(first, session))).into_response(headers),
        false => respond(StatusCode::OK, headers, session.into_body(first)),
    })
}

/// The Yjs server of the protocol's authors resumes after a snapshot by adding 1 to an offset, as if offsets counted
/// appends. Taken at its word, it would lose the first byte of the next update, and corrupt the document.
fn is_yjs_stream(app: &App, name: &Name) -> bool {
    app.settings.yjs_streams.iter().any(|glob| glob.matches(name))
}

fn allow_caching(app: &App, audience: Audience, reader: &Reader, headers: &mut HeaderMap) {
    let end = reader.deadline().into_iter().chain(audience.until).min();
    let seconds_left = end.map(|end| app.store.now().millis_until(end) / 1000);
    headers.insert(header::CACHE_CONTROL, caching::lifetime(audience.is_public, seconds_left));
    if !audience.is_public {
        // A browser's own cache outlives its user's sign-out.
        headers::add_to_list(headers, header::VARY, HeaderValue::from_static("authorization"));
    }
}

/// Answers with a page, after `headers`.
pub async fn send_page(
    app: &App,
    page: Page,
    compression: Option<Compression>,
    mut headers: HeaderMap,
) -> Result<Response, Problem> {
    describe_content(&page, &mut headers);
    let body = match compression {
        Some(compression) => {
            headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static(compression.name()));
            let permit = app.large_reads.acquire().await?;
            compression.apply(app.store.clone(), Box::pin(page.into_pieces(permit)).await?)
        }
        None => {
            headers.insert(header::CONTENT_LENGTH, page.len().into());
            page.into_body(&app.large_reads).await?
        }
    };
    Ok(respond(StatusCode::OK, headers, body))
}

async fn send_page_directly(app: &App, page: Page, mut headers: HeaderMap) -> Result<Response, Problem> {
    describe_content(&page, &mut headers);
    headers.insert(header::CONTENT_LENGTH, page.len().into());
    Ok(Direct::Page(Box::new(page.open(app.large_reads.acquire().await?).await?)).into_response(headers))
}

fn describe_content(page: &Page, headers: &mut HeaderMap) {
    headers.insert(header::CONTENT_TYPE, headers::value(page.content_type().as_str()));
    headers.insert(header::CONTENT_SECURITY_POLICY, SANDBOX);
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
        (None, None, Some(_)) => {
            Err(query::invalid("a live read needs an offset; offset=-1 is the start, and offset=now the tail"))
        }
    }
}
