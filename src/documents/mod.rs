//! Documents: mutable resources with a history of versions, built on append-only streams.
//!
//! A document is stored as a log in the stream of the same name. Each accepted update adds one record to that log. The
//! record holds the update as it was sent, and its effect on the content: a list of byte replacements, called splices,
//! or of edits of JSON. Some records hold the whole content instead, so that a reader never has to replay many effects,
//! and so that `pruning` can drop what came before. The `braid` and `prep` modules serve documents over HTTP. This module
//! knows only the store, and so works on every backend.
//!
//! # The path of a write
//!
//! 1. [`Documents::write`] opens the stream, and `history` loads the document's `head`: its current `content` and last
//!    record. The `cache` keeps the heads of documents that are in use.
//! 2. `placement` reads what the update depends on. It recognises a repeated version through the `index`, which maps
//!    versions to records. If other updates were concurrent with this one, `merging` gets a merger ready for them.
//! 3. `apply` computes the new content, with `patch` for the writer's own edits, and with `merge` for what becomes of them
//!    beside the concurrent ones. `record` encodes that in the format that `log` defines.
//! 4. The record is appended on condition that the stream's tail has not moved. If another writer was faster, the
//!    write starts again from the first step.
//!
//! # Invariants
//!
//! - One update is one record and one append, so it applies whole or not at all.
//! - The conditional append alone orders writers, also across the nodes of a cluster. No lock is needed for
//!   correctness.
//! - The log is the only state. A cached head may be stale or evicted at any time, and is rebuilt from a bounded number
//!   of records, however long the history is. A merger is rebuilt from the records since the writers last caught up
//!   with each other.
//!
//! # Locks
//!
//! Each cached document has an async lock, which a task holds while it writes, merges or rebuilds the head, so that tasks on
//! one node do not repeat each other's work. The cache's map has a plain mutex. That may be taken while a document's
//! lock is held, and is never held across an `await`.

mod apply;
mod cache;
mod content;
mod delta;
mod diff;
mod error;
mod head;
mod history;
mod index;
mod json;
mod log;
mod merge;
mod merging;
mod patch;
mod placement;
mod pruning;
mod record;
mod span;
mod splices;
mod text;
mod update;
mod version;
mod work_budget;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};

use self::cache::Cache;
use self::content::Content;
pub use self::error::Error;
use self::head::Head;
pub use self::history::{Document, Point};
pub use self::log::Entry;
use self::placement::{Decision, Placement};
pub use self::pruning::trim_point;
use self::record::Record;
pub use self::span::Span;
pub use self::update::{
    Edit, Form, JSON_PATCH, MERGE_PATCH, MergeType, PATCHES_TYPE, Patch, Precondition, Revision, Update, header_text,
};
pub use self::version::{Version, author};
use crate::protocol::{AppendRequest, CreateRequest, Expiry, Kind, Name, Refusal, Retention};
use crate::store::{self, Store};

/// A request can overtake the one that creates its parent version, so it waits this long for an unknown version.
const VERSION_TIMEOUT: Duration = Duration::from_secs(3);
/// The same for a write that loses under `aww`. It is shorter, since the parent may have lost too, and then never comes.
const AWW_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_AWAITED_FORMS: usize = 4096;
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
    /// For names without a document, the form that their first subscriber has asked for.
    awaited_forms: quick_cache::sync::Cache<Name, Form>,
}

/// The answer to an update that was accepted, now or earlier.
pub struct Written {
    pub version: Version,
    pub current: Vec<Version>,
    pub revision: Revision,
    may_yet_win: bool,
}

impl Written {
    fn last_of(head: &Head, revision: Revision) -> Self {
        let version = head.last.as_ref().map(|last| last.version.clone()).unwrap_or_default();
        Self { version, current: head.versions(), revision, may_yet_win: false }
    }
}

impl Documents {
    pub fn start(store: Arc<Store>, max_bytes: usize, cached_bytes: Gauge) -> Arc<Self> {
        let (cache, waiters) = (Cache::start(cached_bytes), Semaphore::new(MAX_WAITERS));
        let awaited_forms = quick_cache::sync::Cache::new(MAX_AWAITED_FORMS);
        Arc::new(Self { store, max_bytes, cache, created: Notify::new(), waiters, awaited_forms })
    }

    /// Applies an update. If the document does not exist, it is created with that expiry and retention.
    pub async fn write(
        self: &Arc<Self>,
        name: &Name,
        update: Update,
        lifetime: (Option<Expiry>, Retention),
    ) -> Result<Written, Error> {
        let (update, deadline) = (Arc::new(update), Instant::now() + WRITE_TIMEOUT);
        let attempt = async || {
            while Instant::now() < deadline {
                let written = match self.store.open(name).await {
                    Err(store::Error::Refused(Refusal::NotFound)) => self.create(name, &update, lifetime).await?,
                    opened => self.amend(name, Document::of(self, opened?)?, &update).await?,
                };
                if let Some(written) = written {
                    return Ok(written);
                }
            }
            Err(Error::Busy)
        };
        let patience = |outcome: &Result<Written, Error>| match outcome {
            Ok(written) => written.may_yet_win.then_some(AWW_TIMEOUT),
            Err(error) => error.unknown_versions().map(|_| VERSION_TIMEOUT),
        };
        self.retry_on_changes(name, || Box::pin(attempt()), patience).await
    }

    /// Tries again for a short while if a version is unknown, since requests overtake each other.
    pub async fn once_versions_arrive<T, F>(&self, name: &Name, attempt: impl Fn() -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let patience = |outcome: &Result<T, Error>| outcome.as_ref().err()?.unknown_versions().map(|_| VERSION_TIMEOUT);
        self.retry_on_changes(name, attempt, patience).await
    }

    /// `patience` says for how long a better outcome is worth waiting for.
    async fn retry_on_changes<T, F: Future<Output = T>>(
        &self,
        name: &Name,
        attempt: impl Fn() -> F,
        patience: impl Fn(&T) -> Option<Duration>,
    ) -> T {
        let outcome = attempt().await;
        let (Some(wait), Ok(_permit)) = (patience(&outcome), self.waiters.try_acquire()) else { return outcome };
        let deadline = Instant::now() + wait;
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
            let may_pass = patience(&outcome).is_some() && Instant::now() < deadline;
            if !may_pass || timeout_at(deadline, change).await != Ok(true) {
                return outcome;
            }
        }
    }

    /// Notes the form for a document that does not exist yet, in case its first writer names no type. Returns the form
    /// that counts, which is an earlier subscriber's if there is one.
    pub fn await_form(&self, name: &Name, form: Form) -> Form {
        self.awaited_forms.get(name).filter(|earlier| earlier.merge_type == form.merge_type).unwrap_or_else(|| {
            self.awaited_forms.insert(name.clone(), form.clone());
            form
        })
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
        (expiry, retention): (Option<Expiry>, Retention),
    ) -> Result<Option<Written>, Error> {
        update.check_precondition(None)?;
        let form = Form::of_first(update, self.awaited_forms.get(name))?;
        let placement = Placement::first(&form, update)?;
        let empty = Head { content: Content::Bytes(form.merge_type.first_content()), ..Head::default() };
        let Record { bytes, head, is_known_to_earlier_releases } =
            self.extend(empty.into(), &form, update, placement).await?;
        if !is_known_to_earlier_releases || retention != Retention::default() {
            self.store.allow_later_documents().await?;
        }
        let request =
            CreateRequest { body: bytes, expiry, retention, attributes: form.attributes(), ..Default::default() };
        match self.store.create(name, request).await {
            Ok(created) if created.is_new => {
                self.awaited_forms.remove(name);
                self.created.notify_waiters();
                let head = self.cache.insert(&(name.clone(), created.tail.id), head);
                Ok(Some(Written::last_of(&head, (created.tail.id, head.end()))))
            }
            Ok(_) | Err(store::Error::Refused(Refusal::ExistsDifferently(_))) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns `None` if it must be tried again, as when another writer has appended to the document, or deleted it, first.
    async fn amend(&self, name: &Name, mut document: Document, update: &Arc<Update>) -> Result<Option<Written>, Error> {
        document.form.admit(update)?;
        let (mut merger, head) = document.lock().await?;
        let revision = document.revision_at(head.end());
        update.check_precondition(Some(revision))?;
        let placement = match Placement::find(&mut document, (&head, &mut merger), update).await? {
            Decision::Apply(placement) => placement,
            Decision::Ignore { version, may_yet_win } => {
                document.reader().touch();
                return Ok(Some(Written { version, current: head.versions(), revision, may_yet_win }));
            }
        };
        let (only_at, is_concurrent) = (Some(document.reader().config().offset(head.end())), placement.is_concurrent);
        let Record { bytes: body, head, is_known_to_earlier_releases } = if is_concurrent {
            let (form, update, limit) = (document.form.clone(), update.clone(), self.max_bytes);
            let base = placement.base;
            let make = move |merger: &mut _| record::make((&head, &form), &update, placement, Some(merger), limit);
            match document.run_merger(&mut merger, make).await {
                // What the merger has from before the update's cut must not be the reason for a refusal.
                Err(Error::TooFarBehind) if merger.take_if(|it| it.cut_before(base) > it.range().start).is_some() => {
                    return Ok(None);
                }
                made => made?,
            }
        } else {
            self.extend(head, &document.form, update, placement).await?
        };
        if !is_known_to_earlier_releases {
            self.store.allow_later_documents().await?;
        }
        match self.store.append(name, AppendRequest { kind: Kind::Document, body, only_at, ..Default::default() }).await
        {
            Ok(_) => {
                let head = self.cache.insert(&document.reader().identity(), head);
                if let (Some(merger), Some(entry), true) = (merger.as_mut(), &head.last, is_concurrent) {
                    merger.commit(entry);
                }
                Ok(Some(Written::last_of(&head, document.revision_at(head.end()))))
            }
            Err(store::Error::Refused(Refusal::TailMoved { .. } | Refusal::NotFound)) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Makes the record for an update with which nothing was concurrent.
    async fn extend(
        &self,
        head: Arc<Head>,
        form: &Form,
        update: &Arc<Update>,
        placement: Placement,
    ) -> Result<Record, Error> {
        // A short JSON Patch can copy its way to a large document.
        let weight = if update.edit.has_json_patch() { usize::MAX } else { head.content.len() + update.edit.len() };
        let (form, update, max_bytes) = (form.clone(), update.clone(), self.max_bytes);
        self.compute(weight, move || record::make((&head, &form), &update, placement, None, max_bytes)).await
    }

    async fn compute<T: Send + 'static>(
        &self,
        weight: usize,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        if weight <= LIGHT_BYTES { work() } else { self.store.cores.run(work).await? }
    }
}
