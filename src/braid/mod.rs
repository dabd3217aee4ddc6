//! Braid-HTTP on the streams' own URLs: versions, patches, subscriptions and merge types.
//!
//! A request is Braid's if it has one of the header fields in `fields`, or if its target is a document. What it means
//! then depends on the kind of its target, and each kind has a file. The versions of a `stream` are its offsets, those
//! of an `upload` count its bytes, and those of a `document` are whatever its writers chose.
//!
//! `update` parses the body of a write, `writing` applies it to a document, and `lifetime` changes the expiry with it.
//! `wire` formats the updates that readers get. For a reader of a document, `resuming` finds where it goes on, with the help
//! of `deleted`, and `subscriber` chooses its updates. `awaiting_creation` serves one whose document does not exist yet,
//! and `offset_reads` one who comes with an offset. This module keeps no state of its own: everything is in the store, or in
//! `documents`.

mod awaiting_creation;
mod deleted;
mod document;
mod fields;
mod lifetime;
mod offset_reads;
mod resuming;
mod stored_digest;
mod stream;
mod subscriber;
mod update;
mod upload;
mod wire;
mod writing;

use std::sync::Arc;

use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;

use self::fields::BraidFields;
use crate::access::Permission;
use crate::documents::{Document, Documents};
use crate::http::{Exchange, Operation, Overlay, Problem, RequestBody, headers, query, request};
use crate::protocol::{Kind, Refusal};
use crate::store::{Error, Reader};

const EXPOSED_HEADERS: HeaderValue = HeaderValue::from_static(
    "version, parents, current-version, subscribe, heartbeats, merge-type, version-type, repr-type",
);

pub struct Braid {
    documents: Arc<Documents>,
}

impl Braid {
    pub fn new(documents: Arc<Documents>) -> Self {
        Self { documents }
    }

    async fn read(&self, exchange: Exchange<'_>) -> Result<Response, Problem> {
        let audience = exchange.caller.may_read(exchange.name)?;
        if let Some(query) = offset_reads::query_of(exchange.request) {
            let document = Document::of(&self.documents, exchange.app.store.open(exchange.name).await?)?;
            return offset_reads::read(document, exchange, query).await;
        }
        let fields = BraidFields::of(&exchange.request.headers)?;
        if fields.subscribes && fields.version.is_some() {
            return Err(Problem::header(&fields::VERSION, "cannot go with Subscribe; resume with Parents"));
        }
        let is_head = exchange.request.method == Method::HEAD;
        let asks_for_progress = is_head && (fields.parents.is_some() || fields.is_bytestream);
        let Some(reader) = open(exchange).await? else {
            return match fields.merge_type {
                _ if asks_for_progress => Err(upload::nothing_received()),
                Some(merge_type) if merge_type.merges() && fields.subscribes && !is_head => {
                    awaiting_creation::subscribe(&self.documents, exchange, audience, (fields, merge_type)).await
                }
                _ => Err(Refusal::NotFound.into()),
            };
        };
        match reader.kind() {
            Kind::Document => {
                document::read(&self.documents, Document::of(&self.documents, reader)?, exchange, audience, fields)
                    .await
            }
            kind if fields.merge_type.is_some() => Err(Refusal::WrongKind(kind).into()),
            Kind::Upload if asks_for_progress => upload::received_so_far(exchange.app, &reader, &fields),
            _ => stream::read(reader, exchange, audience, &fields).await,
        }
    }

    async fn write(&self, exchange: Exchange<'_>, body: &mut RequestBody) -> Result<Response, Problem> {
        let Exchange { app, caller, name, request } = exchange;
        caller.may(Permission::Write, name)?;
        let (fields, reader) = (BraidFields::of(&request.headers)?, open(exchange).await?);
        let (kind, starts_upload) =
            (reader.as_ref().map(Reader::kind), fields.is_bytestream || fields.current.is_some());
        if kind.map_or(starts_upload || !fields::asks_for_braid(request), |kind| kind != Kind::Document) {
            request::refuse_conditions(request)?;
            if request.headers.contains_key(header::IF_MATCH) {
                return Err(Problem::header(
                    &header::IF_MATCH,
                    "cannot go with a Braid append, whose condition is Parents",
                ));
            }
        }
        match kind {
            None if request.method != Method::PUT => return Err(Refusal::NotFound.into()),
            None if starts_upload => {
                return upload::put(None, exchange, body, &fields).await;
            }
            Some(Kind::Upload) => return upload::put(reader, exchange, body, &fields).await,
            Some(kind) if fields.is_bytestream => return Err(Refusal::WrongKind(kind).into()),
            _ => {}
        }
        let edit = update::parse(&app.store, &request.headers, body.read(app, &request.headers).await?).await?;
        body.track_response(app, name);
        match reader {
            Some(reader) if reader.kind() == Kind::Stream => stream::append(reader, exchange, &fields, edit).await,
            // This update could be meant for a stream or a document. It creates neither, since a stream's kind can
            // never change.
            None if fields.version.is_none()
                && fields.merge_type.is_none()
                && stream::is_append(&app.store, &edit).await? =>
            {
                Err(Refusal::NotFound.into())
            }
            reader => writing::write(&self.documents, reader, exchange, fields, edit).await,
        }
    }
}

async fn open(exchange: Exchange<'_>) -> Result<Option<Reader>, Error> {
    match exchange.app.store.open(exchange.name).await {
        Err(Error::Refused(Refusal::NotFound)) => Ok(None),
        opened => opened.map(Some),
    }
}

impl Overlay for Braid {
    fn handles(&self, request: &Parts) -> bool {
        fields::asks_for_braid(request)
    }

    fn takes_over(&self, request: &Parts, refusal: &Problem) -> bool {
        match request.method {
            // The base protocol refuses a condition before it looks at the target.
            Method::PUT | Method::PATCH if writing::has_conditions(&request.headers) => true,
            _ if !refusal.met_a_document() => false,
            Method::GET | Method::HEAD => {
                !request.uri.query().is_some_and(query::has_read_parameters)
                    || offset_reads::query_of(request).is_some()
            }
            _ => request.method == Method::PUT || fields::has_version(&request.headers),
        }
    }

    fn respond<'a>(
        &'a self,
        exchange: Exchange<'a>,
        body: &'a mut RequestBody,
    ) -> BoxFuture<'a, Result<Response, Problem>> {
        Box::pin(async move {
            let is_read = exchange.request.method.is_safe();
            let answer = if is_read { self.read(exchange).await } else { self.write(exchange, body).await };
            let mut response = match answer {
                Ok(response) => response,
                Err(problem) if is_read => problem.into_response(),
                Err(problem) => return Err(problem.with(header::ACCESS_CONTROL_EXPOSE_HEADERS, EXPOSED_HEADERS)),
            };
            headers::add_to_list(response.headers_mut(), header::ACCESS_CONTROL_EXPOSE_HEADERS, EXPOSED_HEADERS);
            response.extensions_mut().insert(Operation::Braid);
            Ok(response)
        })
    }
}
