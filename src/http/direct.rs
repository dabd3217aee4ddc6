//! Bodies that a plain HTTP/1.1 connection writes to its socket in a cheaper way than piece by piece.
//!
//! A handler makes one only if the connection has said that it takes them. It travels in the extensions of a response
//! that has no body of its own, and so passes through the router and its layers.

use std::sync::Arc;

use axum::http::request::Parts;
use axum::http::{Extensions, HeaderMap, StatusCode};
use axum::response::Response;
use parking_lot::Mutex;

use super::forwarding::peer;
use super::live::DirectEvents;
use super::response::{PagePieces, respond_without_body};

pub enum Direct {
    /// Parts of it may go from a file to the socket without a copy.
    Page(Box<PagePieces>),
    /// The socket can be written to along with those of the stream's other readers.
    Events(Box<DirectEvents>),
}

/// An extension must be `Clone` and `Sync`.
type Slot = Arc<Mutex<Option<Direct>>>;

impl Direct {
    pub fn is_possible(request: &Parts) -> bool {
        peer(request).is_some_and(|peer| peer.is_direct)
    }

    pub fn into_response(self, headers: HeaderMap) -> Response {
        let mut response = respond_without_body(StatusCode::OK, headers);
        response.extensions_mut().insert::<Slot>(Arc::new(Mutex::new(Some(self))));
        response
    }

    pub fn take(extensions: &Extensions) -> Option<Self> {
        extensions.get::<Slot>()?.lock().take()
    }
}
