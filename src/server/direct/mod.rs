//! The fast path for plain HTTP/1.1: the usual requests are read from the socket, and answered, without hyper.
//!
//! Owning the socket is what lets a page go out with `sendfile`, and an idle SSE reader do without buffers. Requests
//! reach the same [`Api`](crate::http::Api) as those from hyper, so no rule of the protocol is here.
//!
//! This is no general HTTP server, and it refuses nothing. `request` takes only what has one clear meaning, and leaves
//! anything else unread. The connection then passes to hyper for good. `response` writes heads and bodies to an
//! `output`, and `sendfile` sends the parts of a page that are in files.

mod output;
mod request;
mod response;
mod sendfile;

use std::io;
use std::pin::pin;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use axum::http::Method;
use bytes::{Bytes, BytesMut};
use tokio::net::TcpStream;

use self::output::Output;
use self::request::{Arrival, unless_gone};
use self::response::Framing;
use super::activity::{Activity, Busy};
use super::shared::Shared;
use super::wake_filter::poll_when_woken;
use crate::http::live::{self, DirectEvents};
use crate::http::{Direct, Peer, chunked};

/// Why [`serve_requests`] has returned.
enum Next {
    Close,
    Hyper(Bytes),
    /// The head of an SSE response has been sent.
    Events {
        events: Box<DirectEvents>,
        then_close: bool,
        _busy: Busy,
    },
}

/// Serves a connection to its end, or else returns it for hyper, with the bytes that have been read from it.
pub fn serve(
    shared: &Shared,
    mut socket: TcpStream,
    activity: &Arc<Activity>,
    peer: &Peer,
) -> impl Future<Output = io::Result<Option<(TcpStream, Bytes)>>> {
    let mut unread = BytesMut::new();
    async move {
        loop {
            // The box frees all that requests need while an SSE response lasts.
            let (mut events, then_close, _busy) = match Box::pin(serve_requests(
                shared,
                &mut socket,
                &mut unread,
                activity,
                Peer { is_direct: true, ..*peer },
            ))
            .await?
            {
                Next::Close => return Ok(None),
                Next::Hyper(unread) => return Ok(Some((socket, unread))),
                Next::Events { events, then_close, _busy } => (events, then_close, _busy),
            };
            unread = BytesMut::from(&unread[..]);
            let (shared_socket, mut is_watched) = (Arc::new(socket), unread.is_empty());
            loop {
                let next = unless_gone(&shared_socket, &mut is_watched, pin!(events.next(&shared_socket))).await?;
                if !Box::pin(send_event(Output::new(&shared_socket, shared.timeouts.send), next)).await? {
                    break;
                }
            }
            match Arc::into_inner(shared_socket).filter(|_| !then_close) {
                Some(reused) => socket = reused,
                None => return Ok(None),
            }
        }
    }
}

async fn serve_requests(
    shared: &Shared,
    socket: &mut TcpStream,
    unread: &mut BytesMut,
    activity: &Arc<Activity>,
    peer: Peer,
) -> io::Result<Next> {
    let (mut head, end) = (Request::new(()).into_parts().0, pin!(shared.must_end(activity, peer)));
    let mut end = poll_when_woken(end);
    loop {
        let arrival = tokio::select! {
            biased;
            arrival = request::read_head(socket, unread, &mut head) => arrival?,
            _ = &mut end => Arrival::Closed,
        };
        let request = match arrival {
            Arrival::Usual(request) => request,
            Arrival::Unusual => return Ok(Next::Hyper(std::mem::take(unread).freeze())),
            Arrival::Closed => return Ok(Next::Close),
        };
        let (busy, wants_close, is_head) = (Busy::new(activity), request.wants_close, head.method == Method::HEAD);
        let body = match request.read_body(socket, unread).await? {
            Ok(body) => Body::from(body),
            Err(unread) => return Ok(Next::Hyper(unread)),
        };
        let mut is_watched = unread.is_empty();
        let response = unless_gone(socket, &mut is_watched, pin!(shared.api.respond(&mut head, body, peer))).await?;
        request::release(&mut head);

        let ((parts, body), then_close) = (response.into_parts(), wants_close || shared.is_stopping());
        let (direct, mut output) = (Direct::take(&parts.extensions), Output::new(socket, shared.timeouts.send));
        let framing = Framing::of(&parts, &body, is_head);
        response::push_head(&mut output.buffer, &parts, framing, then_close);
        // A reader of PREP may be waiting until this response is written, which it learns when the parts are dropped.
        match direct {
            None if framing == Framing::None => output.flush().await?,
            None => response::send_body(&mut output, body, framing, &mut is_watched).await?,
            Some(Direct::Page(page)) => Box::pin(response::send_page(&mut output, *page)).await?,
            Some(Direct::Events(mut events)) => {
                output.push_chunk(&events.take_first().unwrap_or_default()).await?;
                output.flush().await?;
                return Ok(Next::Events { events, then_close, _busy: busy });
            }
        }
        if then_close {
            return Ok(Next::Close);
        }
    }
}

/// Returns whether the response goes on.
async fn send_event(mut output: Output<'_>, next: Option<live::Output>) -> io::Result<bool> {
    match &next {
        Some(live::Output::Event(event)) => output.push_chunk(event).await?,
        Some(live::Output::Framed(rest)) => output.push(rest).await?,
        None => output.push(chunked::END_OF_BODY).await?,
    }
    output.flush().await.map(|()| next.is_some())
}
