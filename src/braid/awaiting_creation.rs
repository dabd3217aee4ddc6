//! Subscribing to a document that merges, and that does not exist yet.

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::fields::{BraidFields, CURRENT_VERSION, MERGE_TYPE};
use super::resuming::{AwaitedVersion, gone};
use super::subscriber::Subscriber;
use super::{deleted, wire};
use crate::access::Permission;
use crate::documents::{Document, Documents, Form, MergeType};
use crate::http::live::{FollowOptions, Follower, Outbox};
use crate::http::{App, Audience, Exchange, Problem, headers};
use crate::protocol::{ContentType, Name, Refusal};
use crate::store;

/// To its clients such a document is empty. Reading creates nothing, though.
pub async fn subscribe(
    documents: &Arc<Documents>,
    exchange: Exchange<'_>,
    audience: Audience,
    (fields, merge_type): (BraidFields, MergeType),
) -> Result<Response, Problem> {
    let (mut first, mut awaited) = (Bytes::from_static(wire::HEARTBEAT), None);
    match &fields.parents {
        None => {
            let (name, content) = (merge_type.as_str(), merge_type.first_content());
            let head = format!(
                "HTTP 200 OK\r\nVersion: \r\nParents: \r\nMerge-Type: {name}\r\nContent-Length: {}\r\n\r\n",
                content.len()
            );
            first = [head.as_bytes(), &content].concat().into();
        }
        Some(parents) if parents.is_empty() => {}
        Some(parents) if deleted::is_marked(&exchange.app.store, exchange.name, parents).await? => return Err(gone()),
        Some(parents) => awaited = Some(AwaitedVersion::of(&fields, parents).ok_or_else(gone)?),
    }
    let content_type = expected_type(documents, exchange, merge_type);
    let waiter = Waiter {
        options: wire::follow_options(exchange.app, audience, &fields, 0, 0),
        app: exchange.app.clone(),
        documents: documents.clone(),
        name: exchange.name.clone(),
        peer: fields.peer.clone(),
        merge_type,
        awaited,
    };
    let rest = stream::unfold(Some(Box::new(waiter)), async |waiter| Box::pin(waiter?.next()).await).flatten();
    let sent = [(CURRENT_VERSION, headers::versions(&[])), (MERGE_TYPE, HeaderValue::from_static(merge_type.as_str()))];
    let body = Body::from_stream(stream::iter([Ok(first)]).chain(rest));
    Ok(wire::respond(&fields, &content_type, HeaderMap::from_iter(sent), body))
}

/// The first type in `Accept` that the document could have. Only a subscriber who may write can choose it for others.
fn expected_type(
    documents: &Documents,
    Exchange { caller, name, request, .. }: Exchange<'_>,
    merge_type: MergeType,
) -> ContentType {
    let form = |accepted: &str| {
        let weight = accepted.split(';').find_map(|part| part.trim().strip_prefix("q=")).map(str::parse::<f32>);
        let named = ContentType::new(accepted.split(";q=").next()?.split("; q=").next()?).ok()?;
        let is_usable =
            weight != Some(Ok(0.0)) && !named.essence().contains('*') && named.essence() != wire::HISTORY_TYPE;
        Form::new(named, merge_type).ok().filter(|_| is_usable)
    };
    match headers::list(&request.headers, &header::ACCEPT).find_map(form) {
        Some(form) if caller.may(Permission::Write, name).is_ok() => documents.await_form(name, form).content_type,
        Some(form) => form.content_type,
        None if merge_type == MergeType::Json => ContentType::json(),
        None => ContentType::text(),
    }
}

type Writes = stream::BoxStream<'static, Result<Bytes, store::Error>>;

struct Waiter {
    options: FollowOptions,
    app: Arc<App>,
    documents: Arc<Documents>,
    name: Name,
    peer: Option<Box<str>>,
    merge_type: MergeType,
    awaited: Option<AwaitedVersion>,
}

impl Waiter {
    /// A heartbeat, or all of the rest. The reader learns of any failure when it reconnects.
    async fn next(self: Box<Self>) -> Option<(Writes, Option<Box<Self>>)> {
        let heartbeat_at = Instant::now() + self.options.heartbeat?;
        let reader = loop {
            let (creation, now) = (self.documents.some_creation(), Instant::now());
            if self.app.store.is_ending_live_reads() || self.options.ends_at.is_some_and(|end| end <= now) {
                return None;
            }
            match self.app.store.open(&self.name).await {
                Err(store::Error::Refused(Refusal::NotFound)) if now < heartbeat_at => {
                    tokio::time::timeout_at(heartbeat_at, creation).await.unwrap_or_default();
                }
                Err(store::Error::Refused(Refusal::NotFound)) => break None,
                opened => break Some(opened.ok()?),
            }
        };
        let Some(reader) = reader else {
            if self.awaited.as_ref().is_some_and(AwaitedVersion::is_overdue) {
                return Some((stream::iter([Ok(wire::error_update(StatusCode::GONE))]).boxed(), None));
            }
            return Some((stream::iter([Ok(Bytes::from_static(wire::HEARTBEAT))]).boxed(), Some(self)));
        };
        let Self { options, app, documents, peer, merge_type, awaited, .. } = *self;
        let document = Document::of(&documents, reader.another()).ok()?;
        document.form.admit_merge_type(Some(merge_type)).ok()?;
        let mut subscriber = Subscriber::new(document, peer, 0);
        subscriber.awaited = awaited;
        Some((Follower::start(options, subscriber, Outbox::new(&app.live, reader)).boxed(), None))
    }
}
