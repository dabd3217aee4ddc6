//! Listing names, on any node.

use std::ops::Bound;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout_at};

use super::entry::Entry;
use super::runs::Merged;
use super::storage::{Catalog, NAMES, RUN_REPLACED, RecentNames, Row, Run};
use crate::protocol::{Name, Timestamp};
use crate::store::error::Error;
use crate::store::nats::errors::{NO_QUORUM, UNREADABLE};

pub(super) const ENTRIES_AT_ONCE: usize = 2000;
/// With more names than this waiting for the coordinator, as just after an upgrade, nothing can be listed.
const MAX_RECENT_NAMES: usize = 100_000;
const BEHIND: Error = Error::Busy("the list of streams is being brought up to date; try again");

impl Catalog {
    /// The first `most` names with the prefix from `from` on. Every name that was added before this call is considered.
    pub async fn names(
        &self,
        from: Bound<&Name>,
        prefix: &str,
        most: usize,
        timeout: Duration,
    ) -> Result<Vec<Name>, Error> {
        let deadline = Instant::now() + timeout;
        loop {
            let (runs, recent) = self.catch_up(from, most, deadline).await?;
            match self.merge_names((&runs, recent), from, (prefix, most), timeout).await {
                Err(error) if error == RUN_REPLACED => self.shard.pause(deadline).await?,
                names => return names,
            }
        }
    }

    /// The runs, and the first `most` of the names from `from` on that are newer than those.
    async fn catch_up(
        &self,
        from: Bound<&Name>,
        most: usize,
        deadline: Instant,
    ) -> Result<(Vec<Run>, Vec<Row>), Error> {
        let goal = self.shard.barrier(deadline).await?;
        let recent = &mut *timeout_at(deadline, self.recent.lock()).await.map_err(|_| NO_QUORUM)?;
        while goal.is_none_or(|goal| recent.read_to < goal) && recent.names.len() < MAX_RECENT_NAMES {
            let entries = self.shard.read(&self.entries(), recent.read_to + 1, ENTRIES_AT_ONCE, deadline).await?;
            match entries.last() {
                Some(last) => {
                    for stored in &entries {
                        recent
                            .names
                            .extend(Entry::decode(&stored.payload, Timestamp(0))?.name.map(|name| (name, stored.seq)));
                    }
                    recent.read_to = last.seq;
                }
                None if goal.is_none() => break,
                None => self.shard.pause(deadline).await?,
            }
        }
        let has_all = recent.names.len() < MAX_RECENT_NAMES;
        // An entry is purged only once the root has it, so reading the root afterwards misses none.
        let (_, root) = self.root(true, deadline).await?;
        let RecentNames { names, read_to } = recent;
        names.retain(|_, seq| *seq > root.last_entry);
        *read_to = root.last_entry.max(*read_to);
        let rows = names.range((from, Bound::Unbounded)).take(most).map(|(name, _)| (key_of(name), true)).collect();
        if has_all { Ok((root.runs[NAMES].clone(), rows)) } else { Err(BEHIND) }
    }

    async fn merge_names(
        &self,
        rows: (&[Run], Vec<Row>),
        from: Bound<&Name>,
        (prefix, most): (&str, usize),
        timeout: Duration,
    ) -> Result<Vec<Name>, Error> {
        let start = match from {
            Bound::Included(name) => name.as_str().into(),
            Bound::Excluded(name) => format!("{}\0", name.as_str()),
            Bound::Unbounded => String::new(),
        };
        let (mut merged, mut names) = (Merged::open(self, rows, start.as_bytes(), timeout).await?, Vec::new());
        while names.len() < most
            && let Some((key, is_there)) = merged.next().await?.filter(|(key, _)| key.starts_with(prefix.as_bytes()))
        {
            names.extend(is_there.then_some(Name::stored(str::from_utf8(&key).or(Err(UNREADABLE))?)));
        }
        Ok(names)
    }
}

pub(super) fn key_of(name: &Name) -> Bytes {
    Bytes::copy_from_slice(name.as_str().as_bytes())
}
