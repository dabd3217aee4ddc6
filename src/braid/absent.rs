//! Subscribing to a simpleton document that does not exist yet.

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::fields::{BraidFields, CURRENT_VERSION, MERGE_TYPE};
use super::subscriber::Subscriber;
use super::wire;
use crate::documents::{Document, Documents, Error, MergeType};
use crate::http::live::{FollowOptions, Follower, Outbox};
use crate::http::{App, Audience, Exchange, Problem, headers};
use crate::protocol::{ContentType, Name, Refusal};
use crate::store;

/// To its clients such a document is empty. Reading creates nothing, though.
pub async fn subscribe(
    documents: &Arc<Documents>,
    exchange: Exchange<'_>,
    audience: Audience,
    fields: BraidFields,
) -> Result<Response, Problem> {
    let snapshot: &[u8] = match &fields.parents {
        None => b"HTTP 200 OK\r\nVersion: \r\nParents: \r\nMerge-Type: simpleton\r\nContent-Length: 0\r\n\r\n",
        Some(parents) if parents.is_empty() => wire::HEARTBEAT,
        Some(parents) => return Err(Error::UnknownVersions(parents.clone()).into()),
    };
    let waiter = Waiter {
        options: wire::follow_options(exchange.app, audience, &fields, 0, 0),
        app: exchange.app.clone(),
        documents: documents.clone(),
        name: exchange.name.clone(),
        peer: fields.peer.clone(),
    };
    let rest = stream::unfold(Some(Box::new(waiter)), async |waiter| Box::pin(waiter?.next()).await).flatten();
    let sent = [(CURRENT_VERSION, headers::versions(&[])), (MERGE_TYPE, HeaderValue::from_static("simpleton"))];
    let body = Body::from_stream(stream::iter([Ok(Bytes::from_static(snapshot))]).chain(rest));
    Ok(wire::respond(&fields, &ContentType::text(), HeaderMap::from_iter(sent), body))
}

type Writes = stream::BoxStream<'static, Result<Bytes, store::Error>>;

struct Waiter {
    options: FollowOptions,
    app: Arc<App>,
    documents: Arc<Documents>,
    name: Name,
    peer: Option<Box<str>>,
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
            return Some((stream::iter([Ok(Bytes::from_static(wire::HEARTBEAT))]).boxed(), Some(self)));
        };
        let Self { options, app, documents, peer, .. } = *self;
        let document = Document::of(&documents, reader.another()).ok()?;
        document.form.admit_merge_type(Some(MergeType::Simpleton)).ok()?;
        let subscriber = Subscriber::new(document, peer, 0);
        Some((Follower::start(options, subscriber, Outbox::new(&app.live, reader)).boxed(), None))
    }
}
