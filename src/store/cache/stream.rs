//! A stream while it is in memory.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::recent::Recent;
use crate::protocol::cursor::Cursors;
use crate::protocol::{Config, Moment, Name, Position, SharedExtras, State, Timestamp, View};

/// The bytes that all streams in memory hold together.
pub type Meter = Arc<AtomicUsize>;

pub struct Stream {
    pub name: Name,
    pub config: Config,
    /// A fork keeps its source in memory, and reads inherited bytes through it.
    pub source: Option<Arc<Stream>>,
    /// Wakes live readers after a commit.
    pub changed: Notify,
    /// Set by every lookup and cleared by eviction, which in this way spares the streams in use.
    pub(super) used: AtomicBool,
    inner: Mutex<Inner>,
    meter: Meter,
}

/// What a backend keeps about one cached stream. Nothing else looks inside it.
pub trait BackendData: Any + Send {
    fn heap_bytes(&self) -> usize;
}

/// The part of a stream that its lock guards.
pub struct Inner {
    /// What writers decide on. It includes the changes that are still being committed.
    pub state: State,
    /// What readers see: committed changes only.
    pub committed: View,
    pub committed_extras: SharedExtras,
    /// How many changes lie between the two.
    pub pending: usize,
    pub recent: Recent,
    /// The backend has saved the bytes before this position, so memory may drop them.
    pub saved: Position,
    /// When the stream is next looked at for expiry or upkeep, if the backend keeps a timer for it.
    pub timer: Option<Timestamp>,
    /// How many live readers the stream has.
    pub followers: usize,
    pub cursors: Cursors,
    backend_data: Option<Box<dyn BackendData>>,
    /// What the meter has been told of this stream.
    metered: usize,
}

impl Inner {
    /// Lets readers see the state as it is now.
    pub fn show_state(&mut self) {
        (self.committed, self.committed_extras) = (self.state.view, self.state.extras.clone());
    }

    pub fn backend_data<T: BackendData>(&mut self) -> Option<&mut T> {
        (self.backend_data.as_deref_mut()? as &mut dyn Any).downcast_mut()
    }

    pub fn set_backend_data(&mut self, data: impl BackendData) {
        self.backend_data = Some(Box::new(data));
    }
}

impl Stream {
    /// A stream that is about to be created starts from [`State::absent`].
    pub(super) fn new(name: Name, config: Config, state: State, source: Option<Arc<Self>>, meter: Meter) -> Arc<Self> {
        let inner = Mutex::new(Inner {
            committed: state.view,
            committed_extras: state.extras.clone(),
            saved: state.view.tail,
            state,
            pending: 0,
            recent: Recent::default(),
            timer: None,
            followers: 0,
            cursors: Cursors::default(),
            backend_data: None,
            metered: 0,
        });
        let stream = Self { name, config, source, changed: Notify::new(), used: AtomicBool::new(true), inner, meter };
        stream.reweigh(&mut stream.lock());
        Arc::new(stream)
    }

    pub fn lock(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock()
    }

    pub(super) fn try_lock(&self) -> Option<MutexGuard<'_, Inner>> {
        self.inner.try_lock()
    }

    /// The memory that the stream takes whatever it holds, its entries in the store's maps included.
    pub fn fixed_bytes(&self) -> usize {
        size_of::<Self>() + 320 + self.name.as_str().len() + size_of_val(self.config.ancestors())
    }

    /// Tells the meter how much memory the stream takes now.
    pub fn reweigh(&self, inner: &mut Inner) {
        let weight = self.fixed_bytes()
            + inner.state.heap_bytes()
            + inner.recent.heap_bytes()
            + inner.backend_data.as_ref().map_or(0, |data| data.heap_bytes());
        if weight != inner.metered {
            self.meter.fetch_add(weight.wrapping_sub(inner.metered), Relaxed);
            inner.metered = weight;
        }
    }

    /// A live reader keeps a sliding TTL from running out.
    pub fn has_expired(&self, inner: &Inner, moment: Moment) -> bool {
        let is_past_deadline =
            inner.state.deadline(&self.config, moment).is_some_and(|deadline| deadline <= moment.now);
        is_past_deadline && !(inner.followers > 0 && inner.state.lifetime(&self.config).slides())
    }

    /// The stream that holds the byte at `position`, which is this one or an ancestor. For an ancestor, this also
    /// returns the config of the fork at whose start the bytes inherited from it end.
    pub fn writer_of(self: &Arc<Self>, position: Position) -> (&Arc<Self>, Option<&Config>) {
        let (mut writer, mut ended_by) = (self, None::<&Config>);
        while let Some(source) = writer.source.as_ref().filter(|_| position < writer.config.own_start()) {
            if ended_by.is_none_or(|fork| writer.config.own_start() <= fork.own_start()) {
                ended_by = Some(&writer.config);
            }
            writer = source;
        }
        (writer, ended_by)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.meter.fetch_sub(self.inner.get_mut().metered, Relaxed);
    }
}
