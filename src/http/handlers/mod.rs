//! The handlers, with a file for each method on a stream's URL, and one for the health routes.
//!
//! The router sends every request for a stream to [`handle`], whatever its method, because the method alone does not
//! decide who answers. An [`Overlay`] may handle a request by its headers, or take over one that the base protocol has
//! refused. Otherwise `dispatch` checks the permission that the method needs, and calls its handler.
//!
//! `get` finds where a read starts, and `selected` finds where it ends if it has options. `read` then gives it its
//! headers, and `send` its body. Requests for a `snapshot` have a file of their own, whatever their method.
//!
//! Handlers hold no rules of the protocol. Each parses its request, calls the store, and builds the response.

mod delete;
pub mod get;
pub mod head;
pub mod health;
mod overlay;
mod patch;
pub mod post;
mod put;
mod read;
mod selected;
mod send;
mod snapshot;

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, header};
use axum::response::Response;

pub use self::overlay::{Exchange, Overlay};
pub use self::send::send_page;
use super::app::App;
use super::headers::{self, METHODS};
use super::request::{Caller, RequestBody, query, refuse_conditions, target};
use super::response::{Problem, caching};
use crate::access::{Credentials, Permission};
use crate::traces;

/// No cached page may answer a request that an overlay would.
const OVERLAY_HEADERS: HeaderValue = HeaderValue::from_static("subscribe, version, parents, accept-events");

/// The state of the route for streams.
pub struct Streams {
    pub app: Arc<App>,
    pub overlays: Vec<Arc<dyn Overlay>>,
}

pub async fn handle(State(streams): State<Arc<Streams>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    streams.handle(&head, body).await
}

impl Streams {
    pub async fn handle(&self, head: &Parts, body: Body) -> Response {
        let mut body = RequestBody::new(head, body);
        let is_read = head.method.is_safe();
        let is_open_to_overlays = !(is_read && head.uri.query().is_some_and(query::has_read_parameters));
        let overlays = &self.overlays[..];
        let answer = answer(&self.app, (overlays, is_open_to_overlays), head, &mut body).await;
        let mut response = body.conclude(answer);
        if is_read && is_open_to_overlays {
            headers::add_to_list(response.headers_mut(), header::VARY, OVERLAY_HEADERS);
            overlays.iter().for_each(|overlay| overlay.annotate(head, &mut response));
        }
        let settings = &self.app.settings;
        let is_public = |credentials: &Credentials| {
            target::stream_name(&settings.root, head.uri.path()).is_ok_and(|name| credentials.is_public(&name))
        };
        if settings.credentials.as_ref().is_some_and(|credentials| !(is_read && is_public(credentials))) {
            caching::keep_private(&head.method, &mut response);
        }
        response
    }
}

async fn answer(
    app: &Arc<App>,
    (overlays, is_open_to_overlays): (&[Arc<dyn Overlay>], bool),
    request: &Parts,
    body: &mut RequestBody,
) -> Result<Response, Problem> {
    let caller = &Caller::admit(app, request).await?;
    let name = &target::stream_name(&app.settings.root, request.uri.path())?;
    if matches!(request.method, Method::POST | Method::PUT) {
        app.drain.admit()?;
    }
    if let Some(trace) =
        traces::of(request).filter(|_| !request.method.is_safe() && caller.may(Permission::Write, name).is_ok())
    {
        traces::note_write(name, trace);
    }
    let exchange = Exchange { app, caller, name, request };
    if let Some(query) = query::snapshot(request.uri.query())? {
        refuse_conditions(request)?;
        return Box::pin(snapshot::answer(exchange, query, body)).await;
    }
    let overlay = match overlays.iter().find(|overlay| is_open_to_overlays && overlay.handles(request)) {
        Some(overlay) => overlay,
        None => match dispatch(exchange, body).await {
            Ok(response) => return Ok(response),
            Err(refusal) if refusal.met_a_trim() && request.method == Method::GET => {
                return Err(Box::pin(snapshot::name_newest(app, name, refusal)).await);
            }
            Err(refusal) => overlays.iter().find(|overlay| overlay.takes_over(request, &refusal)).ok_or(refusal)?,
        },
    };
    overlay.respond(exchange, body).await
}

async fn dispatch(
    Exchange { app, caller, name, request }: Exchange<'_>,
    body: &mut RequestBody,
) -> Result<Response, Problem> {
    refuse_conditions(request)?;
    // Boxed, so that appends do not pay for the size of the other handlers.
    match request.method {
        Method::POST => {
            caller.may(Permission::Write, name)?;
            post::append(app, name, request, body).await
        }
        Method::PUT => {
            caller.may(Permission::Write, name)?;
            Box::pin(put::create(app, caller, name, request, body)).await
        }
        Method::GET => {
            let audience = caller.may_read(name)?;
            Box::pin(get::read(app, audience, &(), name, request)).await
        }
        Method::HEAD => {
            caller.may_read(name)?;
            let wants_source = query::wants_fork_source(request.uri.query())?;
            Box::pin(head::head(app, &(), name, |source| wants_source && caller.may_read(source).is_ok())).await
        }
        Method::PATCH => {
            caller.may(Permission::Admin, name)?;
            Box::pin(patch::patch(app, name, request, body)).await
        }
        Method::DELETE => {
            caller.may(Permission::Admin, name)?;
            Box::pin(delete::delete(app, name, body)).await
        }
        _ => Err(Problem::wrong_method(METHODS)),
    }
}
