//! Editing the catalog, which only the coordinator does. What it has not committed is lost with it, and does no harm by
//! that: its successor reads the same entries, and does some tasks again.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::entry::{Entry, Task};
use super::names::{ENTRIES_AT_ONCE, key_of};
use super::runs::{self, Merged, choose_merge};
use super::storage::{Catalog, NAMES, Root, Run, TASKS};
use crate::protocol::{Name, Timestamp};
use crate::store::error::Error;
use crate::store::nats::reply::Seq;

/// Rows are written as a run once there are this many, or else with the next renewal of the root.
const FLUSH_AT_ROWS: usize = 8000;
/// Finished tasks leave rows until a merge, and going through all of those at once could outlast the root's lease.
const ROWS_PER_LOOK: usize = 4000;
const MAX_MERGES: usize = 3;
const REPLACED: Error = Error::Busy("another node has become the coordinator");

/// Runs that are being merged into one.
#[derive(Clone)]
pub struct Merge {
    table: usize,
    inputs: Vec<Run>,
    output: u64,
    is_oldest: bool,
}

impl Merge {
    pub async fn run(&self, catalog: &Catalog, timeout: Duration) -> Result<Run, Error> {
        runs::write(Merged::open(catalog, (&self.inputs, Vec::new()), &[], timeout).await?, self.output, self.is_oldest)
            .await
    }
}

pub struct Editor<'a> {
    catalog: &'a Catalog,
    timeout: Duration,
    /// The root that is to follow the one with the number `seq`.
    root: Root,
    seq: Seq,
    /// For each table, the rows that no run has yet. They include all entries up to `read_to`.
    recent: [BTreeMap<Bytes, bool>; 2],
    read_to: Seq,
    /// The last entry that has had something in it, and the last that has been purged.
    last_filled: Seq,
    purged_to: Seq,
    /// The runs that the committed root has given up.
    purgeable: Vec<u64>,
    merges: Vec<Merge>,
    /// Every task before this key has been handed out.
    next_task: Bytes,
    /// The names of the tasks under way, each with how many there are, and whether it has been added again meanwhile.
    watched: HashMap<Name, (usize, bool)>,
}

impl<'a> Editor<'a> {
    /// Becomes the coordinator, unless the root has changed since it was read.
    pub async fn take_over(
        catalog: &'a Catalog,
        (seq, mut root): (Seq, Root),
        id: u64,
        timeout: Duration,
    ) -> Result<Self, Error> {
        // This comes first, since there may be no space for a new root without it.
        for run in std::mem::take(&mut root.replaced) {
            catalog.purge_run(run, Instant::now() + timeout).await?;
        }
        root.coordinator = id;
        root.replaced.append(&mut root.reserved);
        let mut editor = Self::read_only(catalog, (seq, root), timeout);
        editor.publish_root().await.map(|()| editor)
    }

    /// For finding tasks without being the coordinator. It must not be committed.
    pub fn read_only(catalog: &'a Catalog, (seq, root): (Seq, Root), timeout: Duration) -> Self {
        Self {
            catalog,
            timeout,
            read_to: root.last_entry,
            last_filled: root.last_entry,
            purged_to: 0,
            root,
            seq,
            recent: Default::default(),
            purgeable: Vec::new(),
            merges: Vec::new(),
            next_task: Bytes::new(),
            watched: HashMap::new(),
        }
    }

    fn deadline(&self) -> Instant {
        Instant::now() + self.timeout
    }

    /// Takes in some of the new entries, and returns whether there may be more.
    pub async fn read_entries(&mut self, now: Timestamp) -> Result<bool, Error> {
        let entries =
            self.catalog.shard.read_from_a_replica(&self.catalog.entries(), self.read_to + 1, ENTRIES_AT_ONCE).await;
        for stored in &entries {
            let Entry { name, task } = Entry::decode(&stored.payload, now)?;
            if let Some(name) = name {
                self.recent[NAMES].insert(key_of(&name), true);
                self.watched.entry(name).and_modify(|(_, is_added)| *is_added = true);
            }
            task.into_iter().for_each(|(key, is_there)| self.set_task(key, is_there));
            self.read_to = stored.seq;
            if !stored.payload.is_empty() {
                self.last_filled = stored.seq;
            }
        }
        Ok(entries.len() > ENTRIES_AT_ONCE / 2)
    }

    fn set_task(&mut self, key: Bytes, is_there: bool) {
        if is_there && key < self.next_task {
            self.next_task = key.clone();
        }
        self.recent[TASKS].insert(key, is_there);
    }

    /// Up to `most` tasks that are due, apart from those that are `under_way`. Also returns when the next one is, if that
    /// has been seen. [`Self::finish_task`] must follow for each.
    pub async fn take_due(
        &mut self,
        now: Timestamp,
        most: usize,
        under_way: impl Fn(&Bytes) -> bool,
    ) -> Result<(Vec<Task>, Option<Timestamp>), Error> {
        let recent = self.recent[TASKS].range(self.next_task.clone()..).map(|(key, is_there)| (key.clone(), *is_there));
        let rows = (&self.root.runs[TASKS][..], recent.collect());
        let mut merged = Merged::open(self.catalog, rows, &self.next_task, self.timeout).await?;
        let (mut due, mut next, mut reached) = (Vec::new(), None, self.next_task.clone());
        let mut rows_left = ROWS_PER_LOOK;
        while due.len() < most
            && let Some((key, is_there)) = merged.next().await?
        {
            if rows_left == 0 {
                next = Some(now);
                break;
            }
            rows_left -= 1;
            reached = key.clone();
            if is_there && !under_way(&key) {
                let task = Task::from_key(&key)?;
                if task.at > now {
                    next = Some(task.at);
                    break;
                }
                due.push(task);
            }
        }
        self.next_task = reached;
        due.iter().for_each(|task| self.watched.entry(task.name.clone()).or_default().0 += 1);
        Ok((due, next))
    }

    /// Drops a task, and its name too if that `is_free`, and has not been added again since the task began. With `again_at`
    /// the task has failed, and is put off until then.
    pub fn finish_task(&mut self, task: &Task, is_free: bool, again_at: Option<Timestamp>) -> Result<(), Error> {
        if let Some((count, is_added)) = self.watched.remove(&task.name) {
            if is_free && !is_added {
                self.recent[NAMES].insert(key_of(&task.name), false);
            }
            self.watched.extend((count > 1).then(|| (task.name.clone(), (count - 1, is_added))));
        }
        self.set_task(task.key()?, false);
        if let Some(at) = again_at {
            self.set_task(Task::new(at, &task.name, task.work.clone()).key()?, true);
        }
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.recent.iter().map(BTreeMap::len).sum::<usize>() >= FLUSH_AT_ROWS
    }

    /// The next merge, if one is due. [`Self::finish_merge`] must follow.
    pub fn begin_merge(&mut self) -> Option<Merge> {
        // The next commit needs an id for each table.
        let has_room =
            self.merges.len() < MAX_MERGES && self.root.reserved.len() > self.merges.len() + self.root.runs.len();
        let output = self.free_id().filter(|_| has_room)?;
        let choose = |table: usize| {
            let runs = &self.root.runs[table];
            let is_busy = |run: &Run| self.merges.iter().any(|merge| merge.inputs.contains(run));
            let chosen = choose_merge(runs, runs.iter().rposition(is_busy).map_or(0, |last| last + 1))?;
            Some(Merge { table, is_oldest: chosen.start == 0, inputs: runs[chosen].to_vec(), output })
        };
        let merge = choose(NAMES).or_else(|| choose(TASKS))?;
        self.merges.push(merge.clone());
        Some(merge)
    }

    /// `merged` is `None` if the merge has failed.
    pub fn finish_merge(&mut self, merge: &Merge, merged: Option<Run>) {
        self.merges.retain(|other| other.output != merge.output);
        self.root.reserved.retain(|id| *id != merge.output);
        let runs = &mut self.root.runs[merge.table];
        match merged.zip(place_of(&merge.inputs, runs)) {
            Some((run, place)) => {
                self.root.replaced.extend(runs.splice(place, (run.pages > 0).then_some(run)).map(|run| run.id))
            }
            None => self.root.replaced.push(merge.output),
        }
    }

    /// An id that a committed root has reserved, and that is not in use.
    fn free_id(&self) -> Option<u64> {
        self.root.reserved.iter().copied().find(|id| self.merges.iter().all(|merge| merge.output != *id))
    }

    /// Writes the recent rows as runs, and renews the root. After an error the editor must be dropped.
    pub async fn commit(&mut self) -> Result<(), Error> {
        // Listings that began with the root before the last have had time to finish.
        for run in std::mem::take(&mut self.purgeable) {
            self.catalog.purge_run(run, self.deadline()).await?;
            self.root.replaced.retain(|id| *id != run);
        }
        if self.purged_to < self.root.last_entry {
            self.catalog.shard.purge(&self.catalog.entries(), self.root.last_entry + 1, self.deadline()).await?;
            self.purged_to = self.root.last_entry;
        }
        for table in [NAMES, TASKS] {
            let rows: Vec<_> = std::mem::take(&mut self.recent[table]).into_iter().collect();
            if !rows.is_empty() {
                let id = self.free_id().ok_or(Error::Internal("the catalog has no id for a run"))?;
                let rows = Merged::open(self.catalog, (&[], rows), &[], self.timeout).await?;
                let run = runs::write(rows, id, self.root.runs[table].is_empty()).await?;
                self.root.reserved.retain(|reserved| *reserved != id);
                self.root.runs[table].extend((run.pages > 0).then_some(run));
            }
        }
        self.root.last_entry = self.last_filled;
        self.publish_root().await
    }

    /// Lets another node take over at once.
    pub async fn resign(mut self) -> Result<(), Error> {
        self.root.coordinator = 0;
        self.commit().await
    }

    async fn publish_root(&mut self) -> Result<(), Error> {
        self.root.reserved.resize_with(2 * MAX_MERGES + self.root.runs.len(), || fastrand::u64(..));
        self.seq = self.catalog.replace_root(self.seq, &self.root, self.deadline()).await?.ok_or(REPLACED)?;
        self.purgeable.clone_from(&self.root.replaced);
        Ok(())
    }
}

fn place_of(inputs: &[Run], runs: &[Run]) -> Option<Range<usize>> {
    runs.windows(inputs.len().max(1)).position(|window| window == inputs).map(|start| start..start + inputs.len())
}
