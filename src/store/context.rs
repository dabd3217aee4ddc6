//! What the store and its backend share.

use std::sync::atomic::{
    AtomicBool,
    Ordering::{Relaxed, SeqCst},
};
use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;

use super::append_ends::KnownAppendEnds;
use super::cache::{Cache, PinnedChunks, Stream};
use super::clock::Clock;
use super::error::Error;
use super::usage::Commits;
use crate::protocol::Name;

/// Hears of each stream that changes, before the writer does. It must be quick, and must not use the store.
pub type Observer = Box<dyn Fn(&Name) + Send + Sync>;

/// Does the work that a stream needs besides its expiry, such as applying its retention. The backend knows when that is
/// due, and the store knows how it is done.
pub type Upkeep = Box<dyn Fn(Arc<Stream>) -> BoxFuture<'static, Result<(), Error>> + Send + Sync>;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The size of the cache. Where nothing else holds the streams, that is the most that they may take.
    pub memory: usize,
    pub producers_per_stream: usize,
}

impl Limits {
    /// The part of the cache that is for the pages of a data directory's index.
    pub fn index_cache(self) -> usize {
        self.memory / 8
    }
}

pub struct Context {
    pub limits: Limits,
    pub clock: Clock,
    pub cache: Cache,
    pub pinned: PinnedChunks,
    pub append_ends: KnownAppendEnds,
    pub commits: Commits,
    pub observer: OnceLock<Observer>,
    is_ending_live_reads: AtomicBool,
    is_stopping: AtomicBool,
    was_read: AtomicBool,
}

impl Context {
    pub fn new(limits: Limits, clock: Clock) -> Self {
        Self {
            limits,
            clock,
            cache: Cache::default(),
            pinned: PinnedChunks::new(limits.memory),
            append_ends: KnownAppendEnds::default(),
            commits: Commits::default(),
            observer: OnceLock::new(),
            is_ending_live_reads: false.into(),
            is_stopping: false.into(),
            was_read: false.into(),
        }
    }

    /// Tells a stream's live readers and the observer of a commit. The caller must not hold the stream's lock.
    pub fn announce(&self, stream: &Stream) {
        stream.changed.notify_waiters();
        self.tell_observer(&stream.name);
    }

    pub fn tell_observer(&self, name: &Name) {
        if let Some(observer) = self.observer.get() {
            observer(name);
        }
    }

    pub fn note_read(&self) {
        // Loading first keeps the cores from fighting over the flag.
        if !self.was_read.load(Relaxed) {
            self.was_read.store(true, Relaxed);
        }
    }

    /// Whether a read has begun since the last call.
    pub fn take_was_read(&self) -> bool {
        self.was_read.swap(false, Relaxed)
    }

    pub fn end_live_reads(&self) {
        self.is_ending_live_reads.store(true, SeqCst);
        for stream in self.cache.all() {
            stream.changed.notify_waiters();
        }
    }

    pub fn is_ending_live_reads(&self) -> bool {
        self.is_ending_live_reads.load(SeqCst)
    }

    /// From now on the backend refuses every change.
    pub fn stop_accepting_changes(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }
}
