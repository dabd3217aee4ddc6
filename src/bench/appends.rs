//! The loads that write. Every message has its own number, so a lost, repeated or misplaced one changes a sum.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::ops::Range;

use serde::Deserialize;

use super::connection::Connection;
use super::{BYTES, Figures, JSON, Run, UNTIMED_CONNECTIONS};
use crate::client::{Cause, Failure};

/// A load ends early at this much, so that it fits in a server's memory.
const MAX_BYTES: usize = 512 << 20;
const MAX_CREATIONS: usize = 50_000;
const DIGITS: usize = 16;
const FILLER: u8 = b'x';

#[derive(Clone)]
pub struct Shape {
    pub streams: Range<usize>,
    pub content_type: &'static str,
    /// The bytes in one message.
    pub size: usize,
    /// The messages in one append.
    pub messages: usize,
}

#[derive(Deserialize)]
struct Message<'a> {
    text: &'a str,
}

/// What each stream must hold, according to the appends that were sent.
pub struct Sent(Vec<RefCell<SentToStream>>);

#[derive(Clone, Default)]
struct SentToStream {
    /// The sum of the hashes of the messages' numbers.
    sum: u64,
    /// The first message of the append that was acknowledged last.
    acknowledged: Option<u64>,
    /// For each append, the one that had been acknowledged when it was sent. The stream must have them in that order.
    follows: HashMap<u64, u64>,
}

fn hash(number: u64) -> u64 {
    number.wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(31)
}

/// This avoids `format!`, which would take longer for a large append than the server takes to store it.
fn hex(number: u64) -> [u8; DIGITS] {
    std::array::from_fn(|digit| b"0123456789abcdef"[(number >> (4 * (DIGITS - 1 - digit))) as usize & 15])
}

pub fn check_failed(complaint: impl std::fmt::Display) -> Failure {
    Failure::new(Cause::Other, format!("the server has failed the check: {complaint}"))
}

impl Shape {
    pub fn sent(&self) -> Sent {
        Sent(vec![RefCell::default(); self.streams.len()])
    }

    /// Sends the append with this number. Appends go to the streams round-robin.
    pub async fn append(&self, connection: &mut Connection, number: usize, sent: &Sent) -> Result<(), Failure> {
        let ([open, close], index) = (self.frame(), number % self.streams.len());
        let mut body = Vec::with_capacity(self.messages * (self.size + 1) + 1);
        for message in number * self.messages..(number + 1) * self.messages {
            if self.messages > 1 && self.content_type == JSON {
                body.push(if body.is_empty() { b'[' } else { b',' });
            }
            let end = body.len() + self.size - close.len();
            body.extend_from_slice(open.as_bytes());
            body.extend_from_slice(&hex(message as u64));
            body.resize(end, FILLER);
            body.extend_from_slice(close.as_bytes());
        }
        let (to_stream, first) = (&sent.0[index], (number * self.messages) as u64);
        {
            let SentToStream { sum, acknowledged, follows } = &mut *to_stream.borrow_mut();
            *sum = (first..).take(self.messages).map(hash).fold(*sum, u64::wrapping_add);
            follows.extend(acknowledged.map(|earlier| (first, earlier)));
        }
        body.extend((self.messages > 1 && self.content_type == JSON).then_some(b']'));
        connection.call("POST", self.streams.start + index, "", Some((self.content_type, &body))).await?;
        to_stream.borrow_mut().acknowledged = Some(first);
        Ok(())
    }

    fn frame(&self) -> [&'static str; 2] {
        if self.content_type == JSON { ["{\"text\":\"", "\"}"] } else { ["", ""] }
    }

    /// Returns the bodies of the stream's pages, joined.
    pub async fn verify(&self, connection: &mut Connection, index: usize, sent: &Sent) -> Result<Vec<u8>, Failure> {
        let (stream, mut query, mut pages) = (self.streams.start + index, "?offset=-1".to_owned(), Vec::new());
        let (text_len, mut sum) = (self.size - self.frame().concat().len(), 0_u64);
        let (to_stream, mut seen, mut is_in_order) = (sent.0[index].take(), HashSet::new(), true);
        let mut last = None;
        let mut count = |text: &[u8]| {
            let (digits, filler) = text.split_at_checked(DIGITS).filter(|_| text.len() == text_len)?;
            let message = u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
            sum = sum.wrapping_add(hash(message));
            if message.is_multiple_of(self.messages as u64) {
                is_in_order &= to_stream.follows.get(&message).is_none_or(|earlier| seen.contains(earlier));
                seen.insert(message);
            } else {
                is_in_order &= last == Some(message - 1);
            }
            last = Some(message);
            filler.iter().fold(true, |is_plain, &byte| is_plain & (byte == FILLER)).then_some(())
        };
        let damaged = || check_failed(format!("stream {stream} has a message that was not sent"));
        let gone = |failure: Failure| match failure.cause {
            Cause::NotFound => check_failed(format!("stream {stream} is gone")),
            _ => failure,
        };
        loop {
            let page = connection.call("GET", stream, &query, None).await.map_err(gone)?;
            if self.content_type == JSON {
                let messages: Vec<Message> = serde_json::from_slice(&page).map_err(|_| damaged())?;
                messages.iter().try_for_each(|message| count(message.text.as_bytes())).ok_or_else(damaged)?;
            }
            pages.extend_from_slice(&page);
            if connection.head.is_up_to_date || page.is_empty() || pages.len() > 2 * MAX_BYTES {
                break;
            }
            query = next_query(connection);
        }
        if self.content_type != JSON {
            pages.chunks(self.size).try_for_each(count).ok_or_else(damaged)?;
        }
        if sum != to_stream.sum {
            return Err(check_failed(format!("stream {stream} has lost or repeated an append")));
        }
        is_in_order
            .then_some(pages)
            .ok_or_else(|| check_failed(format!("stream {stream} has its appends out of order")))
    }
}

pub fn next_query(connection: &Connection) -> String {
    format!("?offset={}", form_urlencoded::byte_serialize(connection.head.next_offset.as_bytes()).collect::<String>())
}

impl Run {
    pub(super) async fn append(&self, shape: Shape, connections: usize) -> Result<Figures, Failure> {
        self.create(&shape.streams, shape.content_type).await?;
        let (figures, sent) = self.time_appends(&shape, connections).await?;
        self.verify(&shape, &sent).await.map(|()| figures)
    }

    pub(super) async fn time_appends(&self, shape: &Shape, connections: usize) -> Result<(Figures, Sent), Failure> {
        let (sent, most) = (shape.sent(), MAX_BYTES / (shape.size * shape.messages));
        let append = async |connection: &mut Connection, number| shape.append(connection, number, &sent).await;
        Ok((self.time(&self.writing, connections, most, append).await?, sent))
    }

    pub(super) async fn verify(&self, shape: &Shape, sent: &Sent) -> Result<(), Failure> {
        let verify = async |connection: &mut Connection, index| shape.verify(connection, index, sent).await.map(drop);
        self.untimed("verifying", &self.reading, shape.streams.len(), verify).await
    }

    pub(super) async fn create_many(&self) -> Result<Figures, Failure> {
        let create = async |connection: &mut Connection, stream| self.create_one(connection, stream, BYTES).await;
        let figures = self.time(&self.writing, UNTIMED_CONNECTIONS, MAX_CREATIONS, create).await?;
        let shape = Shape { streams: 0..figures.count, content_type: BYTES, size: DIGITS, messages: 1 };
        self.verify(&shape, &shape.sent()).await.map(|()| figures)
    }
}
