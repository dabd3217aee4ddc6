//! Sending a source as it comes. A thread reads it, and what it has read during one request goes in the next.

use std::collections::VecDeque;
use std::io::{self, Cursor, Read};

use indicatif::{ProgressBar, ProgressDrawTarget};
use reqwest::StatusCode;
use tokio::sync::mpsc;

use super::source::{PROGRESS_FROM_BYTES, progress_bar};
use super::{Cause, Failure, Producer, Reply, Source, input};
use crate::protocol::text::whole_characters;

const BATCH_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Json { is_lines: bool },
    Text,
    Bytes,
}

pub struct Sender {
    input: mpsc::Receiver<Result<Vec<u8>, Failure>>,
    /// Pieces or messages that have been read, and not yet appended.
    pending: VecDeque<Vec<u8>>,
    /// This is halved whenever the server finds a request too large.
    batch_bytes: usize,
    pub bar: ProgressBar,
    pub bytes: u64,
    /// This is `None` unless the stream is JSON.
    pub messages: Option<u64>,
}

struct Watched<R, W>(R, W);

impl<R: Read, W: FnMut(&[u8])> Read for Watched<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| self.1(&buffer[..count]))
    }
}

impl Sender {
    /// `watch` sees the input as it is read, and an empty piece at its end.
    pub fn start(mut source: Source, format: Format, watch: impl FnMut(&[u8]) + Send + 'static) -> Self {
        let is_json = matches!(format, Format::Json { .. });
        let (sender, input) = mpsc::channel(if is_json { 4096 } else { 32 });
        let bar = progress_bar(source.len(), "appending");
        let counter = bar.clone();
        std::thread::spawn(move || {
            let rest: Box<dyn Read> = source.file.take().map_or(Box::new(io::empty()), |file| Box::new(file));
            let all = counter.wrap_read(Watched(Cursor::new(std::mem::take(&mut source.start)).chain(rest), watch));
            let sink = &mut |item| sender.blocking_send(Ok(item)).is_ok();
            let outcome = match format {
                Format::Json { is_lines } => input::messages(all, is_lines, sink),
                other => input::bytes(all, other == Format::Text, sink),
            };
            if let Err(cause) = outcome {
                drop(sender.blocking_send(Err(source.refuse(cause))));
            }
        });
        Self {
            input,
            pending: VecDeque::new(),
            batch_bytes: BATCH_BYTES,
            bar,
            bytes: 0,
            messages: is_json.then_some(0),
        }
    }

    /// What comes before a fault in the input is appended.
    pub async fn send_all(&mut self, producer: &mut Producer<'_>, last: &mut Option<Reply>) -> Result<(), Failure> {
        while let Some(first) = self.input.recv().await {
            let (mut next, mut held, mut fault) = (Some(first), 0, Ok(()));
            while let Some(item) = next {
                match item {
                    Ok(item) => {
                        held += item.len();
                        self.pending.push_back(item);
                    }
                    Err(failure) => fault = Err(failure),
                }
                next = (held < self.batch_bytes).then(|| self.input.try_recv().ok()).flatten();
            }
            while !self.pending.is_empty() {
                *last = self.send_some(producer).await?.or(last.take());
            }
            if self.bar.is_hidden() && self.bytes >= PROGRESS_FROM_BYTES {
                self.bar.set_draw_target(ProgressDrawTarget::stderr());
            }
            fault?;
        }
        Ok(())
    }

    /// Returns `None` if the server found the request too large, so that a smaller one must be tried.
    async fn send_some(&mut self, producer: &mut Producer<'_>) -> Result<Option<Reply>, Failure> {
        let is_json = self.messages.is_some();
        if !is_json && let Some(first) = self.pending.front_mut() {
            // Only at the very start can these two bytes be UTF-16's byte-order mark, which a server refuses in text.
            let starts_like_bom = self.bytes > 0 && matches!(first.first(), Some(0xFF | 0xFE));
            let mut end = first.len().min(if starts_like_bom { 1 } else { self.batch_bytes });
            if end < first.len()
                && let whole @ 1.. = whole_characters(&first[..end])
            {
                end = whole;
            }
            let rest = first.split_off(end);
            if !rest.is_empty() {
                self.pending.insert(1, rest);
            }
        }
        let stands_alone = matches!(self.pending.front().map(Vec::as_slice), Some([0xFF | 0xFE]));
        let (mut len, most) = (0, if stands_alone { 0 } else { self.batch_bytes });
        let fits = |item: &&Vec<u8>| {
            len += item.len();
            len <= most
        };
        let count = self.pending.iter().take_while(fits).count().max(1);
        let items = &self.pending.make_contiguous()[..count];
        let body = if is_json { [b"[", &items.join(&b',')[..], b"]"].concat() } else { items.concat() };
        let len: usize = items.iter().map(Vec::len).sum();
        let reply = producer.append(body.into(), false).await?;
        if reply.status == StatusCode::PAYLOAD_TOO_LARGE && if is_json { count > 1 } else { len > 1 } {
            self.batch_bytes = len / 2;
            return Ok(None);
        }
        if let Some(before) = self.messages.filter(|_| reply.status == StatusCode::PAYLOAD_TOO_LARGE) {
            let message =
                format!("message {} has {len} bytes, which is over the server's limit for one append", before + 1);
            return Err(Failure::new(Cause::BadInput, message));
        }
        let reply = reply.ok()?;
        self.pending.drain(..count);
        (self.bytes, self.messages) = (self.bytes + len as u64, self.messages.map(|messages| messages + count as u64));
        Ok(Some(reply))
    }
}
