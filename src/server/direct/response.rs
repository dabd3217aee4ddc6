//! Writing responses in HTTP/1.1, with the same framing that hyper would give them.

use std::cell::RefCell;
use std::io;
use std::pin::pin;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::body::{Body, HttpBody};
use axum::http::response::Parts;
use axum::http::{StatusCode, header};
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::ext::ReasonPhrase;

use super::output::Output;
use super::request::unless_gone;
use super::sendfile;
use crate::http::chunked;
use crate::http::response::PagePieces;
use crate::store::Piece;

/// Enough for the head of a read, and a small page.
const USUAL_BYTES: usize = 3 << 10;

/// How the client finds the end of a response.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// It ends with its head.
    None,
    Length(u64),
    Chunked,
}

impl Framing {
    pub fn of(head: &Parts, body: &Body, answers_head: bool) -> Self {
        if answers_head || matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
            return Self::None;
        }
        let stated = head.headers.get(header::CONTENT_LENGTH).and_then(|len| len.to_str().ok()?.parse().ok());
        stated.or(body.size_hint().exact()).map_or(Self::Chunked, Self::Length)
    }
}

pub fn push_head(buffer: &mut Vec<u8>, head: &Parts, framing: Framing, then_close: bool) {
    buffer.reserve(USUAL_BYTES);
    let mut push = |parts: &[&[u8]]| parts.iter().for_each(|part| buffer.extend_from_slice(part));
    let usual_reason = head.status.canonical_reason().unwrap_or_default().as_bytes();
    let reason = head.extensions.get().map_or(usual_reason, ReasonPhrase::as_bytes);
    push(&[b"HTTP/1.1 ", head.status.as_str().as_bytes(), b" ", reason, b"\r\n"]);
    for (name, value) in &head.headers {
        push(&[name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"]);
    }
    match framing {
        Framing::Length(len) if !head.headers.contains_key(header::CONTENT_LENGTH) => {
            push(&[b"content-length: ", itoa::Buffer::new().format(len).as_bytes(), b"\r\n"]);
        }
        Framing::Chunked => push(&[b"transfer-encoding: chunked\r\n"]),
        _ => {}
    }
    if then_close {
        push(&[b"connection: close\r\n"]);
    }
    with_date(|date| push(&[b"date: ", date.as_bytes(), b"\r\n\r\n"]));
}

/// Spelling a date takes as long as the rest of a head, so each thread does it once a second.
fn with_date(take: impl FnOnce(&str)) {
    thread_local!(static SPELLED: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) });
    /// HTTP cannot spell a later time, which is the end of the year 9999.
    const LAST_SECOND: u64 = 253_402_300_799;
    let second = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().min(LAST_SECOND);
    SPELLED.with_borrow_mut(|spelled| {
        if spelled.0 != second {
            *spelled = (second, httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(second)));
        }
        take(&spelled.1);
    });
}

/// An error leaves the body incomplete, which is how the client learns of it.
pub async fn send_body(
    output: &mut Output<'_>,
    mut body: Body,
    framing: Framing,
    is_watched: &mut bool,
) -> io::Result<()> {
    let mut sent = 0;
    while !body.is_end_stream() {
        let frame = match body.frame().now_or_never() {
            Some(frame) => frame,
            None => {
                output.flush().await?;
                // A live response waits here for long.
                output.buffer = Vec::new();
                unless_gone(output.socket, is_watched, pin!(body.frame())).await?
            }
        };
        let Some(frame) = frame else { break };
        let Ok(piece) = frame.map_err(io::Error::other)?.into_data() else { continue };
        sent += piece.len() as u64;
        match framing {
            Framing::Length(len) if sent > len => break,
            Framing::Length(_) => output.push(&piece).await?,
            _ => output.push_chunk(&piece).await?,
        }
    }
    match framing {
        Framing::Length(len) if sent != len => return Err(io::Error::other("a body did not have its stated length")),
        Framing::Length(_) => {}
        _ => output.push(chunked::END_OF_BODY).await?,
    }
    output.flush().await
}

pub async fn send_page(output: &mut Output<'_>, mut page: PagePieces) -> io::Result<()> {
    while let Some(piece) = page.next().await.map_err(io::Error::other)? {
        match piece {
            Piece::Memory(bytes) => output.push(&bytes).await?,
            Piece::File(range) => {
                let sent = sendfile::send(output, &range).await?;
                if sent < range.len() {
                    output.push(&page.read(range).await.map_err(io::Error::other)?[sent as usize..]).await?;
                }
            }
        }
    }
    output.flush().await
}
