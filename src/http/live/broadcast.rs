//! The fast path for SSE on plain HTTP/1.1: one loop writes each event to the sockets of a whole group of readers.
//!
//! A broadcast sends only the usual things, which are small events and comments. For anything else, such as a large
//! append or the end of the stream, it dissolves its group. Each reader's own [`Session`] then deals with that, as it
//! does on any other connection, and joins a group again once it is idle.

use std::pin::{Pin, pin};
use std::sync::Arc;

use bytes::Bytes;
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::fan_out::FanOutHandle;
use super::group::{Departure, Group, Joined, Member, Progress};
use super::shared::{KEEP_ALIVE, LiveReads};
use super::sse::{COMMENT, Session, Write, encode_event, is_open};
use super::sse_event::{Control, Event};
use super::timer::Timer;
use crate::http::chunked;
use crate::http::response::{SMALL_BYTES, log_read_failure};
use crate::protocol::{View, cursor};
use crate::store::Reader;
use crate::yielding::yield_now;

/// An SSE response whose socket a broadcast may write to.
pub struct DirectEvents {
    first: Option<Bytes>,
    session: Session,
}

/// What the connection must write itself.
pub enum Output {
    /// This still needs the framing of a chunk.
    Event(Bytes),
    /// The rest of a chunk that a broadcast has begun.
    Framed(Bytes),
}

impl DirectEvents {
    pub fn new(first: Option<Bytes>, session: Session) -> Self {
        Self { first, session }
    }

    /// The write that can go out with the head.
    pub fn take_first(&mut self) -> Option<Bytes> {
        self.first.take()
    }

    /// The next output, or none at the end of the response. All earlier output must be in the socket by now, since
    /// any number of events may be written to it during this call.
    pub async fn next(&mut self, socket: &Arc<TcpStream>) -> Option<Output> {
        if let Some(Departure { progress, is_after_comment, unsent }) = self.wait_in_group(socket).await {
            self.session.resume(progress, if is_after_comment { Write::Comment } else { Write::Control });
            if !unsent.is_empty() {
                return Some(Output::Framed(unsent));
            }
        }
        self.session.next().await.inspect_err(log_read_failure).ok()?.map(Output::Event)
    }

    /// Returns `None` at once if the reader is not idle, or has nobody to share a group with.
    async fn wait_in_group(&mut self, socket: &Arc<TcpStream>) -> Option<Departure> {
        let (membership, mut departure) = self.join(socket)?;
        let session = &mut self.session;
        session.release_permit();
        session.reader.forget_read_ahead();
        match session.timer.timeout_at(session.ends_at, Pin::new(&mut departure)).await {
            Some(departed) => departed.ok(),
            None => {
                drop(membership);
                departure.try_recv().ok()
            }
        }
    }

    fn join<'a>(&self, socket: &'a Arc<TcpStream>) -> Option<(Membership<'a>, oneshot::Receiver<Departure>)> {
        let Session { live, reader, fan_out, progress, least_cursor, ends_at, last_write, .. } = &self.session;
        if !fan_out.has_other_readers() || !self.session.is_idle() {
            return None;
        }
        let (departure, departed) = oneshot::channel();
        // A cursor that the clock has reached changes nothing, and members with equal cursors share their bytes.
        let least_cursor = if *least_cursor > cursor::current(live.store.now()) { *least_cursor } else { 0 };
        let (ends_at, is_after_comment) = (*ends_at, *last_write == Write::Comment);
        let member = Member { socket: socket.clone(), least_cursor, ends_at, is_after_comment, departure };
        let group = match live.groups.join(reader.identity(), member, *progress) {
            Joined::NotNow => return None,
            Joined::Existing(group) => group,
            Joined::New(group) => {
                let (live, reader, fan_out) = (live.clone(), reader.another(), live.events.join(reader.identity()));
                tokio::spawn(Broadcast { live, reader, fan_out, group: group.clone(), progress: *progress }.run());
                group
            }
        };
        Some((Membership { group, socket }, departed))
    }
}

/// Takes a reader out of its group when it is dropped, so that nothing more is written to its socket.
struct Membership<'a> {
    group: Arc<Group>,
    socket: &'a Arc<TcpStream>,
}

impl Drop for Membership<'_> {
    fn drop(&mut self) {
        self.group.remove(|member| Arc::ptr_eq(&member.socket, self.socket));
    }
}

struct Broadcast {
    live: Arc<LiveReads>,
    reader: Reader,
    fan_out: FanOutHandle<Event>,
    group: Arc<Group>,
    progress: Progress,
}

impl Broadcast {
    async fn run(mut self) {
        let group = self.group.clone();
        tokio::select! {
            biased;
            () = group.emptied.notified() => {}
            _ = self.send_usual_writes() => {}
        }
    }

    /// Returns when something else is called for. The members meet any error again, and report it.
    async fn send_usual_writes(&mut self) -> Option<()> {
        let (mut timer, mut quiet_until) = (Timer::default(), Instant::now() + KEEP_ALIVE);
        loop {
            let view = self.reader.view();
            let is_small = view.tail - self.progress.position <= SMALL_BYTES;
            (is_open(&self.live, &self.reader, self.progress, view) && is_small).then_some(())?;
            if self.progress.scanned < view.tail {
                self.send_event(view).await?;
            } else if timer.timeout_at(quiet_until, pin!(self.reader.changed(view))).await.is_some() {
                continue;
            } else {
                self.fan_out.clear();
                self.group.send(None, |_| chunked::frame(COMMENT).into());
            }
            quiet_until = Instant::now() + KEEP_ALIVE;
            // A stream that never pauses must not keep this thread from other work.
            yield_now().await;
        }
    }

    async fn send_event(&mut self, view: View) -> Option<()> {
        let (Progress { position, scanned }, cursor) = (self.progress, cursor::current(self.live.store.now()));
        let control = |reader: &Reader, Progress { position, scanned }| Control {
            next: reader.config().offset(position),
            cursor: Some(cursor),
            up_to_date: scanned >= view.tail,
            reaches_until: false,
            field: None,
        };
        // An event that reaches beyond the view may be a large one, or the last.
        let event = match self.fan_out.find(|event| event.follows(position, scanned) && event.scanned <= view.tail) {
            Some(event) => event,
            None => {
                let event =
                    encode_event(&self.live, &mut self.reader, position..view.tail, view, control).await.ok()?;
                self.fan_out.share(&event, event.data_len);
                event
            }
        };
        self.progress = Progress { position: event.control.next.position, scanned: event.scanned };
        let control = control(&self.reader, self.progress);
        self.group.send(Some(self.progress), |least_cursor| {
            let control = Control { cursor: Some(cursor.max(least_cursor)), ..control.clone() };
            chunked::frame(&control.after(event.data())).into()
        });
        Some(())
    }
}

impl Drop for Broadcast {
    fn drop(&mut self) {
        self.live.groups.dissolve(&self.reader.identity(), &self.group);
    }
}
