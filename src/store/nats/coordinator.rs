//! The coordinator: the one node that edits the catalog, does the tasks that fall due, and spreads the shards' leaders.
//!
//! It renews the catalog's root every few seconds. The other nodes watch that, and one of them takes over when the root has
//! stood still for a while by its own monotonic clock. Two may work at once for a moment, which is safe, since every task
//! can be repeated, and only one of them can commit the root.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{OptionFuture, join_all};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::catalog::{Editor, Root, Task};
use super::node::Node;
use super::reply::Seq;
use crate::store::context::Upkeep;
use crate::store::error::Error;

const RENEWAL_INTERVAL: Duration = Duration::from_secs(2);
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const TAKEOVER_AFTER: Duration = Duration::from_secs(7);
/// How often the coordinator looks for other nodes' entries.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// Each look takes in all that has happened since the last, so looks do not follow each other faster than this.
const LEAST_PAUSE: Duration = Duration::from_millis(20);
const LOG_INTERVAL: Duration = Duration::from_secs(30);
const TASKS_AT_ONCE: usize = 64;
const MAX_REMEMBERED_TASKS: usize = 64 << 10;
const RETRY_SECONDS: u64 = 3;

impl Node {
    /// Without `upkeep`, this node edits the catalog if no other does, but does no tasks. Its id is then odd, so
    /// that a node which does them takes over at once.
    pub(super) async fn coordinate_when_needed(&self, upkeep: Option<Upkeep>) {
        let (id, upkeep, mut logged_at) =
            (2 * fastrand::u64(1..u64::MAX / 2) + u64::from(upkeep.is_none()), upkeep.map(Arc::new), None::<Instant>);
        let mut done_without_space = HashSet::new();
        loop {
            let root = self.await_vacancy(id).await;
            let until_resigned = self.coordinating.lock().await;
            if self.context.is_stopping() {
                return;
            }
            let coordinate = async {
                let editor = Editor::take_over(&self.catalog, root, id, self.settings.timeout).await?;
                tracing::debug!("this node is the coordinator now");
                done_without_space = HashSet::new();
                tokio::select! {
                    outcome = self.coordinate(editor, upkeep.as_ref()) => outcome,
                    Some(()) = OptionFuture::from(upkeep.as_ref().map(|_| self.spread_leaders_forever())) => Ok(()),
                }
            };
            let outcome = coordinate.await;
            drop(until_resigned);
            if let (Err(Error::Full(_)), Some(upkeep)) = (&outcome, &upkeep) {
                if let Err(error) = self.do_due_tasks_without_catalog_space(upkeep, &mut done_without_space).await {
                    tracing::debug!("some tasks have not been tried: {error}");
                }
                sleep(Duration::from_secs(RETRY_SECONDS)).await;
            }
            match outcome {
                Ok(()) => return,
                Err(Error::Busy(_) | Error::Unreachable(_)) => {}
                Err(_) if logged_at.is_some_and(|at| at.elapsed() < LOG_INTERVAL) => {}
                Err(error) => {
                    tracing::error!("streams may not be expired, trimmed or packed for now: {error}");
                    logged_at = Some(Instant::now());
                }
            }
            sleep(WATCH_INTERVAL).await;
        }
    }

    /// No node can be the coordinator while the root does not fit, yet only tasks free space, and a purge needs none. The
    /// tasks stay in the catalog, so they are done again later, and their failures are reported then. Until then,
    /// `done` has the keys of those that need no repeat.
    async fn do_due_tasks_without_catalog_space(
        &self,
        upkeep: &Upkeep,
        done: &mut HashSet<Bytes>,
    ) -> Result<(), Error> {
        let (root, now) = (self.catalog.root(false, self.deadline()).await?, self.context.clock.now());
        let (mut editor, mut tried) = (Editor::read_only(&self.catalog, root, self.settings.timeout), HashSet::new());
        while editor.read_entries(now).await? {}
        while !self.context.is_stopping() {
            let (due, next) =
                editor.take_due(now, TASKS_AT_ONCE, |key| tried.contains(key) || done.contains(key)).await?;
            if due.is_empty() && next != Some(now) {
                break;
            }
            let outcomes = join_all(due.iter().map(|task| self.do_task(task, upkeep))).await;
            for (task, outcome) in due.iter().zip(outcomes) {
                match outcome {
                    Ok(_) if done.len() < MAX_REMEMBERED_TASKS => _ = done.insert(task.key()?),
                    Ok(_) => {}
                    Err(error) => tracing::debug!("a task of the stream {} waits: {error}", task.name),
                }
            }
            tried = due.iter().map(Task::key).collect::<Result<_, _>>()?;
        }
        Ok(())
    }

    /// Returns the root once it has no coordinator that is alive, other than this node.
    async fn await_vacancy(&self, id: u64) -> (Seq, Root) {
        let mut seen = (0, Instant::now());
        loop {
            match self.catalog.root(false, self.deadline()).await {
                Ok((seq, root)) if [0, id].contains(&root.coordinator) || root.coordinator % 2 > id % 2 => {
                    return (seq, root);
                }
                Ok((seq, root)) if seq == seen.0 && seen.1.elapsed() >= TAKEOVER_AFTER => return (seq, root),
                Ok((seq, _)) if seq == seen.0 => {}
                // While the catalog does not answer, the coordinator cannot renew it either.
                found => seen = (found.map_or(0, |(seq, _)| seq), Instant::now()),
            }
            sleep(WATCH_INTERVAL).await;
        }
    }

    /// Returns without an error only when the node stops.
    async fn coordinate(&self, mut editor: Editor<'_>, upkeep: Option<&Arc<Upkeep>>) -> Result<(), Error> {
        let (mut tasks, mut merges) = (JoinSet::<(Task, Result<bool, Error>)>::new(), JoinSet::new());
        let (mut under_way, mut renew_at, mut poll_at) =
            (HashSet::new(), Instant::now() + RENEWAL_INTERVAL, Instant::now());
        while !self.context.is_stopping() {
            let now = self.context.clock.now();
            if Instant::now() >= poll_at && !editor.read_entries(now).await? {
                poll_at = Instant::now() + POLL_INTERVAL;
            }
            let mut wake_at = poll_at.min(renew_at);
            if let Some(upkeep) = upkeep.filter(|_| tasks.len() <= TASKS_AT_ONCE / 2) {
                let (due, next) =
                    editor.take_due(now, TASKS_AT_ONCE - tasks.len(), |key| under_way.contains(key)).await?;
                wake_at = next.map_or(wake_at, |next| {
                    wake_at.min(Instant::now() + Duration::from_millis(now.millis_until(next)).min(POLL_INTERVAL))
                });
                for task in due {
                    let (node, upkeep) = (self.clone(), upkeep.clone());
                    under_way.insert(task.key()?);
                    tasks.spawn(async move {
                        let outcome = node.do_task(&task, &upkeep).await;
                        (task, outcome)
                    });
                }
            }
            if editor.is_full() || Instant::now() >= renew_at {
                editor.commit().await?;
                renew_at = Instant::now() + RENEWAL_INTERVAL;
                while let Some(merge) = editor.begin_merge() {
                    let node = self.clone();
                    merges.spawn(async move { (merge.run(&node.catalog, node.settings.timeout).await, merge) });
                }
            }
            tokio::select! {
                Some(finished) = tasks.join_next() => {
                    let (task, outcome) = finished.or(Err(Error::Internal("a task was interrupted")))?;
                    under_way.remove(&task.key()?);
                    self.finish_task(&mut editor, &task, outcome)?;
                }
                Some(finished) = merges.join_next() => {
                    let (merged, merge) = finished.or(Err(Error::Internal("a merge was interrupted")))?;
                    editor.finish_merge(&merge, merged.ok());
                }
                () = self.catalog.has_new_task.notified() => poll_at = poll_at.min(Instant::now() + LEAST_PAUSE),
                () = sleep_until(wake_at) => {}
            }
        }
        editor.resign().await
    }

    fn finish_task(&self, editor: &mut Editor, task: &Task, outcome: Result<bool, Error>) -> Result<(), Error> {
        let Err(error) = outcome else { return editor.finish_task(task, outcome == Ok(true), None) };
        if !matches!(
            error,
            Error::Unreachable(_) | Error::Unconfirmed { .. } | Error::Busy(_) | Error::Full(_) | Error::Stopping
        ) {
            tracing::error!("the stream {} could not be expired, trimmed or packed: {error}", task.name);
        }
        editor.finish_task(task, false, Some(self.context.clock.now().plus_seconds(RETRY_SECONDS)))
    }
}
