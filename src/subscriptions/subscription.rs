//! One subscription at work: its state, kept in step with its streams and with its log.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::{Mutex, MutexGuard, Notify};

use super::change_routing::{Inbox, Watches};
use super::failure::{Attempts, not_found};
use super::log::{Log, Origin};
use super::patterns::{Patterns, Step};
use super::state::{Link, State};
use crate::http::Problem;
use crate::protocol::{Config, Name, Refusal, StreamId, View};
use crate::store::{Error, Store};

pub struct Subscription {
    pub id: String,
    pub origin: Origin,
    /// This tells the subscription from a later one with the same id, which another node may create.
    pub log_id: StreamId,
    pub inbox: Arc<Inbox>,
    /// Wakes the driver when a request or another node may have changed the state.
    pub state_changed: Notify,
    store: Arc<Store>,
    watches: Arc<Watches>,
    pattern: Patterns<()>,
    cached: Mutex<Cached>,
}

/// What a subscription keeps in memory between transactions.
#[derive(Default)]
pub struct Cached {
    /// A transaction takes this out. If it fails or is cancelled, the next one loads the state from the log again.
    loaded: Option<(Log, State)>,
    /// Whether that state has been compared with every stream, so that only reported changes are missing from it.
    has_caught_up: bool,
    watched_names: BTreeSet<Name>,
    is_deleted: bool,
}

impl Cached {
    pub fn set_deleted(&mut self) {
        (self.loaded, self.is_deleted) = (None, true);
    }
}

/// Exclusive access to the up-to-date state. Dropping it without a commit discards its changes.
pub struct Transaction<'a> {
    pub state: State,
    log: Log,
    cached: MutexGuard<'a, Cached>,
    subscription: &'a Subscription,
}

/// Returns a stream's configuration and current extent, or `None` if it does not exist.
/// The view's earliest position is the first that a worker can read, which for a compacted stream is not trimmed.
pub async fn stream_state(store: &Arc<Store>, name: &Name) -> Result<Option<(Config, View)>, Error> {
    match store.open(name).await {
        Ok(reader) => {
            let (view, extras) = reader.view_with_extras();
            let view = View { earliest: extras.first_readable(view), ..view };
            Ok(view.live().ok().map(|view| (reader.config().clone(), view)))
        }
        Err(Error::Refused(_)) => Ok(None),
        Err(error) => Err(error),
    }
}

fn borrowed(stream: &Option<(Config, View)>) -> Option<(&Config, View)> {
    stream.as_ref().map(|(config, view)| (config, *view))
}

fn steps(origin: &Origin) -> Option<impl Iterator<Item = Step<'_>>> {
    Some(Step::of_pattern(origin.spec.pattern.as_ref()?.as_str()).chain(origin.is_strictly_below.then_some(Step::One)))
}

impl Subscription {
    /// Starts from the state that [`Log::load`] returned.
    pub fn resume(id: &str, origin: Origin, log: Log, state: State, store: Arc<Store>, watches: Arc<Watches>) -> Self {
        let mut subscription = Self::new(id, origin, log.id(), store, watches);
        subscription.cached.get_mut().loaded = Some((log, state));
        subscription
    }

    fn new(id: &str, origin: Origin, log_id: StreamId, store: Arc<Store>, watches: Arc<Watches>) -> Self {
        let (inbox, mut pattern) = (Arc::default(), Patterns::default());
        steps(&origin).into_iter().for_each(|steps| pattern.insert(steps, ()));
        steps(&origin).into_iter().for_each(|steps| watches.set(steps, &inbox, true));
        Self {
            id: id.into(),
            origin,
            log_id,
            inbox,
            state_changed: Notify::new(),
            store,
            watches,
            pattern,
            cached: Mutex::default(),
        }
    }

    fn matches(&self, name: &Name) -> bool {
        !name.is_reserved()
            && !self.origin.spec.is_own_wake_stream(name)
            && self.pattern.matching(name.as_str()).next().is_some()
    }

    /// The state of a new subscription, in which every existing stream is linked at its tail.
    pub async fn first_state(id: &str, origin: &Origin, store: &Arc<Store>) -> Result<State, Error> {
        // It only matches names, so it needs no log, and nothing reports to its watches.
        let draft = Self::new(id, origin.clone(), StreamId::default(), store.clone(), Arc::default());
        let mut state = State::default();
        draft.each_match(|name, config, view| state.link_at_tail(name, Some((config, view)), false)).await?;
        for name in &origin.spec.streams {
            state.link_at_tail(name, borrowed(&stream_state(store, name).await?), true);
        }
        Ok(state)
    }

    async fn each_match(&self, mut visit: impl FnMut(&Name, &Config, View)) -> Result<(), Error> {
        let Some(pattern) = self.origin.spec.pattern.as_ref().map(Name::as_str) else { return Ok(()) };
        let literal = pattern.split('*').next().unwrap_or_default();
        let may_end_there =
            literal.len() < pattern.len() && pattern[literal.len()..].split('/').all(|step| step == "**");
        if let Some(name) =
            literal.strip_suffix('/').map(Name::stored).filter(|name| may_end_there && self.matches(name))
            && let Some((config, view)) = stream_state(&self.store, &name).await?
        {
            visit(&name, &config, view);
        }
        let mut listing = self.store.list(literal);
        while let Some(page) = listing.next_page().await? {
            page.iter().filter(|stream| self.matches(&stream.name)).for_each(|stream| {
                visit(&stream.name, &stream.config, View { earliest: stream.first_readable, ..stream.view })
            });
        }
        Ok(())
    }

    pub async fn lock(&self) -> MutexGuard<'_, Cached> {
        self.cached.lock().await
    }

    /// Lets `work` see and change the state, and stores the result. `work` must refuse before it changes anything.
    pub async fn update<T>(&self, work: impl Fn(&mut State) -> Result<T, Problem>) -> Result<T, Problem> {
        let mut attempts = Attempts::default();
        loop {
            let mut transaction = self.begin().await?;
            let outcome = work(&mut transaction.state);
            if let Some(committed) = attempts.conclude(transaction.commit().await.map_err(Problem::from)).await {
                return committed.and(outcome);
            }
        }
    }

    /// Makes the next transaction look at every stream, and not only at those that were reported.
    pub async fn invalidate(&self) {
        self.lock().await.loaded = None;
    }

    /// Reads the state. It stores nothing, so it works even when the store is full.
    pub async fn inspect<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T, Problem> {
        let Transaction { state, log, mut cached, .. } = self.begin().await?;
        Ok(read(&cached.loaded.insert((log, state)).1))
    }

    /// Locks the state, and brings it up to date with the log and the streams.
    pub async fn begin(&self) -> Result<Transaction<'_>, Problem> {
        let mut cached = self.lock().await;
        if cached.is_deleted {
            return Err(not_found());
        }
        let mut transaction = match cached.loaded.take() {
            Some((log, state)) if !self.store.is_shared() || log.is_current(&self.store).await == Ok(true) => {
                Transaction { state, log, cached, subscription: self }
            }
            earlier => {
                let (log, state) = match Log::load(&self.store, &self.id).await {
                    Ok((log, _, state)) if log.id() == self.log_id => (log, state),
                    Ok(_) | Err(Error::Refused(Refusal::NotFound)) => return Err(not_found()),
                    Err(error) => return Err(error.into()),
                };
                let mut transaction = Transaction { state, log, cached, subscription: self };
                match earlier {
                    Some((_, earlier)) => {
                        transaction.watch_explicit();
                        let to_recheck = transaction.state.take_over(earlier);
                        transaction.compare(to_recheck).await?;
                    }
                    None => transaction.cached.has_caught_up = false,
                }
                transaction
            }
        };
        if !transaction.cached.has_caught_up {
            transaction.watch_explicit();
            transaction.compare_everything().await?;
            transaction.cached.has_caught_up = true;
        }
        let changed = std::mem::take(&mut *self.inbox.names.lock());
        transaction.compare(changed).await?;
        transaction.state.settle(self.store.now());
        Ok(transaction)
    }
}

impl Transaction<'_> {
    pub async fn commit(mut self) -> Result<(), Error> {
        let saved = self.log.save(&self.subscription.store, &self.subscription.origin, &mut self.state).await;
        // If another node was faster, the next transaction reloads the log. It compares that with this state, to
        // find the streams that it must check again.
        if matches!(saved, Ok(()) | Err(Error::Refused(Refusal::TailMoved { .. }))) {
            self.cached.loaded = Some((self.log, self.state));
        }
        saved
    }

    fn watch_explicit(&mut self) {
        let explicit: BTreeSet<Name> = self.state.explicit().cloned().collect();
        let changed: Vec<Name> = explicit.symmetric_difference(&self.cached.watched_names).cloned().collect();
        changed.iter().for_each(|name| self.watch(name, explicit.contains(name)));
    }

    /// Finds what happened while nobody was watching.
    async fn compare_everything(&mut self) -> Result<(), Error> {
        let mut unseen: BTreeSet<Name> = self.state.links.keys().cloned().collect();
        let observe = |name: &Name, config: &Config, view: View| {
            unseen.remove(name);
            self.state.observe(name, Some((config, view)));
        };
        self.subscription.each_match(observe).await?;
        self.compare(unseen).await
    }

    async fn compare(&mut self, names: BTreeSet<Name>) -> Result<(), Error> {
        for name in names {
            if self.state.links.contains_key(&name) || self.subscription.matches(&name) {
                self.state.observe(&name, borrowed(&stream_state(&self.subscription.store, &name).await?));
            }
        }
        Ok(())
    }

    pub async fn link(&mut self, name: &Name) -> Result<(), Error> {
        self.watch(name, true);
        self.state.link_at_tail(name, borrowed(&stream_state(&self.subscription.store, name).await?), true);
        Ok(())
    }

    /// The link stays, with its cursor, if the pattern covers the stream too.
    pub fn unlink(&mut self, name: &Name) {
        self.watch(name, false);
        let link = self.state.links.get(name).filter(|link| link.stream.0 > 0 && self.subscription.matches(name));
        self.state.set_link(name, link.map(|link| Link { is_explicit: false, ..*link }));
    }

    fn watch(&mut self, name: &Name, is_on: bool) {
        let has_changed =
            if is_on { self.cached.watched_names.insert(name.clone()) } else { self.cached.watched_names.remove(name) };
        if has_changed {
            self.subscription.watches.set(Step::of_name(name.as_str()), &self.subscription.inbox, is_on);
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        steps(&self.origin).into_iter().for_each(|steps| self.watches.set(steps, &self.inbox, false));
        for name in &self.cached.get_mut().watched_names {
            self.watches.set(Step::of_name(name.as_str()), &self.inbox, false);
        }
    }
}
