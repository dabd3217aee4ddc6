//! The subscriptions that run on this node, and how they are created, loaded and deleted.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::task::AbortHandle;

use super::Service;
use super::change_routing::Watches;
use super::failure::{conflict, not_found};
use super::log::{self, Log, Origin};
use super::subscription::{Subscription, stream_state};
use crate::http::Problem;
use crate::protocol::Refusal;
use crate::store::{Error, Store};

const RETRY_PAUSE: Duration = Duration::from_secs(15);

pub struct Registry {
    pub watches: Arc<Watches>,
    /// Each subscription is kept with the handle that stops its driver.
    running: Mutex<HashMap<String, (Arc<Subscription>, AbortHandle)>>,
    restored: OnceCell<()>,
    /// Observing the cluster sends every write to this node, so it starts only once there is a subscription.
    observes_cluster: OnceCell<()>,
    /// One of these is held while a subscription is created, loaded or deleted. The hash of its id picks which.
    id_locks: [tokio::sync::Mutex<()>; 32],
}

impl Registry {
    pub fn observing(store: &Store) -> Self {
        let watches = Arc::new(Watches::default());
        let (observer, is_shared) = (watches.clone(), store.is_shared());
        store.observe(Box::new(move |name| match log::id_of(name).filter(|_| is_shared) {
            Some(id) => observer.report_log(id),
            None => observer.report(name),
        }));
        Self {
            watches,
            running: Mutex::default(),
            restored: OnceCell::new(),
            observes_cluster: OnceCell::new(),
            id_locks: Default::default(),
        }
    }

    pub fn all(&self) -> Vec<Arc<Subscription>> {
        self.running.lock().values().map(|(subscription, _)| subscription.clone()).collect()
    }

    fn get(&self, id: &str) -> Option<Arc<Subscription>> {
        self.running.lock().get(id).map(|(subscription, _)| subscription.clone())
    }

    fn stop(&self, id: &str) {
        if let Some((_, driver)) = self.running.lock().remove(id) {
            driver.abort();
        }
    }

    fn lock_for(&self, id: &str) -> &tokio::sync::Mutex<()> {
        &self.id_locks[crc32fast::hash(id.as_bytes()) as usize % self.id_locks.len()]
    }
}

impl Service {
    pub(super) async fn restore_with_retries(self: Arc<Self>) {
        while let Err(error) = self.restore().await {
            tracing::error!("subscriptions could not be restored, which will be tried again: {error}");
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// Starts all stored subscriptions. One that cannot be read is retried on its own, so that it does not block the
    /// rest.
    async fn restore(self: &Arc<Self>) -> Result<(), Error> {
        let restore = async || {
            let mut listing = self.app.store.list(log::PREFIX);
            while let Some(page) = listing.next_page().await? {
                for id in page.iter().filter_map(|stream| log::id_of(&stream.name)) {
                    if self.running_or_stored(id).await.is_err() {
                        tokio::spawn(self.clone().load_with_retries(id.into()));
                    }
                }
            }
            Ok(())
        };
        self.registry.restored.get_or_try_init(restore).await.copied()
    }

    async fn load_with_retries(self: Arc<Self>, id: String) {
        while let Err(error) = self.running_or_stored(&id).await {
            tracing::error!("the subscription {id:?} cannot be loaded, which will be tried again: {error}");
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    pub(super) async fn running_or_stored(self: &Arc<Self>, id: &str) -> Result<Option<Arc<Subscription>>, Error> {
        match self.registry.get(id).filter(|_| !self.app.store.is_shared()) {
            Some(running) => Ok(Some(running)),
            None => self.load(id, &self.registry.lock_for(id).lock().await).await,
        }
    }

    async fn load(
        self: &Arc<Self>,
        id: &str,
        _guard: &tokio::sync::MutexGuard<'_, ()>,
    ) -> Result<Option<Arc<Subscription>>, Error> {
        let store = &self.app.store;
        if let Some(running) = self.registry.get(id) {
            // Another node may have deleted it.
            if stream_state(store, &log::stream_of(id))
                .await?
                .is_some_and(|(config, _)| config.original_id() == running.log_id)
            {
                return Ok(Some(running));
            }
            self.registry.stop(id);
        }
        let (log, origin, state) = match Log::load(store, id).await {
            Err(Error::Refused(Refusal::NotFound)) => return Ok(None),
            loaded => loaded?,
        };
        self.registry.observes_cluster.get_or_try_init(|| store.observe_remote_changes("")).await?;
        let watches = self.registry.watches.clone();
        let subscription = Arc::new(Subscription::resume(id, origin, log, state, store.clone(), watches));
        let driver = tokio::spawn(self.clone().drive(subscription.clone())).abort_handle();
        self.registry.running.lock().insert(id.into(), (subscription.clone(), driver));
        Ok(Some(subscription))
    }

    pub(super) async fn find(self: &Arc<Self>, id: &str) -> Result<Arc<Subscription>, Problem> {
        self.running_or_stored(id).await?.ok_or_else(not_found)
    }

    /// Returns the subscription, and whether this call created it.
    pub(super) async fn create(
        self: &Arc<Self>,
        id: &str,
        origin: Origin,
    ) -> Result<(Arc<Subscription>, bool), Problem> {
        self.restore().await?;
        let guard = self.registry.lock_for(id).lock().await;
        let confirm = |existing: Arc<Subscription>, is_new: bool| {
            let message = "a different subscription has this id; use another, or delete it first";
            if existing.origin.spec == origin.spec {
                Ok((existing, is_new))
            } else {
                Err(conflict("SUBSCRIPTION_ALREADY_EXISTS", message))
            }
        };
        if let Some(existing) = self.load(id, &guard).await? {
            return confirm(existing, false);
        }
        if self.registry.running.lock().len() >= self.settings.max_subscriptions {
            let message = "the server is at its --max-subscriptions; delete some, or cover more streams with each";
            return Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "TOO_MANY_SUBSCRIPTIONS", message));
        }
        let store = &self.app.store;
        let state = Subscription::first_state(id, &origin, store).await?;
        let is_new = Log::create(store, id, &origin, &state).await?;
        confirm(self.load(id, &guard).await?.ok_or_else(not_found)?, is_new)
    }

    /// If the caller's rights were `checked` against a subscription, only that one is deleted, and not a later one with
    /// the same id.
    pub(super) async fn delete(&self, id: &str, checked: Option<&Arc<Subscription>>) -> Result<(), Problem> {
        let _guard = self.registry.lock_for(id).lock().await;
        let running = self.registry.get(id);
        if checked.is_some_and(|checked| !running.as_ref().is_some_and(|running| Arc::ptr_eq(running, checked))) {
            return Ok(());
        }
        let held = match &running {
            Some(subscription) => Some(subscription.lock().await),
            None => None,
        };
        match self.app.store.delete(&log::stream_of(id)).await {
            Ok(()) | Err(Error::Refused(Refusal::NotFound)) => {}
            Err(error) => return Err(error.into()),
        }
        if let Some(mut held) = held {
            held.set_deleted();
        }
        self.registry.stop(id);
        Ok(())
    }
}
