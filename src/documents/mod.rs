//! Documents: mutable resources with a history of versions, built on append-only streams.
//!
//! A document is stored as a log in the stream of the same name. Each accepted update adds one record to that log. The
//! record holds the update as it was sent, and its effect on the content as a list of byte replacements, called
//! splices. Some records hold the whole content instead, so that a reader never has to replay many splices. The `braid`
//! and `prep` modules serve documents over HTTP. This module knows only the store, and so works on every backend.
//!
//! # The path of a write
//!
//! 1. [`Documents::write`] opens the stream, and `history` loads the document's `head`: its current content and last
//!    record. The `cache` keeps the heads of documents that are in use.
//! 2. `placement` reads what the update depends on. It recognises a repeated version through the `index`, which maps
//!    versions to records, and it finds the edits that were concurrent with this one.
//! 3. `apply` computes the new content, with `patch` for ranges and JSON Patch, or with `merge` for concurrent text. It
//!    encodes the record in the format that `log` defines.
//! 4. The record is appended on condition that the stream's tail has not moved. If another writer was faster, the
//!    write starts again from the first step.
//!
//! # Invariants
//!
//! - One update is one record and one append, so it applies whole or not at all.
//! - The conditional append alone orders writers, also across the nodes of a cluster. No lock is needed for
//!   correctness.
//! - The log is the only state. A cached head may be stale or evicted at any time, and is rebuilt from a bounded number
//!   of records, however long the history is.
//!
//! # Locks
//!
//! Each cached document has an async lock, which a task holds while it writes or rebuilds the head, so that tasks on
//! one node do not repeat each other's work. The cache's map has a plain mutex. That may be taken while a document's
//! lock is held, and is never held across an `await`.

mod apply;
mod cache;
mod error;
mod head;
mod history;
mod index;
mod log;
mod merge;
mod patch;
mod placement;
mod span;
mod splices;
mod text;
mod update;
mod version;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};

use self::cache::Cache;
pub use self::error::Error;
use self::head::Head;
pub use self::history::{Document, Point};
pub use self::log::Entry;
use self::placement::{Decision, Placement};
pub use self::span::Span;
pub use self::update::{Edit, Form, JSON_PATCH, MergeType, PATCHES_TYPE, Patch, Update, header_text};
pub use self::version::Version;
use crate::protocol::{AppendRequest, CreateRequest, Expiry, Kind, Name, Refusal};
use crate::store::{self, Store};

/// A request can overtake the one that creates its parent version, so it waits this long for an unknown version.
const VERSION_TIMEOUT: Duration = Duration::from_secs(3);
/// At most this many requests wait for a version at once.
const MAX_WAITERS: usize = 1024;
/// How long a write may keep losing to other writers.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// A creation on another node is noticed within this time.
const CREATION_POLL: Duration = Duration::from_millis(500);
/// Work on fewer bytes than this runs on the network thread, because moving it to another would cost more.
const LIGHT_BYTES: usize = 16 << 10;

pub struct Documents {
    store: Arc<Store>,
    max_bytes: usize,
    cache: Cache,
    created: Notify,
    waiters: Semaphore,
}

/// The answer to an update that was accepted, now or earlier.
pub struct Written {
    pub version: Version,
    pub current: Vec<Version>,
}

impl Written {
    fn last_of(head: &Head) -> Self {
        let version = head.last.as_ref().map(|last| last.version.clone()).unwrap_or_default();
        Self { version, current: head.versions() }
    }
}

impl Documents {
    pub fn start(store: Arc<Store>, max_bytes: usize, cached_bytes: Gauge) -> Arc<Self> {
        let (cache, waiters) = (Cache::start(cached_bytes), Semaphore::new(MAX_WAITERS));
        Arc::new(Self { store, max_bytes, cache, created: Notify::new(), waiters })
    }

    /// Applies an update. If the document does not exist, it is created with `expiry`.
    pub async fn write(
        self: &Arc<Self>,
        name: &Name,
        update: Update,
        expiry: Option<Expiry>,
    ) -> Result<Written, Error> {
        let (update, deadline) = (Arc::new(update), Instant::now() + WRITE_TIMEOUT);
        let attempt = async || {
            while Instant::now() < deadline {
                let written = match self.store.open(name).await {
                    Err(store::Error::Refused(Refusal::NotFound)) => self.create(name, &update, expiry).await?,
                    opened => self.amend(name, Document::of(self, opened?)?, &update).await?,
                };
                if let Some(written) = written {
                    return Ok(written);
                }
            }
            Err(Error::Busy)
        };
        self.once_versions_arrive(name, || Box::pin(attempt())).await
    }

    /// Tries again for a short while if a version is unknown, since requests overtake each other.
    pub async fn once_versions_arrive<T, F>(&self, name: &Name, attempt: impl Fn() -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let outcome = attempt().await;
        let (Err(Error::UnknownVersions(_)), Ok(_permit)) = (&outcome, self.waiters.try_acquire()) else {
            return outcome;
        };
        let deadline = Instant::now() + VERSION_TIMEOUT;
        loop {
            let creation = self.some_creation();
            let seen = self.store.open(name).await.ok().map(|reader| (reader.view(), reader));
            let outcome = attempt().await;
            let change = async {
                match seen {
                    Some((view, mut reader)) => reader.changed(view).await.is_some(),
                    None => creation.map(|()| true).await,
                }
            };
            let may_pass = matches!(outcome, Err(Error::UnknownVersions(_))) && Instant::now() < deadline;
            if !may_pass || timeout_at(deadline, change).await != Ok(true) {
                return outcome;
            }
        }
    }

    /// Completes when some document may have been created since this was called.
    pub fn some_creation(&self) -> impl Future<Output = ()> {
        let created = self.created.notified();
        async { timeout(CREATION_POLL, created).await.unwrap_or_default() }
    }

    /// Returns `None` if another writer created the stream first.
    async fn create(
        &self,
        name: &Name,
        update: &Arc<Update>,
        expiry: Option<Expiry>,
    ) -> Result<Option<Written>, Error> {
        let form = Form::of_first(update);
        let placement = Placement::first(&form, update)?;
        let (record, head) = self.extend(Arc::default(), form.clone(), update, placement).await?;
        let request = CreateRequest { body: record, expiry, attributes: form.attributes(), ..CreateRequest::default() };
        match self.store.create(name, request).await {
            Ok(created) if created.is_new => {
                self.created.notify_waiters();
                Ok(Some(Written::last_of(&self.cache.insert(&(name.clone(), created.tail.id), head))))
            }
            Ok(_) | Err(store::Error::Refused(Refusal::ExistsDifferently(_))) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns `None` if another writer appended to the document, or deleted it, first.
    async fn amend(&self, name: &Name, mut document: Document, update: &Arc<Update>) -> Result<Option<Written>, Error> {
        document.form.admit(update)?;
        let id = &document.reader().identity();
        let _guard = self.cache.lock(id).await?;
        let head = document.load_head().await?;
        let placement = match Placement::find(&mut document, &head, update).await? {
            Decision::Apply(placement) => placement,
            Decision::Ignore(version) => {
                document.reader().touch();
                return Ok(Some(Written { version, current: head.versions() }));
            }
        };
        let only_at = Some(document.reader().config().offset(head.end()));
        let (body, head) = self.extend(head, document.form.clone(), update, placement).await?;
        match self.store.append(name, AppendRequest { kind: Kind::Document, body, only_at, ..Default::default() }).await
        {
            Ok(_) => Ok(Some(Written::last_of(&self.cache.insert(id, head)))),
            Err(store::Error::Refused(Refusal::TailMoved { .. } | Refusal::NotFound)) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    async fn extend(
        &self,
        head: Arc<Head>,
        form: Form,
        update: &Arc<Update>,
        placement: Placement,
    ) -> Result<(bytes::Bytes, Head), Error> {
        let weight =
            head.content.len() + update.edit.len() + placement.window.as_ref().map_or(0, merge::Window::weight);
        // A short JSON Patch can copy its way to a large document.
        let weight = if update.edit.has_json_patch() { usize::MAX } else { weight };
        let (update, max_bytes) = (update.clone(), self.max_bytes);
        self.compute(weight, move || apply::apply(&head, &form, &update, placement, max_bytes)).await
    }

    async fn compute<T: Send + 'static>(
        &self,
        weight: usize,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        if weight <= LIGHT_BYTES { work() } else { self.store.cores.run(work).await? }
    }
}
