//! The interface through which other protocols, such as Braid, share the streams' URLs.

use std::sync::Arc;

use axum::http::request::Parts;
use axum::response::Response;
use futures_util::future::BoxFuture;

use crate::http::app::App;
use crate::http::request::{Caller, RequestBody};
use crate::http::response::Problem;
use crate::protocol::Name;

/// A request for a stream's URL, whose caller and name are known. The caller's rights are not checked yet.
#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    pub app: &'a Arc<App>,
    pub caller: &'a Caller<'a>,
    pub name: &'a Name,
    pub request: &'a Parts,
}

/// Another protocol on the same URLs. It can only take over a read that has an `offset`, `last` or `live`.
pub trait Overlay: Send + Sync {
    fn handles(&self, request: &Parts) -> bool;

    /// Whether to answer a request without its headers, given why the base protocol has refused it.
    fn takes_over(&self, _request: &Parts, _refusal: &Problem) -> bool {
        false
    }

    /// It checks the caller's rights itself, and obeys or refuses the request's conditions.
    fn respond<'a>(
        &'a self,
        exchange: Exchange<'a>,
        body: &'a mut RequestBody,
    ) -> BoxFuture<'a, Result<Response, Problem>>;

    /// Adds to the answer to a read, whoever has made that.
    fn annotate(&self, _request: &Parts, _response: &mut Response) {}
}
