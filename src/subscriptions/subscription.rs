//! One subscription at work: its state, kept in step with its streams and with its journal.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::{Mutex, MutexGuard, Notify};

use super::failure::{Attempts, not_found};
use super::journal::{Journal, Origin};
use super::patterns::{Patterns, Step};
use super::state::{Link, State};
use super::watches::{Inbox, Watches};
use crate::http::Problem;
use crate::protocol::{Config, Name, Refusal, StreamId, View};
use crate::store::{Error, Store};

pub struct Subscription {
    pub id: String,
    pub origin: Origin,
    /// Tells it from a later one of the same id, which another node may create.
    pub journal_id: StreamId,
    pub inbox: Arc<Inbox>,
    /// Tells the driver that somebody else has had the state.
    pub was_used: Notify,
    store: Arc<Store>,
    watches: Arc<Watches>,
    pattern: Patterns<()>,
    slot: Mutex<Slot>,
}

#[derive(Default)]
pub struct Slot {
    /// Taken out while it is worked on. If that fails or is cancelled, the next user loads it afresh.
    loaded: Option<(Journal, State)>,
    /// Whether that state has been compared with every stream, so that only reported changes are missing from it.
    has_caught_up: bool,
    watched_names: BTreeSet<Name>,
    is_deleted: bool,
}

impl Slot {
    pub fn end(&mut self) {
        (self.loaded, self.is_deleted) = (None, true);
    }
}

/// The state, up to date and locked. Changes count only once they are committed.
pub struct Turn<'a> {
    pub state: State,
    journal: Journal,
    slot: MutexGuard<'a, Slot>,
    subscription: &'a Subscription,
}

/// How a stream is, if it exists.
pub async fn look(store: &Arc<Store>, name: &Name) -> Result<Option<(Config, View)>, Error> {
    match store.open(name).await {
        Ok(reader) => Ok(reader.view().live().ok().map(|view| (reader.config().clone(), view))),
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
    /// Goes on from what [`Journal::load`] gave.
    pub fn resume(
        id: &str,
        origin: Origin,
        journal: Journal,
        state: State,
        store: Arc<Store>,
        watches: Arc<Watches>,
    ) -> Self {
        let mut subscription = Self::new(id, origin, journal.id(), store, watches);
        subscription.slot.get_mut().loaded = Some((journal, state));
        subscription
    }

    fn new(id: &str, origin: Origin, journal_id: StreamId, store: Arc<Store>, watches: Arc<Watches>) -> Self {
        let (inbox, mut pattern) = (Arc::default(), Patterns::default());
        steps(&origin).into_iter().for_each(|steps| pattern.insert(steps, ()));
        steps(&origin).into_iter().for_each(|steps| watches.set(steps, &inbox, true));
        Self {
            id: id.into(),
            origin,
            journal_id,
            inbox,
            was_used: Notify::new(),
            store,
            watches,
            pattern,
            slot: Mutex::default(),
        }
    }

    fn matches(&self, name: &Name) -> bool {
        !name.is_reserved()
            && !self.origin.spec.is_own_wake_stream(name)
            && self.pattern.matching(name.as_str()).next().is_some()
    }

    /// Everything that exists already is linked at its tail.
    pub async fn first_state(id: &str, origin: &Origin, store: &Arc<Store>) -> Result<State, Error> {
        // It only matches names, so it needs no journal, and nothing reports to its watches.
        let draft = Self::new(id, origin.clone(), StreamId::default(), store.clone(), Arc::default());
        let mut state = State::default();
        draft.each_match(|name, config, view| state.link_at_tail(name, Some((config, view)), false)).await?;
        for name in &origin.spec.streams {
            state.link_at_tail(name, borrowed(&look(store, name).await?), true);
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
            && let Some((config, view)) = look(&self.store, &name).await?
        {
            visit(&name, &config, view);
        }
        let mut listing = self.store.list(literal);
        while let Some(page) = listing.next_page().await? {
            page.iter()
                .filter(|stream| self.matches(&stream.name))
                .for_each(|stream| visit(&stream.name, &stream.config, stream.view));
        }
        Ok(())
    }

    pub async fn hold(&self) -> MutexGuard<'_, Slot> {
        self.slot.lock().await
    }

    /// Lets `work` see and change the state, and stores the result. `work` must refuse before it changes anything.
    pub async fn update<T>(&self, work: impl Fn(&mut State) -> Result<T, Problem>) -> Result<T, Problem> {
        let mut attempts = Attempts::default();
        loop {
            let mut turn = self.turn().await?;
            let outcome = work(&mut turn.state);
            if let Some(committed) = attempts.conclude(turn.commit().await.map_err(Problem::from)).await {
                return committed.and(outcome);
            }
        }
    }

    /// Makes the next turn look at every stream, and not only at those that were reported.
    pub async fn doubt(&self) {
        self.hold().await.loaded = None;
    }

    /// Stores nothing, and so works when the store is full.
    pub async fn inspect<T>(&self, look: impl FnOnce(&State) -> T) -> Result<T, Problem> {
        let Turn { state, journal, mut slot, .. } = self.turn().await?;
        Ok(look(&slot.loaded.insert((journal, state)).1))
    }

    pub async fn turn(&self) -> Result<Turn<'_>, Problem> {
        let mut slot = self.hold().await;
        if slot.is_deleted {
            return Err(not_found());
        }
        let mut turn = match slot.loaded.take() {
            Some((journal, state)) if !self.store.is_shared() || journal.is_current(&self.store).await == Ok(true) => {
                Turn { state, journal, slot, subscription: self }
            }
            earlier => {
                let (journal, state) = match Journal::load(&self.store, &self.id).await {
                    Ok((journal, _, state)) if journal.id() == self.journal_id => (journal, state),
                    Ok(_) | Err(Error::Refused(Refusal::NotFound)) => return Err(not_found()),
                    Err(error) => return Err(error.into()),
                };
                let mut turn = Turn { state, journal, slot, subscription: self };
                match earlier {
                    Some((_, earlier)) => {
                        turn.watch_explicit();
                        let unsure = turn.state.succeed(earlier);
                        turn.compare(unsure).await?;
                    }
                    None => turn.slot.has_caught_up = false,
                }
                turn
            }
        };
        if !turn.slot.has_caught_up {
            turn.watch_explicit();
            turn.compare_everything().await?;
            turn.slot.has_caught_up = true;
        }
        let changed = std::mem::take(&mut *self.inbox.names.lock());
        turn.compare(changed).await?;
        turn.state.settle(self.store.now());
        Ok(turn)
    }
}

impl Turn<'_> {
    pub async fn commit(mut self) -> Result<(), Error> {
        let saved = self.journal.save(&self.subscription.store, &self.subscription.origin, &mut self.state).await;
        // If another node was faster, the next turn loads its journal, and this state tells which streams to look at.
        if matches!(saved, Ok(()) | Err(Error::Refused(Refusal::TailMoved { .. }))) {
            self.slot.loaded = Some((self.journal, self.state));
        }
        saved
    }

    fn watch_explicit(&mut self) {
        let explicit: BTreeSet<Name> = self.state.explicit().cloned().collect();
        let changed: Vec<Name> = explicit.symmetric_difference(&self.slot.watched_names).cloned().collect();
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
                self.state.observe(&name, borrowed(&look(&self.subscription.store, &name).await?));
            }
        }
        Ok(())
    }

    pub async fn link(&mut self, name: &Name) -> Result<(), Error> {
        self.watch(name, true);
        self.state.link_at_tail(name, borrowed(&look(&self.subscription.store, name).await?), true);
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
            if is_on { self.slot.watched_names.insert(name.clone()) } else { self.slot.watched_names.remove(name) };
        if has_changed {
            self.subscription.watches.set(Step::of_name(name.as_str()), &self.subscription.inbox, is_on);
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        steps(&self.origin).into_iter().for_each(|steps| self.watches.set(steps, &self.inbox, false));
        for name in &self.slot.get_mut().watched_names {
            self.watches.set(Step::of_name(name.as_str()), &self.inbox, false);
        }
    }
}
