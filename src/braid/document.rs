//! Reading a document: one of its states, or the start of a series of updates.

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::Response;

use super::fields::{BraidFields, CURRENT_VERSION, MERGE_TYPE, PARENTS, VERSION};
use super::resuming::{Resumption, resume};
use super::subscriber::Subscriber;
use super::wire;
use crate::documents::{Document, Documents, Entry, MergeType, Point};
use crate::http::live::{Follower, Outbox};
use crate::http::{Audience, Exchange, Problem, caching, headers, response};

pub async fn read(
    documents: &Arc<Documents>,
    mut document: Document,
    exchange: Exchange<'_>,
    audience: Audience,
    fields: BraidFields,
) -> Result<Response, Problem> {
    document.form.admit_merge_type(fields.merge_type)?;
    let to = match &fields.version {
        Some(version) => Some(document.point(version).await?),
        None => None,
    };
    let before = document.current().await?;
    let from = resume(documents, &mut document, exchange, &fields).await?;
    // An awaited version comes after all that was there before it was looked for.
    let current = if matches!(from, Resumption::Awaiting(_)) { before } else { document.current().await? };
    let mut sent = HeaderMap::from_iter([(CURRENT_VERSION, headers::versions(&current.heads()))]);
    if document.form.merge_type != MergeType::None {
        sent.insert(MERGE_TYPE, HeaderValue::from_static(document.form.merge_type.as_str()));
    }
    let is_head = exchange.request.method == Method::HEAD;
    if !is_head {
        document.reader().touch();
    }
    if is_head || !(fields.subscribes || fields.parents.is_some()) {
        return state(document, exchange, audience, to, current, sent).await;
    }

    let (app, content_type) = (exchange.app, document.form.content_type.clone());
    let mut outbox = Outbox::new(&app.live, document.reader().another());
    // A reader that must start again may have writes on their way, which its snapshot lacks, so those are sent back to it.
    let starts_again = fields.parents.is_some() && matches!(from, Resumption::FromSnapshot);
    let peer = fields.peer.clone().filter(|_| fields.subscribes && !starts_again);
    let mut subscriber = Subscriber::new(document, peer, current.end());
    let end = to.as_ref().map_or(current.end(), Point::end);
    let start = subscriber.begin(from, to, &current, &mut outbox).await?;
    let updates = Follower::start(wire::follow_options(app, audience, &fields, start, end), subscriber, outbox);
    Ok(wire::respond(&fields, &content_type, sent, Body::from_stream(updates)))
}

/// The whole document, at a point or else as it is.
async fn state(
    mut document: Document,
    exchange: Exchange<'_>,
    audience: Audience,
    point: Option<Point>,
    current: Entry,
    mut sent: HeaderMap,
) -> Result<Response, Problem> {
    let Exchange { app, request, .. } = exchange;
    let last = point.as_ref().map_or(Some(&current), Point::last);
    // The empty content before the first update would not be JSON.
    if last.is_none() && document.form.content_type.is_json() && document.form.merge_type != MergeType::Json {
        return Err(Problem::new(
            StatusCode::NOT_FOUND,
            "NOT_FOUND",
            "the document had no content at the empty version",
        ));
    }
    let version = point.as_ref().map_or_else(|| current.heads(), Point::versions);
    sent.insert(VERSION, headers::versions(&version));
    sent.extend(last.filter(|_| version.len() == 1).map(|last| (PARENTS, headers::versions(&last.parent_versions()))));
    sent.insert(header::CACHE_CONTROL, caching::revalidated(audience.is_public));
    if let Some(last) = last.filter(|_| point.as_ref().is_none_or(Point::is_whole)) {
        let etag = caching::document_etag(document.revision_at(last.end()));
        sent.insert(header::ETAG, headers::value(&etag));
        if caching::is_known(&request.headers, &etag) {
            return Ok(response::respond_without_body(StatusCode::NOT_MODIFIED, sent));
        }
    }
    sent.insert(header::CONTENT_TYPE, headers::value(document.form.content_type.as_str()));
    if request.method == Method::HEAD {
        sent.extend(point.is_none().then(|| (header::CONTENT_LENGTH, current.size.into())));
        response::describe_lifetime(document.reader(), app.store.now(), &mut sent);
        return Ok(response::respond_without_body(StatusCode::OK, sent));
    }
    let permit = app.large_reads.acquire_for(last.map_or(0, |last| last.size)).await?;
    let content = match &point {
        Some(point) => document.content_at(point).await?,
        None => document.content_after(&current).await?,
    };
    sent.extend([(header::CONTENT_LENGTH, content.len().into()), (header::CONTENT_SECURITY_POLICY, response::SANDBOX)]);
    Ok(response::respond(StatusCode::OK, sent, response::body_with_permit(content, permit)))
}
