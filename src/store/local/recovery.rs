//! Opening the backend on a disk: the last checkpoint, plus the log that follows it.

use std::sync::Arc;

use super::journal::Journal;
use super::shared::{Durable, Local};
use super::write::Locked;
use crate::protocol::{Change, Name, State};
use crate::store::bucket::Bucket;
use crate::store::cache::Stream;
use crate::store::chunk::PreparedChunks;
use crate::store::clock::WallClock;
use crate::store::context::Limits;
use crate::store::disk::{Disk, DiskError, LogPosition, Logged, damaged_index};

/// Bounds the log that a restart replays, whatever the size of the cache.
const MAX_CHECKPOINT_WEIGHT: usize = 24 << 20;

impl Local {
    /// This blocks. The process may end at any point of it, as in a crash.
    pub fn recover(
        disk: Arc<Disk>,
        bucket: Option<Arc<Bucket>>,
        limits: Limits,
        clock: WallClock,
    ) -> Result<Self, DiskError> {
        let checkpoint = disk.last_checkpoint()?;
        let journal = Journal::starting_at(checkpoint.log, (limits.memory / 8).clamp(1, MAX_CHECKPOINT_WEIGHT));
        let local = Self::new(limits, clock, Some(Durable::new(disk.clone(), bucket, journal)?));
        *local.last_id.lock() = checkpoint.last_id;
        local.context.clock.resume(checkpoint.clock, checkpoint.last_id.time(), checkpoint.not_idle_before);
        // Reads are not logged, so after a crash any stream may have been read a moment before it.
        if !disk.was_closed() {
            local.context.clock.restart_sliding_ttls();
        }
        local.replay_log(checkpoint.log)?;
        Ok(local)
    }

    fn replay_log(&self, from: LogPosition) -> Result<(), DiskError> {
        let Some(durable) = &self.durable else { return Ok(()) };
        durable.disk.recover(from, |records, end| {
            for record in records {
                let Logged { name, mut change, early_runs } = record?;
                let mut chunks = PreparedChunks::default();
                if let Change::Append(append) = &mut change
                    && !early_runs.is_empty()
                {
                    append.payload = durable.disk.recover_early_runs(&early_runs)?;
                    // As before the restart, no chunk may mix these bytes with others that a checkpoint must write.
                    chunks = PreparedChunks::new(&append.payload);
                    durable.journal.lock().add_early_runs(early_runs);
                }
                self.replay(durable, name, &change, &chunks)?;
            }
            let views = durable.journal.lock().replayed(end);
            self.show(views);
            // A restore can bring a log of many checkpoints, which memory could not hold. Such a log has no early runs.
            if self.bucket().is_some_and(Bucket::has_copy) && durable.journal.lock().is_far_behind() {
                self.checkpoint_during_replay(durable)?;
            }
            Ok(())
        })?;
        let last_id = &mut *self.last_id.lock();
        *last_id = durable.last_restore.max(*last_id);
        // Only now are the tails known, after which a restore's id begins.
        for stream in self.context.cache.all() {
            stream.lock().state.load_offset_ids(&stream.config, durable.last_restore);
        }
        Ok(())
    }

    fn replay(&self, durable: &Durable, name: Name, change: &Change, chunks: &PreparedChunks) -> Result<(), DiskError> {
        let stream = if let Change::Create { config, .. } = change {
            if let Some(source) = config.source_name() {
                self.load_blocking(&durable.disk, source)?;
            }
            let mut last_id = self.last_id.lock();
            *last_id = config.id.max(*last_id);
            let source = self.cached_source(&name, config)?;
            self.context.cache.new_stream(name, config.clone(), State::absent(), source)
        } else {
            let missing = || damaged_index(format!("the log changes the stream {name}, which is missing"));
            self.load_blocking(&durable.disk, &name)?.ok_or_else(missing)?
        };
        let clock = &self.context.clock;
        change.append().inspect(|append| clock.note_stamp(append.at));
        let (mut lineage, moment) = (Locked::new(&stream).for_change(change), clock.uncorrected(clock.now()));
        lineage.apply_to_states(change, Some(&mut durable.journal.lock()), moment);
        self.apply_to_cache(lineage, change, chunks, moment);
        Ok(())
    }

    fn load_blocking(&self, disk: &Disk, name: &Name) -> Result<Option<Arc<Stream>>, DiskError> {
        let (mut lineage, mut next) = (Vec::new(), Some(name.clone()));
        while let Some(name) = next.take().filter(|name| !self.context.cache.contains(name)) {
            if let Some(stored) = disk.load(&name)? {
                next = stored.0.source_name().cloned();
                lineage.push((name, stored));
            }
        }
        self.insert_loaded(name, lineage)
    }
}
