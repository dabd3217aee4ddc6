//! Responses that follow a stream append by append, as those of Braid and Per Resource Events do.
//!
//! A [`Follower`] watches the stream and hands each [`StreamEvent`] to a [`Formatter`], which writes it into an
//! [`Outbox`] in the format of its protocol. Nothing more is read until the socket has taken that, so a slow reader
//! holds a bounded amount of memory.

use std::ops::ControlFlow;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, stream};
use tokio::time::Instant;

use super::appends::{Append, Appends, read_appends};
use super::fan_out::FanOutHandle;
use super::outbox::Outbox;
use super::timer::Timer;
use crate::http::metrics::GaugeGuard;
use crate::http::response::Problem;
use crate::protocol::{Life, Position};
use crate::store::Error;

/// How long a quiet stream's shared appends are kept.
const CLEAR_AFTER: Duration = Duration::from_secs(15);

pub enum StreamEvent<'a> {
    Append(&'a Append),
    Closed,
    Trimmed {
        earliest: Position,
    },
    /// The heartbeat interval has passed since the last write.
    Heartbeat,
    /// The stream was deleted. No event follows this one.
    Deleted,
    /// The range or the time is used up, the server is stopping, or a read failed. No event follows this one.
    End,
}

/// A break ends the response, with `StreamEvent::End`.
pub type Flow = Result<ControlFlow<()>, Problem>;

/// Writes the events of a stream in the format of one protocol.
pub trait Formatter: Send + 'static {
    /// Writes the whole event, or else fails having written nothing.
    fn write(&mut self, event: StreamEvent<'_>, outbox: &mut Outbox) -> impl Future<Output = Flow> + Send;
}

/// Which part of a stream to follow, and for how long.
pub struct FollowOptions {
    pub from: Position,
    /// None to follow the stream live.
    pub until: Option<Position>,
    pub ends_at: Option<Instant>,
    pub heartbeat: Option<Duration>,
    /// Whether the reader has already been told that the stream is closed.
    pub knows_of_closure: bool,
    /// Where the reader takes the stream to start, if it is to be told of trims.
    pub known_earliest: Option<Position>,
    pub _counted: GaugeGuard,
}

pub struct Follower<S> {
    /// Its `from` advances as appends are sent.
    options: FollowOptions,
    formatter: S,
    outbox: Outbox,
    fan_out: FanOutHandle<Appends>,
    /// When the socket last took something. An event need not produce any output.
    written_at: Instant,
    timer: Timer,
    is_done: bool,
}

impl<S: Formatter> Follower<S> {
    /// What the outbox holds already is sent first.
    pub fn start(
        options: FollowOptions,
        formatter: S,
        outbox: Outbox,
    ) -> impl Stream<Item = Result<Bytes, Error>> + Send {
        let fan_out = outbox.live.appends.join(outbox.reader.identity());
        let follower = Box::new(Self {
            options,
            formatter,
            outbox,
            fan_out,
            written_at: Instant::now(),
            timer: Timer::default(),
            is_done: false,
        });
        stream::unfold(follower, async |mut follower| Some((follower.next().await?, follower)))
    }

    async fn next(&mut self) -> Option<Result<Bytes, Error>> {
        loop {
            if let Some(piece) = self.outbox.take().await {
                self.written_at = Instant::now();
                return Some(piece);
            }
            if self.is_done {
                return None;
            }
            if !matches!(self.advance().await, Ok(ControlFlow::Continue(()))) {
                self.is_done = true;
                let is_deleted = self.options.until.is_none() && self.outbox.reader.view().life != Life::Live;
                // The reader learns of any failure when it reconnects, and one of the disk has been logged.
                drop(self.send(if is_deleted { StreamEvent::Deleted } else { StreamEvent::End }).await);
            }
        }
    }

    async fn advance(&mut self) -> Flow {
        let mut now = Instant::now();
        let heartbeat_at = self.options.heartbeat.map(|heartbeat| self.written_at + heartbeat);
        loop {
            let view = self.outbox.reader.view().live()?;
            let is_late = self.options.ends_at.is_some_and(|end| end <= now);
            if is_late || self.outbox.live.store.is_ending_live_reads() && self.options.until.is_none() {
                return Ok(ControlFlow::Break(()));
            }
            if heartbeat_at.is_some_and(|heartbeat_at| heartbeat_at <= now) {
                return self.send(StreamEvent::Heartbeat).await;
            }
            let end = self.options.until.unwrap_or(view.tail);
            self.outbox.reader.config().check_kept(self.options.from, view)?;
            if let Some(known) = self.options.known_earliest.as_mut().filter(|known| **known < view.earliest) {
                *known = view.earliest;
                return self.send(StreamEvent::Trimmed { earliest: view.earliest }).await;
            }
            if self.options.from < end {
                return Box::pin(self.send_appends(end)).await;
            }
            if view.closed && end == view.tail && !std::mem::replace(&mut self.options.knows_of_closure, true) {
                return self.send(StreamEvent::Closed).await;
            }
            if self.options.until.is_some() {
                return Ok(ControlFlow::Break(()));
            }
            let wake_at =
                [heartbeat_at, self.options.ends_at].into_iter().flatten().fold(now + CLEAR_AFTER, Instant::min);
            if self.timer.timeout_at(wake_at, pin!(self.outbox.reader.changed(view))).await.is_none() {
                self.fan_out.clear();
                now = Instant::now();
            }
        }
    }

    /// Boxed, so that a reader who waits does not hold a formatter's largest state.
    async fn send(&mut self, event: StreamEvent<'_>) -> Flow {
        Box::pin(self.formatter.write(event, &mut self.outbox)).await
    }

    async fn send_appends(&mut self, end: Position) -> Flow {
        let from = self.options.from;
        let is_next = |appends: &Appends| appends.first().is_some_and(|first| first.range.start == from);
        let appends = match self.options.until.is_none().then(|| self.fan_out.find(is_next)).flatten() {
            Some(appends) => appends,
            None => {
                let appends = read_appends(&mut self.outbox.reader, from..end).await?;
                // A range may end within an append, which to a live reader is no end.
                if self.options.until.is_none() {
                    let stored = appends.iter().filter_map(|append| append.stored.as_ref()).map(Bytes::len);
                    self.fan_out.share(&appends, stored.sum::<usize>() + size_of_val(&*appends));
                }
                appends
            }
        };
        for append in appends.iter() {
            self.options.from = append.range.end;
            if self.formatter.write(StreamEvent::Append(append), &mut self.outbox).await?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
            if self.outbox.is_full() {
                break;
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}
