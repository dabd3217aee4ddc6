//! Reading one stream, wherever its bytes are: in the cache, with the backend, or in an ancestor.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::protocol::{
    Config, Kind, Lifetime, Name, Offset, Position, Refusal, SharedExtras, StreamId, Timestamp, View,
};
use crate::store::backend::Backend;
use crate::store::cache::{Reuse, Stream};
use crate::store::chunk::{Boundary, Chunk, ChunkView};
use crate::store::error::Error;
use crate::store::proposal::Barrier;
use crate::yielding::yield_now;

/// A reader yields after it has scanned this many bytes of boundaries, which takes about a tenth of a millisecond.
/// Without that, a search through millions of messages would delay every other request on its thread.
const WORK_PER_YIELD: usize = 32 << 10;
/// Copying this many bytes of data takes about as long as scanning one byte of boundaries.
const COPIED_BYTES_PER_WORK: usize = 32;

pub type Identity = (Name, StreamId);

/// A handle on one incarnation of a stream. It never passes to a later stream of the same name.
pub struct Reader {
    pub(super) backend: Backend,
    pub(super) stream: Arc<Stream>,
    pub(super) reuse: Reuse,
    /// The chunks that were last read from the backend, and whose they are.
    pub(super) ahead: (StreamId, Vec<Chunk>),
    is_following: bool,
    work_since_yield: usize,
}

impl Reader {
    pub(in crate::store) fn new(backend: Backend, stream: Arc<Stream>) -> Self {
        Self {
            backend,
            stream,
            reuse: Reuse::FromCache,
            ahead: Default::default(),
            is_following: false,
            work_since_yield: 0,
        }
    }

    /// A further handle on the same incarnation.
    pub fn another(&self) -> Self {
        Self::new(self.backend.clone(), self.stream.clone())
    }

    /// Tells this stream from every other. Two nodes may give the same id to streams of different names.
    pub fn identity(&self) -> Identity {
        (self.stream.name.clone(), self.stream.config.id)
    }

    pub fn config(&self) -> &Config {
        &self.stream.config
    }

    /// What is committed now.
    pub fn view(&self) -> View {
        self.stream.lock().committed
    }

    /// The same, if the stream is live and its bytes are meant for clients.
    pub fn view_as_stream(&self) -> Result<View, Refusal> {
        let inner = self.stream.lock();
        let view = inner.committed.live()?;
        if inner.state.kind() == Kind::Document { Err(Refusal::WrongKind(Kind::Document)) } else { Ok(view) }
    }

    pub fn view_with_extras(&self) -> (View, SharedExtras) {
        let inner = self.stream.lock();
        (inner.committed, inner.committed_extras.clone())
    }

    /// Waits until the view has every change that was decided before this call.
    pub async fn refresh(&self) -> Result<(), Error> {
        let is_current = !self.backend.is_shared() && self.stream.lock().pending == 0;
        if is_current { Ok(()) } else { self.backend.submit(&self.stream, &Barrier).await }
    }

    pub fn lifetime(&self) -> Lifetime {
        self.stream.lock().committed_extras.lifetime(self.config())
    }

    pub fn has_compacted_form(&self) -> bool {
        self.stream.lock().committed_extras.form().is_some()
    }

    /// Refuses a reader who would take the history for the whole state, while a part of that is only in the compacted form.
    pub fn check_history_is_whole(&self) -> Result<(), Refusal> {
        let (view, extras) = self.view_with_extras();
        self.config().check_kept(extras.first_readable(view), view)
    }

    pub fn newest_snapshot(&self) -> Option<Offset> {
        let (view, extras) = self.view_with_extras();
        extras.snapshots(view).last().map(|snapshot| self.config().offset(snapshot.position))
    }

    /// The last `Stream-Seq` as of a view. It is not known while a later append is being committed.
    pub fn stream_seq_at(&self, view: View) -> Option<Box<[u8]>> {
        let state = &self.stream.lock().state;
        state.stream_seq.clone().filter(|_| (state.view.tail, state.view.closed) == (view.tail, view.closed))
    }

    pub fn kind(&self) -> Kind {
        self.stream.lock().state.kind()
    }

    /// This may be ahead of the view, unless it was set at creation or the view is closed.
    pub fn attribute(&self, key: &str) -> Option<Box<str>> {
        self.stream.lock().state.attributes.get(key).cloned()
    }

    pub(super) fn now(&self) -> Timestamp {
        self.backend.context().clock.now()
    }

    /// When the stream expires if nothing more happens to it.
    pub fn deadline(&self) -> Option<Timestamp> {
        let state = &self.stream.lock().state;
        state.lifetime(self.config()).expiry?;
        state.deadline(self.config(), self.backend.context().clock.moment())
    }

    /// The cursor for a live read that echoed one, and goes on from `next`.
    pub fn advance_cursor(&self, echoed: Option<u64>, next: Position) -> u64 {
        self.stream.lock().cursors.advance(echoed, next, self.backend.context().clock.now())
    }

    /// Counts as a read for a sliding TTL.
    pub fn touch(&self) {
        self.backend.touch(&self.stream);
    }

    /// Waits until the view differs from `seen`, or returns `None` because the server is stopping.
    /// From the first call on, this reader keeps a sliding TTL from running out.
    /// An `async fn` would hold its arguments twice, for every idle reader.
    pub fn changed(&mut self, seen: View) -> impl Future<Output = Option<View>> {
        self.forget_read_ahead();
        if !std::mem::replace(&mut self.is_following, true) {
            self.stream.lock().followers += 1;
            self.backend.follow(&self.stream);
        }
        async move {
            loop {
                let changed = self.stream.changed.notified();
                if self.backend.context().is_ending_live_reads() {
                    return None;
                }
                let view = self.view();
                if view != seen {
                    return Some(view);
                }
                changed.await;
            }
        }
    }

    pub fn forget_read_ahead(&mut self) {
        self.ahead = Default::default();
    }

    /// The first bytes of a committed range that is not empty: at least one, and at most a chunk.
    pub async fn read_some(&mut self, range: Range<Position>) -> Result<Bytes, Error> {
        let Range { start, end } = range;
        self.visit(range, |chunk, held_to, _| chunk.bytes(start, end.min(held_to))).await
    }

    /// The same with its boundaries, for a range of the stream's own bytes.
    pub(in crate::store) async fn read_chunk(&mut self, range: Range<Position>) -> Result<Chunk, Error> {
        let Range { start, end } = range;
        self.visit(range, |chunk, held_to, _| chunk.part(start..end.min(held_to))).await
    }

    /// All of a committed range, in one piece.
    pub async fn read_all(&mut self, mut range: Range<Position>) -> Result<Bytes, Error> {
        let mut whole = Vec::new();
        while !range.is_empty() {
            let piece = self.read_some(range.clone()).await?;
            range.start += piece.len() as u64;
            if whole.is_empty() && range.is_empty() {
                return Ok(piece);
            }
            whole.reserve(piece.len() + (range.end - range.start) as usize);
            whole.extend_from_slice(&piece);
            self.work_since_yield += piece.len() / COPIED_BYTES_PER_WORK;
        }
        Ok(whole.into())
    }

    /// Passes `scan` the boundaries of the chunk that holds the byte at `position`, and also returns the
    /// chunk's range. They may reach past what is committed.
    pub(in crate::store) async fn scan_boundaries<T>(
        &mut self,
        position: Position,
        scan: impl FnOnce(&mut dyn Iterator<Item = Boundary>) -> T,
    ) -> Result<(T, Range<Position>), Error> {
        let mut work = 0;
        let scanned = self.visit(position..position + 1, |chunk, held_to, forked_at| {
            work = chunk.boundary_bytes();
            let boundaries = chunk.boundaries().take_while(|boundary| boundary.position <= held_to);
            // A fork may cut an append short. For the fork, that append ends there.
            let is_cut = |boundary: &Boundary| forked_at.is_some() && boundary.position == held_to;
            let cut = forked_at.map(|forked_at| {
                let append_at =
                    chunk.boundaries().find(is_cut).and_then(|boundary| boundary.append_at).or(Some(forked_at));
                Boundary { position: held_to, append_at }
            });
            (scan(&mut boundaries.filter(|boundary| !is_cut(boundary)).chain(cut)), chunk.start..held_to)
        });
        let scanned = scanned.await;
        self.work_since_yield += work;
        scanned
    }

    /// Passes `visit` the chunk that holds the first byte of `range`, the position up to which this stream
    /// has that chunk's bytes, and the time of the fork that ends them there, if one does.
    pub(super) async fn visit<T>(
        &mut self,
        range: Range<Position>,
        visit: impl FnOnce(ChunkView, Position, Option<Timestamp>) -> T,
    ) -> Result<T, Error> {
        if self.work_since_yield >= WORK_PER_YIELD {
            self.work_since_yield = 0;
            yield_now().await;
        }
        let (writer, ended_by) = self.stream.writer_of(range.start);
        let visit = |chunk: ChunkView| match ended_by.filter(|fork| fork.own_start() <= chunk.end()) {
            Some(fork) => visit(chunk, fork.own_start(), Some(fork.created_at)),
            None => visit(chunk, chunk.end(), None),
        };
        if let Some(chunk) = writer.lock().recent.find(range.start) {
            return Ok(visit(chunk));
        }
        let id = writer.config.id;
        let holds_start = |chunk: &&Chunk| (chunk.start..chunk.end()).contains(&range.start);
        if !(self.ahead.0 == id && self.ahead.1.iter().any(|chunk| holds_start(&chunk))) {
            let wanted = range.start..range.end.min(ended_by.map_or(Position::MAX, Config::own_start));
            self.ahead = (id, Box::pin(self.backend.read(writer, wanted, self.reuse)).await?);
        }
        match self.ahead.1.iter().find(holds_start) {
            Some(chunk) => Ok(visit(chunk.view())),
            None => {
                Box::pin(self.check_still_kept(range.start)).await?;
                Err(self.backend.missing_byte(&self.stream.name, range.start))
            }
        }
    }

    /// Bytes can be trimmed or deleted under a reader, by another process too. Looking the stream up finds that out.
    async fn check_still_kept(&self, position: Position) -> Result<(), Error> {
        self.backend.find(&self.stream.name).await?;
        let view = self.stream.lock().state.view.live()?;
        Ok(self.config().check_kept(position, view)?)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if self.is_following {
            self.touch();
            self.stream.lock().followers -= 1;
        }
    }
}
