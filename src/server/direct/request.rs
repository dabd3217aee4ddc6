//! Reading the usual requests: HTTP/1.1, with a small head, and a small body of a stated length.
//!
//! Whatever a proxy in front might frame differently is unusual, and so is left to hyper: any `Transfer-Encoding`, a
//! `Content-Length` that is repeated or not plain digits, and every head that does not parse.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Method, Uri, header};
use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncReadExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;

const READ_BYTES: usize = 4 << 10;
const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_FIELDS: usize = 64;
/// A body is read before any handler has asked for it, so it must be no larger than what hyper would read ahead.
const MAX_BODY_BYTES: usize = 128 << 10;
/// A body that takes longer is left to hyper, where the handler can refuse it or time it out.
const BODY_WAIT: Duration = Duration::from_millis(250);

pub enum Arrival {
    Usual(Request),
    /// All of it is still unread.
    Unusual,
    Closed,
}

/// A request whose head has been read.
pub struct Request {
    raw_head: Bytes,
    body_len: usize,
    pub wants_close: bool,
}

/// Reads the next request's head into `head`.
pub async fn read_head(socket: &mut TcpStream, unread: &mut BytesMut, head: &mut Parts) -> io::Result<Arrival> {
    loop {
        if !unread.is_empty() {
            match take_head(unread, head) {
                Poll::Ready(Some(request)) => return Ok(Arrival::Usual(request)),
                Poll::Pending if unread.len() < MAX_HEAD_BYTES => {}
                _ => return Ok(Arrival::Unusual),
            }
        }
        unread.reserve(READ_BYTES);
        if socket.read_buf(unread).await? == 0 {
            return Ok(Arrival::Closed);
        }
    }
}

/// Lets go of the bytes that `head` refers to, so that the next request can be read into the same buffer.
pub fn release(head: &mut Parts) {
    head.headers.clear();
    head.uri = Uri::default();
}

/// This is pending while the head is incomplete, and takes nothing if the request is unusual.
fn take_head(unread: &mut BytesMut, head: &mut Parts) -> Poll<Option<Request>> {
    let (mut parsed, mut fields) = (httparse::Request::new(&mut []), [const { MaybeUninit::uninit() }; MAX_FIELDS]);
    let len = match parsed.parse_with_uninit_headers(unread, &mut fields) {
        Ok(httparse::Status::Partial) => return Poll::Pending,
        Ok(httparse::Status::Complete(len)) if parsed.version == Some(1) && len <= MAX_HEAD_BYTES => len,
        _ => return Poll::Ready(None),
    };
    // The head gets bytes of its own, so that nothing has been taken if it turns out to be unusual.
    let raw_head = Bytes::copy_from_slice(&unread[..len]);
    let range_of = |part: &[u8]| {
        let start = part.as_ptr().addr() - unread.as_ptr().addr();
        start..start + part.len()
    };
    let request = interpret(&parsed, raw_head, range_of, head);
    if request.is_some() {
        unread.advance(len);
    }
    Poll::Ready(request)
}

fn interpret(
    parsed: &httparse::Request,
    raw_head: Bytes,
    range_of: impl Fn(&[u8]) -> Range<usize>,
    head: &mut Parts,
) -> Option<Request> {
    head.method = Method::from_bytes(parsed.method?.as_bytes()).ok().filter(|method| method != Method::CONNECT)?;
    let target = parsed.path.filter(|target| target.starts_with('/'))?;
    head.uri = Uri::from_maybe_shared(raw_head.slice(range_of(target.as_bytes()))).ok()?;
    let (mut body_len, mut wants_close) = (None, false);
    for field in parsed.headers.iter() {
        let name = HeaderName::from_bytes(field.name.as_bytes()).ok()?;
        match name {
            header::TRANSFER_ENCODING | header::EXPECT | header::UPGRADE => return None,
            header::CONTENT_LENGTH if body_len.is_some() || !field.value.iter().all(u8::is_ascii_digit) => return None,
            header::CONTENT_LENGTH => body_len = Some(str::from_utf8(field.value).ok()?.parse().ok()?),
            header::CONNECTION if field.value.eq_ignore_ascii_case(b"close") => wants_close = true,
            header::CONNECTION if !field.value.eq_ignore_ascii_case(b"keep-alive") => return None,
            _ => {}
        }
        let value = if field.value.is_empty() { Bytes::new() } else { raw_head.slice(range_of(field.value)) };
        head.headers.append(name, HeaderValue::from_maybe_shared(value).ok()?);
    }
    let body_len = body_len.unwrap_or(0);
    (body_len <= MAX_BODY_BYTES).then_some(Request { raw_head, body_len, wants_close })
}

impl Request {
    /// Returns the body, or else all that has been read, head included, if the body is slow to come or breaks off.
    pub async fn read_body(self, socket: &mut TcpStream, unread: &mut BytesMut) -> io::Result<Result<Bytes, Bytes>> {
        if unread.len() >= self.body_len {
            return Ok(Ok(unread.split_to(self.body_len).freeze()));
        }
        // This buffer goes with the body, so that the connection does not keep one of that size.
        let mut body = Vec::with_capacity(self.body_len);
        body.extend_from_slice(unread);
        unread.clear();
        let fill = async {
            while body.len() < self.body_len {
                if socket.take((self.body_len - body.len()) as u64).read_buf(&mut body).await? == 0 {
                    break;
                }
            }
            io::Result::Ok(())
        };
        Box::pin(timeout(BODY_WAIT, fill)).await.unwrap_or(Ok(()))?;
        Ok(if body.len() == self.body_len { Ok(body.into()) } else { Err([&self.raw_head, &body[..]].concat().into()) })
    }
}

/// Runs `work` unless the client closes the connection first. Once a further request has arrived, that cannot be seen
/// any more, and `is_watched` is cleared.
pub fn unless_gone<F: Future>(
    socket: &TcpStream,
    is_watched: &mut bool,
    mut work: Pin<&mut F>,
) -> impl Future<Output = io::Result<F::Output>> {
    poll_fn(move |context| {
        if let Poll::Ready(done) = work.as_mut().poll(context) {
            return Poll::Ready(Ok(done));
        }
        if *is_watched && let Poll::Ready(peeked) = socket.poll_peek(context, &mut ReadBuf::new(&mut [0])) {
            if peeked? == 0 {
                return Poll::Ready(Err(io::Error::new(ErrorKind::UnexpectedEof, "the client has gone")));
            }
            *is_watched = false;
        }
        Poll::Pending
    })
}
