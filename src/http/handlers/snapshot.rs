//! Requests whose `offset` names a snapshot.

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::Response;

use super::overlay::Exchange;
use super::send::send_page;
use crate::access::Permission;
use crate::http::app::App;
use crate::http::headers;
use crate::http::request::query::SnapshotQuery;
use crate::http::request::{self, RequestBody};
use crate::http::response::{Coding, Page, Problem, caching, respond, respond_without_body};
use crate::protocol::{ContentType, Name, Offset};
use crate::store::NewSnapshot;

pub async fn answer(exchange: Exchange<'_>, query: SnapshotQuery, body: &mut RequestBody) -> Result<Response, Problem> {
    let answer = match (&exchange.request.method, query) {
        (&Method::GET | &Method::HEAD, SnapshotQuery::Newest) => redirect(exchange).await,
        (&Method::GET | &Method::HEAD, SnapshotQuery::At(offset)) => read(exchange, offset).await,
        (&Method::PUT, SnapshotQuery::At(offset)) => put(exchange, offset, body).await,
        (&Method::PUT, SnapshotQuery::Newest) => Err(Problem::bad_request(
            "INVALID_OFFSET",
            "say how far the snapshot reaches, as offset=OFFSET_snapshot with a Stream-Next-Offset value",
        )),
        // Ignoring the parameter would make a DELETE take the whole stream.
        _ => Err(Problem::wrong_method(HeaderValue::from_static("GET, HEAD, PUT, OPTIONS"))),
    };
    match answer {
        Err(problem) if problem.met_a_trim() => Err(name_newest(exchange.app, exchange.name, problem).await),
        answer => answer,
    }
}

/// Tells a reader whose offset has been trimmed where it can start instead.
pub async fn name_newest(app: &App, name: &Name, problem: Problem) -> Problem {
    match app.store.open(name).await.ok().and_then(|reader| reader.newest_snapshot()) {
        Some(newest) => problem.with(headers::SNAPSHOT_OFFSET, headers::offset_value(newest)),
        None => problem,
    }
}

async fn put(exchange: Exchange<'_>, offset: Offset, body: &mut RequestBody) -> Result<Response, Problem> {
    let (Exchange { app, caller, name, .. }, sent) = (exchange, &exchange.request.headers);
    caller.may(Permission::Write, name)?;
    let trim_before = request::offset(sent, &headers::TRIM_BEFORE)?;
    if trim_before.is_some() {
        caller.may(Permission::Admin, name)?;
    }
    let content_type = request::content_type(sent)?.unwrap_or_else(ContentType::octet_stream);
    let snapshot = NewSnapshot { offset, content_type, trim_before, body: body.read_to_store(app, name, sent).await? };
    let (is_new, earliest) = app.store.put_snapshot(name, snapshot).await?;
    let mut headers = HeaderMap::from_iter([
        (headers::SNAPSHOT_OFFSET, headers::offset_value(offset)),
        (headers::EARLIEST_OFFSET, headers::offset_value(earliest)),
    ]);
    if is_new {
        let path = format!("{}?offset={offset}_snapshot", exchange.request.uri.path());
        headers.insert(header::LOCATION, headers::value(app.settings.forwarding.url(exchange.request, &path)));
    }
    Ok(respond(if is_new { StatusCode::CREATED } else { StatusCode::OK }, headers, Body::empty()))
}

async fn redirect(Exchange { app, caller, name, request }: Exchange<'_>) -> Result<Response, Problem> {
    caller.may_read(name)?;
    let reader = app.store.open(name).await?;
    reader.view_as_stream()?;
    let offset =
        reader.newest_snapshot().map_or_else(|| "offset=-1".into(), |newest| format!("offset={newest}_snapshot"));
    // The other parameters keep their spelling, since a signature may cover it.
    let is_offset = |pair: &str| form_urlencoded::parse(pair.as_bytes()).any(|(key, _)| key == "offset");
    let pairs = request.uri.query().unwrap_or_default().split('&');
    let pairs: Vec<&str> = pairs.map(|pair| if is_offset(pair) { &offset } else { pair }).collect();
    let location = format!("{}?{}", app.settings.forwarding.public_path(request.uri.path()), pairs.join("&"));
    let headers = [(header::LOCATION, headers::value(location)), (header::CACHE_CONTROL, caching::NO_STORE)];
    Ok(respond(StatusCode::TEMPORARY_REDIRECT, HeaderMap::from_iter(headers), Body::empty()))
}

async fn read(Exchange { app, caller, name, request }: Exchange<'_>, offset: Offset) -> Result<Response, Problem> {
    let audience = caller.may_read(name)?;
    let stream = app.store.open(name).await?;
    stream.view_as_stream()?;
    let (snapshot, body) = app.store.open_snapshot(&stream, offset).await?;
    let (len, offset) = (body.view().tail, headers::offset_value(stream.config().offset(snapshot.position)));
    let mut headers =
        HeaderMap::from_iter([(headers::NEXT_OFFSET, offset.clone()), (headers::SNAPSHOT_OFFSET, offset)]);
    let is_get = request.method == Method::GET;
    if is_get {
        stream.touch();
    }
    caching::allow(caching::immutable, (audience, &stream), app.store.now(), &mut headers);

    let coding =
        Coding::negotiate(&request.headers, &snapshot.content_type).filter(|_| app.settings.compresses && is_get);
    let compression = coding.and_then(|coding| app.encoders.start(coding, len));
    if app.settings.compresses {
        headers::add_to_list(&mut headers, header::VARY, HeaderValue::from_static("accept-encoding"));
    }
    let etag = format!("\"{}:{}\"", snapshot.digest, compression.as_ref().map_or("identity", |it| it.name()));
    headers.insert(header::ETAG, headers::value(&etag));
    if caching::is_known(&request.headers, &etag) {
        return Ok(respond_without_body(StatusCode::NOT_MODIFIED, headers));
    }
    let mut response = if is_get {
        send_page(app, Page::new(body, 0..len), compression, headers).await?
    } else {
        headers.insert(header::CONTENT_LENGTH, len.into());
        respond_without_body(StatusCode::OK, headers)
    };
    // The body is stored as plain bytes, whatever its type.
    response.headers_mut().insert(header::CONTENT_TYPE, headers::value(snapshot.content_type.as_str()));
    Ok(response)
}
