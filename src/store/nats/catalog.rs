//! Every name that may be taken, in order, and when this node should next look at each.
//!
//! JetStream cannot list subjects in order, so names are kept in a stream of their own, of which every node holds a
//! copy. An entry is written before its stream is created and removed after that is gone. So the catalog may have too
//! many names, and never too few.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout_at};

use super::address::hash;
use super::batch_publisher::Condition;
use super::errors::NO_QUORUM;
use super::record;
use super::reply::{Seq, Stored};
use super::shard::Shard;
use crate::protocol::{Name, Timestamp};
use crate::store::error::Error;

const READ_PAUSE: Duration = Duration::from_secs(1);
const ENTRIES_AT_ONCE: usize = 2000;
/// The other nodes look at a due stream this much later than the one that wrote it, so that usually only one does the work.
const DELAY_MILLIS: std::ops::Range<u64> = 1000..4000;

#[derive(Serialize, Deserialize)]
struct Entry {
    name: Name,
    exists: bool,
    /// When the stream first needs maintenance.
    due: Option<Timestamp>,
}

pub struct Catalog {
    pub shard: Shard,
    names: Mutex<Names>,
    read_to: tokio::sync::Mutex<Seq>,
}

#[derive(Default)]
struct Names {
    /// Each name with the message of its entry, and its time in the schedule.
    known: BTreeMap<Name, (Seq, Option<Timestamp>)>,
    schedule: BTreeSet<(Timestamp, Name)>,
}

impl Names {
    fn no_later_than(&mut self, name: &Name, due: Timestamp) {
        let (_, scheduled) = self.known.entry(name.clone()).or_default();
        if scheduled.is_none_or(|scheduled| due < scheduled) {
            scheduled.replace(due).inspect(|&old| _ = self.schedule.remove(&(old, name.clone())));
            self.schedule.insert((due, name.clone()));
        }
    }

    fn forget(&mut self, name: &Name, as_of: Seq) {
        if self.known.get(name).is_some_and(|&(seq, _)| seq <= as_of)
            && let Some((_, Some(due))) = self.known.remove(name)
        {
            self.schedule.remove(&(due, name.clone()));
        }
    }
}

pub fn with_random_delay(due: Timestamp) -> Timestamp {
    Timestamp(due.0.saturating_add(fastrand::u64(DELAY_MILLIS)))
}

impl Catalog {
    pub fn new(shard: Shard) -> Self {
        Self { shard, names: Mutex::default(), read_to: Default::default() }
    }

    fn subject(&self, name: &Name) -> String {
        format!("{}.{:032x}", self.shard.subjects, hash(name))
    }

    pub async fn add(&self, name: &Name, due: Option<Timestamp>, deadline: Instant) -> Result<(), Error> {
        let entry = record::encode(&Entry { name: name.clone(), exists: true, due })?;
        self.shard.put(&self.subject(name), None, entry, deadline).await.map(drop)
    }

    /// A name's entry, if it has one. Otherwise this node forgets the name.
    pub async fn entry(&self, name: &Name, deadline: Instant) -> Result<Option<Seq>, Error> {
        let known = self.names.lock().known.get(name).map_or(0, |&(seq, _)| seq);
        match self.shard.last_confirmed(&self.subject(name), deadline).await? {
            Some(stored) if record::decode::<Entry>(&stored.payload)?.exists => return Ok(Some(stored.seq)),
            _ => self.names.lock().forget(name, known),
        }
        Ok(None)
    }

    /// Removes an entry, unless the name has been added again since.
    pub async fn remove(&self, name: &Name, entry: Seq, deadline: Instant) -> Result<(), Error> {
        let removal = record::encode(&Entry { name: name.clone(), exists: false, due: None })?;
        self.shard
            .put(&self.subject(name), Some(Condition { after: entry, expires: true }), removal, deadline)
            .await
            .map(drop)
    }

    pub fn schedule(&self, name: &Name, due: Timestamp) {
        self.names.lock().no_later_than(name, due);
    }

    pub fn take_due(&self, now: Timestamp) -> Option<Name> {
        let names = &mut *self.names.lock();
        names.schedule.first().filter(|(due, _)| *due <= now)?;
        let (_, name) = names.schedule.pop_first()?;
        names.known.entry(name.clone()).and_modify(|(_, due)| *due = None);
        Some(name)
    }

    pub fn names(&self, from: Bound<&Name>, prefix: &str, most: usize) -> Vec<Name> {
        let known = &self.names.lock().known;
        let names = known.range((from, Bound::Unbounded)).map(|(name, _)| name);
        names.take_while(|name| name.as_str().starts_with(prefix)).take(most).cloned().collect()
    }

    /// Reads on until the copy has every name that was added before this was called.
    pub async fn catch_up(&self, deadline: Instant) -> Result<(), Error> {
        let (goal, subjects) =
            (self.shard.barrier(deadline).await?.unwrap_or(Seq::MAX), format!("{}.*", self.shard.subjects));
        loop {
            let mut read_to = timeout_at(deadline, self.read_to.lock()).await.map_err(|_| NO_QUORUM)?;
            if *read_to >= goal {
                return Ok(());
            }
            let entries = self.shard.read(&subjects, *read_to + 1, ENTRIES_AT_ONCE, deadline).await?;
            match entries.last() {
                Some(last) => *read_to = self.apply_entries(&entries).map(|()| last.seq)?,
                None if goal == Seq::MAX => return Ok(()),
                None => self.shard.pause(deadline).await?,
            }
            (Instant::now() < deadline).then_some(()).ok_or(Error::Overloaded)?;
        }
    }

    /// Keeps the copy up to date. Each attempt waits for the cluster for `timeout` at most.
    pub async fn follow(&self, timeout: Duration) {
        loop {
            match self.catch_up(Instant::now() + timeout).await {
                Err(Error::Overloaded) => continue,
                Ok(()) | Err(Error::Unreachable(_)) => {}
                Err(error) => tracing::error!("the names of streams cannot be read: {error}"),
            }
            sleep(READ_PAUSE).await;
        }
    }

    fn apply_entries(&self, entries: &[Stored]) -> Result<(), Error> {
        let names = &mut *self.names.lock();
        // Probes are empty.
        for Stored { seq, payload } in entries.iter().filter(|stored| !stored.payload.is_empty()) {
            match record::decode(payload)? {
                Entry { name, exists: false, .. } => names.forget(&name, *seq),
                Entry { name, due, .. } => {
                    due.inspect(|&due| names.no_later_than(&name, with_random_delay(due)));
                    names.known.entry(name).or_default().0 = *seq;
                }
            }
        }
        Ok(())
    }
}
