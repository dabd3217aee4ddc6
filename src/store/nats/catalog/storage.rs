//! The catalog's messages in JetStream.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Notify};
use tokio::time::Instant;

use super::entry::{Entry, Task};
use crate::protocol::Name;
use crate::store::error::Error;
use crate::store::nats::batch_publisher::Condition;
use crate::store::nats::record::{self, Format};
use crate::store::nats::reply::Seq;
use crate::store::nats::shard::Shard;

/// Enough for the pages that every search of a large run goes through.
const CACHED_PAGES: usize = 256;
pub const RUN_REPLACED: Error = Error::Busy("the list of streams has just been rewritten; try again");

/// A key, and whether it is there. One that is not hides the same key in older runs.
pub type Row = (Bytes, bool);
pub type Page = Arc<Vec<Row>>;

/// Rows in the order of their keys, which never change.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub id: u64,
    pub pages: u64,
    pub rows: u64,
    /// How many of the rows say that their key is not there.
    pub removals: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Root {
    /// The random id of the node that edits the catalog and does the tasks, or zero if that has stopped.
    pub coordinator: u64,
    /// The runs have all entries up to this one.
    pub last_entry: Seq,
    /// The runs of names, and those of tasks, each oldest first.
    pub runs: [Vec<Run>; 2],
    /// The ids under which the coordinator may be writing runs, and those of the runs that it has yet to purge. Its
    /// successor purges both.
    pub reserved: Vec<u64>,
    pub replaced: Vec<u64>,
}

/// The indexes of the two tables in [`Root::runs`].
pub const NAMES: usize = 0;
pub const TASKS: usize = 1;

/// The names in the entries that no run has yet, as far as a listing has read those.
#[derive(Default)]
pub struct RecentNames {
    pub names: BTreeMap<Name, Seq>,
    pub read_to: Seq,
}

pub struct Catalog {
    pub shard: Shard,
    pages: Cache<(u64, u64), Page>,
    pub(super) recent: Mutex<RecentNames>,
    /// Tells this node's own editor, if it has one, that it need not wait for its next look.
    pub has_new_task: Notify,
}

impl Catalog {
    pub fn new(shard: Shard) -> Self {
        Self { shard, pages: Cache::new(CACHED_PAGES), recent: Mutex::default(), has_new_task: Notify::new() }
    }

    pub async fn add_name(&self, name: &Name, task: Option<&Task>, deadline: Instant) -> Result<(), Error> {
        let task = task.map(Task::key).transpose()?.map(|key| (key, true));
        self.add(Entry { name: Some(name.clone()), task }, deadline).await
    }

    pub async fn add_task(&self, task: &Task, deadline: Instant) -> Result<(), Error> {
        self.add(Entry { name: None, task: Some((task.key()?, true)) }, deadline).await?;
        self.has_new_task.notify_one();
        Ok(())
    }

    pub async fn cancel_task(&self, task: &Task, deadline: Instant) -> Result<(), Error> {
        self.add(Entry { name: None, task: Some((task.key()?, false)) }, deadline).await
    }

    /// The stream keeps one message of each subject, so each entry has its own.
    async fn add(&self, entry: Entry, deadline: Instant) -> Result<(), Error> {
        let subject = format!("{}.e{:x}", self.shard.subjects, fastrand::u64(..));
        self.shard.put(&subject, None, entry.encode()?, deadline).await.map(drop)
    }

    /// It matches the entries and the probes.
    pub(super) fn entries(&self) -> String {
        format!("{}.*", self.shard.subjects)
    }

    fn root_subject(&self) -> String {
        format!("{}.root.0", self.shard.subjects)
    }

    /// The root and its number. If this `confirms`, it is no older than the call.
    pub async fn root(&self, confirms: bool, deadline: Instant) -> Result<(Seq, Root), Error> {
        let subject = self.root_subject();
        let stored = if confirms {
            self.shard.last_confirmed(&subject, deadline).await
        } else {
            self.shard.last(&subject, deadline).await
        };
        stored?.map_or(Ok(Default::default()), |stored| Ok((stored.seq, record::decode(&stored.payload)?)))
    }

    /// Returns `None` if the root is no longer the one with the number `after`.
    pub async fn replace_root(&self, after: Seq, root: &Root, deadline: Instant) -> Result<Option<Seq>, Error> {
        let (condition, payload) = (Condition { after, expires: false }, record::encode_as(Format::Third, root)?);
        self.shard.put(&self.root_subject(), Some(condition), payload, deadline).await
    }

    fn page_subject(&self, run: u64, number: impl std::fmt::Display) -> String {
        format!("{}.page.{run:x}.{number}", self.shard.subjects)
    }

    pub(super) async fn page(&self, run: u64, number: u64, deadline: Instant) -> Result<Page, Error> {
        if let Some(page) = self.pages.get(&(run, number)) {
            return Ok(page);
        }
        let stored = self.shard.only(&self.page_subject(run, number), deadline).await?.ok_or(RUN_REPLACED)?;
        let rows: Vec<(&[u8], bool)> = record::decode(&stored.payload)?;
        let page: Page =
            Arc::new(rows.into_iter().map(|(key, is_there)| (stored.payload.slice_ref(key), is_there)).collect());
        self.pages.insert((run, number), page.clone());
        Ok(page)
    }

    pub(super) async fn put_page(&self, run: u64, number: u64, rows: &[Row], deadline: Instant) -> Result<(), Error> {
        self.shard
            .put(&self.page_subject(run, number), None, record::encode_as(Format::Third, &rows)?, deadline)
            .await
            .map(drop)
    }

    pub(super) async fn purge_run(&self, run: u64, deadline: Instant) -> Result<(), Error> {
        self.shard.purge_all(&self.page_subject(run, "*"), deadline).await
    }
}
