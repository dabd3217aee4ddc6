//! Braid-HTTP on the streams' own URLs: versions, patches, subscriptions and merge types.
//!
//! A request is Braid's if it has one of the header fields in `fields`, or if its target is a document. What it means
//! then depends on the kind of its target, and each kind has a file. The versions of a `stream` are its offsets, those
//! of an `upload` count its bytes, and those of a `document` are whatever its writers chose.
//!
//! `update` parses the body of a write. `wire` formats the updates that readers get, `subscriber` chooses them for a
//! reader of a document, and `absent` serves a reader whose document does not exist yet. This module keeps no state of
//! its own: everything is in the store, or in `documents`.

mod absent;
mod document;
mod fields;
mod stream;
mod subscriber;
mod update;
mod upload;
mod wire;

use std::sync::Arc;

use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;

use self::fields::BraidFields;
use crate::access::Permission;
use crate::documents::{Document, Documents, MergeType};
use crate::http::{Exchange, Operation, Overlay, Problem, RequestBody, headers};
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
        let fields = BraidFields::of(&exchange.request.headers)?;
        if fields.subscribes && fields.version.is_some() {
            return Err(Problem::header(&fields::VERSION, "cannot go with Subscribe; resume with Parents"));
        }
        let is_head = exchange.request.method == Method::HEAD;
        let asks_for_progress = is_head && (fields.parents.is_some() || fields.is_bytestream);
        let Some(reader) = open(exchange).await? else {
            return match fields.merge_type {
                _ if asks_for_progress => Err(upload::nothing_received()),
                Some(MergeType::Simpleton) if fields.subscribes && !is_head => {
                    absent::subscribe(&self.documents, exchange, audience, fields).await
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
        if request.headers.contains_key(header::IF_MATCH) {
            return Err(Problem::header(
                &header::IF_MATCH,
                "cannot go with a Braid update, whose condition is Parents",
            ));
        }
        let (fields, reader) = (BraidFields::of(&request.headers)?, open(exchange).await?);
        match reader.as_ref().map(Reader::kind) {
            None if request.method != Method::PUT => return Err(Refusal::NotFound.into()),
            None if fields.is_bytestream || fields.current.is_some() => {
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
            _ => document::write(&self.documents, exchange, fields, edit).await,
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
        refusal.met_a_document()
            && (matches!(request.method, Method::GET | Method::HEAD | Method::PUT)
                || request.headers.contains_key(fields::VERSION))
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
