//! Checkpoints, compaction and eviction: when each runs, and its part in memory.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::disk::{Checkpoint, DiskError, Effort, Lane, Progress, StreamUpdate};
use super::journal::Durable;
use super::stream::Stream;
use super::{Error, Store};
use crate::protocol::{Life, Position};

const TICK: Duration = Duration::from_millis(250);
/// The longest that a change waits for a checkpoint, and so a deletion for its space.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);
const FAILURE_PAUSE: Duration = Duration::from_secs(1);
/// How many streams eviction looks at in one hold of the locks.
const EVICTION_STEPS: usize = 256;

impl Store {
    pub(super) async fn upkeep_forever(self: Arc<Self>) {
        let Some(durable) = &self.durable else { return };
        let mut pace =
            Pace { checkpointed: Instant::now(), last_busy: None, may_compact: true, compaction_failed: None };
        let mut is_failing = false;
        loop {
            let result = self.upkeep_round(durable, &mut pace).await;
            self.evict_to_target().await;
            match result {
                Ok(true) => {}
                Ok(false) => drop(timeout(TICK, durable.needs_upkeep.notified()).await),
                Err(Error::Disk(DiskError::BackupRunning)) => sleep(TICK).await,
                Err(Error::Disk(ref error @ DiskError::Sync { .. })) => self.stop_writes(durable, error),
                Err(ref error) => {
                    if !is_failing {
                        tracing::error!("a checkpoint failed, and will be tried again: {error}");
                    }
                    durable.needs_room.notify_one();
                    sleep(FAILURE_PAUSE).await;
                }
            }
            is_failing = result.is_err();
        }
    }

    /// Returns whether it found work, in which case there may be more.
    async fn upkeep_round(&self, durable: &Durable, pace: &mut Pace) -> Result<bool, Error> {
        let _turn = durable.upkeep.lock().await;
        let (is_full, is_short, backlog) = {
            let writer = self.writer.lock();
            let journal = &writer.journal;
            if writer.stopping || journal.failed.is_some() {
                return Ok(false);
            }
            (journal.fills_a_checkpoint(), journal.room.shortage.is_some(), journal.backlog())
        };
        let is_due = is_full || (backlog > 0 && (is_short || pace.checkpointed.elapsed() >= CHECKPOINT_INTERVAL));
        if is_due {
            self.checkpoint(durable).await?;
            pace.may_compact = true;
        }
        if is_due || backlog == 0 {
            pace.checkpointed = Instant::now();
        }
        if is_full {
            pace.last_busy = Some(Instant::now());
        }
        if !pace.may_compact || pace.compaction_failed.is_some_and(|at| at.elapsed() < CHECKPOINT_INTERVAL) {
            return Ok(false);
        }
        let is_busy = pace.last_busy.is_some_and(|at| at.elapsed() < CHECKPOINT_INTERVAL);
        let effort = match (is_short, is_busy) {
            (true, _) => Effort::OutOfSpace,
            (false, true) => Effort::Busy,
            (false, false) => Effort::Calm,
        };
        let compacted = match durable.disk.run(Lane::Upkeep, move |disk| disk.compact(effort)).await {
            Err(error @ (DiskError::Sync { .. } | DiskError::BackupRunning)) => return Err(error.into()),
            Err(error) => {
                if pace.compaction_failed.replace(Instant::now()).is_none() {
                    tracing::error!("compaction failed, and will be tried again: {error}");
                }
                return Ok(false);
            }
            Ok(compacted) => compacted,
        };
        pace.compaction_failed = None;
        pace.may_compact = compacted || effort == Effort::Busy;
        Ok(compacted)
    }

    pub(super) async fn save_and_close(&self, durable: &Durable) -> Result<(), Error> {
        let _turn = durable.upkeep.lock().await;
        self.checkpoint(durable).await?;
        Ok(durable.disk.run(Lane::Upkeep, |disk| disk.close()).await?)
    }

    /// Saves every changed stream as of one position in the log.
    async fn checkpoint(&self, durable: &Durable) -> Result<(), Error> {
        let (streams, tails, checkpoint, commit) = {
            let mut writer = self.writer.lock();
            let streams = writer.journal.begin_checkpoint();
            let (updates, tails): (Vec<_>, Vec<_>) = streams.iter().map(|stream| self.snapshot(stream)).unzip();
            let progress = Progress {
                log: writer.journal.end(),
                last_id: writer.last_id,
                not_idle_before: self.not_idle_before(),
            };
            (streams, tails, Checkpoint { updates, progress }, writer.journal.last_commit())
        };
        let Progress { log: position, last_id, .. } = checkpoint.progress;
        let save = async {
            // The snapshot holds changes that are still being synced. If they fail, they must not be saved.
            commit.wait().await?;
            Ok(durable
                .disk
                .run(Lane::Upkeep, move |disk| disk.checkpoint(&checkpoint).map(|()| checkpoint.updates))
                .await?)
        };
        let result: Result<Vec<StreamUpdate>, Error> = save.await;
        match &result {
            Ok(updates) => {
                for ((stream, tail), update) in streams.into_iter().zip(tails).zip(updates) {
                    let mut inner = stream.lock();
                    inner.saved = tail;
                    update.unneeded.iter().for_each(|range| inner.recent.drop_within(range, usize::MAX));
                    stream.reweigh(&mut inner);
                }
                let mut writer = self.writer.lock();
                writer.unindexed.retain(|_, id| *id > last_id);
                writer.journal.finish_checkpoint(position);
            }
            Err(error) => {
                let journal = &mut self.writer.lock().journal;
                journal.abandon_checkpoint(streams);
                journal.stalled = match error {
                    Error::Disk(DiskError::BackupRunning) => None,
                    Error::Disk(error) => Some(error.clone()),
                    _ => None,
                };
            }
        }
        durable.needs_room.notify_one();
        durable.room.notify_waiters();
        result.map(drop)
    }

    fn snapshot(&self, stream: &Stream) -> (StreamUpdate, Position) {
        let inner = &mut *stream.lock();
        inner.dirty = false;
        let unneeded = inner.state.unneeded();
        let is_needed = |start, end| !unneeded.iter().any(|range| range.start <= start && end <= range.end);
        let chunks = inner.recent.seal_from(inner.saved).filter(|chunk| is_needed(chunk.start, chunk.end()));
        let update = StreamUpdate {
            name: stream.name.clone(),
            id: stream.config.id,
            record: (inner.state.view.life != Life::Absent).then(|| (stream.config.clone(), inner.state.clone())),
            due: inner.state.due(&stream.config, self.not_idle_before()),
            chunks: chunks.cloned().collect(),
            unneeded,
        };
        (update, inner.state.view.tail)
    }

    async fn evict_to_target(&self) {
        // Two turns of the hand suffice: the first takes away every stream's mark of use.
        for _ in 0..=2 * self.residents.count() / EVICTION_STEPS {
            if !self.evict(EVICTION_STEPS) {
                return;
            }
            tokio::task::yield_now().await;
        }
    }

    /// Returns whether memory was above its target. That is half of the cache, since the index and the
    /// changes that wait for a checkpoint need the rest.
    pub(super) fn evict(&self, steps: usize) -> bool {
        let target = self.limits.memory / 2;
        let is_above = self.residents.bytes() > target;
        if is_above {
            let schedule = &mut self.writer.lock().schedule;
            self.residents.evict(target, steps, |stream| schedule.set(None, &stream.name, &mut stream.lock()));
        }
        is_above
    }
}

struct Pace {
    /// When there was last nothing to save.
    checkpointed: Instant,
    /// When writes last filled a checkpoint.
    last_busy: Option<Instant>,
    may_compact: bool,
    /// When the last attempt failed, if it did. Checkpoints go on meanwhile.
    compaction_failed: Option<Instant>,
}
