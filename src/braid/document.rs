//! Braid on a document: writes, states, and the start of a series of updates.

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::Response;

use super::fields::{self, BraidFields, CURRENT_VERSION, MERGE_TYPE, PARENTS, VERSION};
use super::subscriber::Subscriber;
use super::{update, wire};
use crate::documents::{Document, Documents, Edit, Entry, Error, JSON_PATCH, MergeType, Point, Update, Version};
use crate::http::live::{Follower, Outbox};
use crate::http::{Audience, Exchange, Problem, caching, headers, request, response};
use crate::protocol::{Kind, Refusal, Retention};

pub async fn write(
    documents: &Arc<Documents>,
    exchange: Exchange<'_>,
    fields: BraidFields,
    edit: Edit,
) -> Result<Response, Problem> {
    let Exchange { app, name, request, .. } = exchange;
    let asked = request::creation(app, request)?;
    if asked.fork.is_some() || asked.closed || asked.retention != Retention::default() || asked.compact_by.is_some() {
        return Err(
            Error::Unfit("a document is not a fork, does not close, and keeps all of its history".into()).into()
        );
    }
    fields::refuse_producers(&request.headers)?;
    if let Edit::Snapshot(content) = &edit {
        if request.method == Method::PATCH || fields::is_merge_patch(&request.headers) {
            let message = "a patch needs a Content-Range, Patches, or the type of JSON Patch; PUT replaces a document";
            let problem = Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "UNSUPPORTED_PATCH", message);
            return Err(problem.with(HeaderName::from_static("accept-patch"), HeaderValue::from_static(JSON_PATCH)));
        }
        // That is how a stream's clients make sure that it exists.
        if content.is_empty() && !fields::asks_for_braid(request) {
            return Err(Refusal::WrongKind(Kind::Document).into());
        }
    }
    let update = Update {
        version: fields::only(&VERSION, &fields.version.unwrap_or_default())?.cloned(),
        parents: fields.parents,
        peer: fields.peer,
        merge_type: fields.merge_type,
        content_type: update::resource_type(&request.headers)?,
        method: request.method.as_str().into(),
        edit,
    };
    let written = documents.write(name, update, asked.expiry).await?;
    let sent =
        [(VERSION, headers::versions(&[written.version])), (CURRENT_VERSION, headers::versions(&written.current))];
    Ok(response::respond(StatusCode::OK, HeaderMap::from_iter(sent), Body::empty()))
}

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
    let from = match &fields.parents {
        Some(parents) => resumed_at(documents, &mut document, exchange, parents).await?,
        None => None,
    };
    let current = document.current().await?;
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
    let peer = fields.peer.clone().filter(|_| fields.subscribes);
    let mut subscriber = Subscriber::new(document, peer, current.end());
    let end = to.as_ref().map_or(current.end(), Point::end);
    let start = subscriber.begin(from, to, &current, &mut outbox).await?;
    let updates = Follower::start(wire::follow_options(app, audience, &fields, start, end), subscriber, outbox);
    Ok(wire::respond(&fields, &content_type, sent, Body::from_stream(updates)))
}

/// None if the reader needs a snapshot.
async fn resumed_at(
    documents: &Arc<Documents>,
    document: &mut Document,
    exchange: Exchange<'_>,
    parents: &[Version],
) -> Result<Option<Point>, Error> {
    match document.point(parents).await {
        // The reader's own write may still be on its way.
        Err(Error::UnknownVersions(_)) if document.form.merge_type == MergeType::Simpleton => {
            let reader = &*document.reader();
            let attempt = || async { Document::of(documents, reader.another())?.point(parents).await };
            documents.once_versions_arrive(exchange.name, attempt).await.map(Some)
        }
        Err(Error::UnknownVersions(unknown)) => {
            let current = document.current().await?;
            let have_lost = unknown.iter().all(|version| document.loses_to(version, &current));
            if have_lost { Ok(None) } else { Err(Error::UnknownVersions(unknown)) }
        }
        found => found.map(Some),
    }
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
    let version = point.as_ref().map_or_else(|| current.heads(), Point::versions);
    sent.insert(VERSION, headers::versions(&version));
    sent.extend(last.filter(|_| version.len() == 1).map(|last| (PARENTS, headers::versions(&last.parent_versions()))));
    sent.insert(header::CACHE_CONTROL, caching::revalidated(audience.is_public));
    if let Some(last) = last.filter(|_| point.as_ref().is_none_or(Point::is_whole)) {
        let etag = caching::document_etag(document.reader().config().content_id(last.end()), last.end());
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
