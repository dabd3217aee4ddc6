//! When checkpoints, compaction and eviction run.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::checkpoint::CheckpointError;
use super::shared::{Durable, Local};
use crate::store::disk::{DiskError, Effort, LogPosition, Pool};
use crate::yielding::yield_now;

const TICK: Duration = Duration::from_millis(250);
/// A sizeable backlog is saved as soon as the writers have paused for this long, which frees its memory at no cost to them.
const WRITERS_PAUSE: Duration = Duration::from_millis(50);
/// The longest that a change waits for a checkpoint, and so a deletion for its space.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);
const FAILURE_PAUSE: Duration = Duration::from_secs(1);
/// How many streams eviction looks at in one hold of the cache's lock.
const EVICTION_STEPS: usize = 256;

impl Local {
    pub(super) async fn maintain_forever(self: Arc<Self>) {
        let Some(durable) = &self.durable else { return };
        let mut schedule = Schedule {
            checkpointed: Instant::now(),
            last_busy: None,
            may_compact: true,
            compaction_failed: None,
            sizeable_at: None,
        };
        let mut is_failing = false;
        loop {
            let result = self.maintain_once(durable, &mut schedule).await;
            self.evict_to_target().await;
            match result {
                Ok(true) => {}
                Ok(false) => {
                    let tick = if schedule.sizeable_at.is_some() { WRITERS_PAUSE } else { TICK };
                    drop(timeout(tick, durable.needs_maintenance.notified()).await);
                }
                Err(CheckpointError::Disk(DiskError::BackupRunning)) => sleep(TICK).await,
                Err(CheckpointError::Disk(ref error @ DiskError::Sync { .. })) => durable.stop_writes(error),
                Err(ref error) => {
                    if !is_failing {
                        tracing::error!("a checkpoint failed, and will be tried again: {error}");
                    }
                    durable.needs_space.notify_one();
                    sleep(FAILURE_PAUSE).await;
                }
            }
            is_failing = result.is_err();
        }
    }

    /// Returns whether it found work, in which case there may be more.
    async fn maintain_once(&self, durable: &Durable, schedule: &mut Schedule) -> Result<bool, CheckpointError> {
        let _no_closing = durable.maintenance.lock().await;
        let (is_full, is_short, backlog, sizeable_at) = {
            let journal = durable.journal.lock();
            if self.context.is_stopping() || journal.failed.is_some() {
                return Ok(false);
            }
            let sizeable_at = (journal.backlog() > journal.checkpoint_weight / 8).then(|| journal.end());
            (journal.fills_a_checkpoint(), journal.space.shortage.is_some(), journal.backlog(), sizeable_at)
        };
        if schedule.sizeable_at.map(|(end, _)| end) != sizeable_at {
            schedule.sizeable_at = sizeable_at.map(|end| (end, Instant::now()));
        }
        let has_paused = schedule.sizeable_at.is_some_and(|(_, since)| since.elapsed() >= WRITERS_PAUSE);
        let is_awaited = self.bucket().is_some_and(|bucket| bucket.awaits_checkpoint(durable.journal.lock().saved));
        schedule.may_compact |= durable.disk.take_needs_compaction();
        let is_due = is_full
            || has_paused
            || (backlog > 0 && (is_short || is_awaited || schedule.checkpointed.elapsed() >= CHECKPOINT_INTERVAL));
        if is_due {
            self.checkpoint(durable).await?;
            schedule.may_compact = true;
        }
        if is_due || backlog == 0 {
            schedule.checkpointed = Instant::now();
        }
        if is_full {
            schedule.last_busy = Some(Instant::now());
        }
        if !schedule.may_compact || schedule.compaction_failed.is_some_and(|at| at.elapsed() < CHECKPOINT_INTERVAL) {
            return Ok(false);
        }
        let is_busy = schedule.last_busy.is_some_and(|at| at.elapsed() < CHECKPOINT_INTERVAL);
        let effort = match (is_short, is_busy) {
            (true, _) => Effort::OutOfSpace,
            (false, true) => Effort::Busy,
            (false, false) => Effort::Idle,
        };
        let compacted = match durable.disk.run(Pool::Maintenance, move |disk| disk.compact(effort)).await {
            Err(error @ (DiskError::Sync { .. } | DiskError::BackupRunning)) => return Err(error.into()),
            Err(error) => {
                if schedule.compaction_failed.replace(Instant::now()).is_none() {
                    tracing::error!("compaction failed, and will be tried again: {error}");
                }
                return Ok(false);
            }
            Ok(compacted) => compacted,
        };
        schedule.compaction_failed = None;
        schedule.may_compact = compacted || effort == Effort::Busy;
        Ok(compacted)
    }

    async fn evict_to_target(&self) {
        // Two passes suffice, since the first uses up the second chance of every stream.
        for _ in 0..=2 * self.context.cache.count() / EVICTION_STEPS {
            if !self.evict(EVICTION_STEPS) {
                return;
            }
            yield_now().await;
        }
    }
}

/// What the task remembers in order to choose its next work.
struct Schedule {
    /// When a checkpoint last ended, or there was last nothing to save.
    checkpointed: Instant,
    /// When writes last filled a checkpoint.
    last_busy: Option<Instant>,
    /// While the backlog is sizeable, where the log ends, and since when it has.
    sizeable_at: Option<(LogPosition, Instant)>,
    may_compact: bool,
    /// When the last attempt failed, if it did. Checkpoints go on meanwhile.
    compaction_failed: Option<Instant>,
}
