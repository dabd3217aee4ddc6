//! Expiring streams and running their upkeep on time, whether or not anybody asks for them.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::shared::Local;
use crate::protocol::{Name, Timestamp};
use crate::store::cache::{Inner, Stream};
use crate::store::context::Upkeep;
use crate::store::disk::Pool;
use crate::store::error::Error;
use crate::yielding::yield_now;

const TICK: Duration = Duration::from_millis(250);
/// This many streams are swept at once, so that their changes share commits.
const STREAMS_AT_ONCE: usize = 512;
/// How long a stream that could not be swept is left alone.
const FAILURE_PAUSE: Duration = Duration::from_secs(5);

struct Sweeper {
    local: Arc<Local>,
    upkeep: Upkeep,
    /// After the clock has been set back, the last entry of the index whose due time has been checked.
    rechecked_to: Option<(Timestamp, Name)>,
}

impl Local {
    pub(super) async fn sweep_forever(self: Arc<Self>, upkeep: Upkeep) {
        let mut sweeper = Sweeper { local: self, upkeep, rechecked_to: None };
        loop {
            sleep(TICK).await;
            if let Err(error) = sweeper.sweep().await {
                tracing::error!("streams on disk could not be expired, trimmed or compacted: {error}");
                sleep(FAILURE_PAUSE).await;
            }
        }
    }
}

impl Sweeper {
    async fn sweep(&mut self) -> Result<(), Error> {
        let now = self.local.context.clock.moment().now;
        if self.local.context.clock.take_stale_timers() {
            self.rechecked_to = Some((now, Name::stored("")));
            self.recheck_cache().await;
        }
        self.sweep_cache(now).await;
        self.sweep_index(now).await?;
        self.recheck_index().await
    }

    async fn sweep_cache(&self, now: Timestamp) {
        loop {
            let names = self.local.timers.due(now, STREAMS_AT_ONCE);
            if let Err(error) = self.sweep_streams(names.iter()).await {
                tracing::error!("a stream could not be expired, trimmed or compacted: {error}");
            }
            if names.len() < STREAMS_AT_ONCE {
                return;
            }
            yield_now().await;
        }
    }

    /// Cached streams are left out: the index is behind on them, and their timers are not.
    async fn sweep_index(&self, now: Timestamp) -> Result<(), Error> {
        let Some(durable) = &self.local.durable else { return Ok(()) };
        let (mut after, mut outcome) = (None, Ok(()));
        while !durable.journal.lock().is_far_behind() {
            let mut due =
                durable.disk.run(Pool::Lookup, move |disk| disk.due(after.as_ref(), now, STREAMS_AT_ONCE)).await?;
            let names = due.iter().map(|(_, name)| name).filter(|name| !self.local.context.cache.contains(name));
            outcome = outcome.and(self.sweep_streams(names).await);
            if due.len() < STREAMS_AT_ONCE {
                break;
            }
            after = due.pop();
        }
        outcome
    }

    /// Brings forward the timers that were set by a clock that was ahead.
    async fn recheck_cache(&self) {
        for streams in self.local.context.cache.all().chunks(STREAMS_AT_ONCE) {
            let moment = self.local.context.clock.moment();
            for stream in streams {
                let inner = &mut *stream.lock();
                let (old_timer, due) = (inner.timer, inner.state.due(&stream.config, moment));
                self.local.timers.no_later_than(due, &stream.name, inner);
                if inner.timer != old_timer {
                    self.local.save_later(stream, inner, moment);
                }
            }
            yield_now().await;
        }
    }

    /// Does the same for the due times in the index. It stops after a tick, so that sweeping goes on meanwhile.
    async fn recheck_index(&mut self) -> Result<(), Error> {
        let (Some(durable), started) = (&self.local.durable, tokio::time::Instant::now()) else { return Ok(()) };
        while let Some(after) = self.rechecked_to.clone()
            && started.elapsed() < TICK
            && !durable.journal.lock().is_far_behind()
        {
            let moment = self.local.context.clock.moment();
            let (names, last) =
                durable.disk.run(Pool::Lookup, move |disk| disk.due_too_late(&after, moment, STREAMS_AT_ONCE)).await?;
            self.sweep_streams(names.iter()).await?;
            self.rechecked_to = last;
        }
        Ok(())
    }

    /// Returns the first error, if any.
    async fn sweep_streams(&self, names: impl Iterator<Item = &Name>) -> Result<(), Error> {
        let sweeps: Vec<_> = names.map(|name| self.sweep_stream(name)).collect();
        join_all(sweeps).await.into_iter().collect()
    }

    async fn sweep_stream(&self, name: &Name) -> Result<(), Error> {
        // The stream must still be cached when its timer is set, or the index would not learn of the new time.
        let _pin = self.local.context.cache.pin(name);
        // Finding a stream expires it if its time has come.
        let outcome = match self.local.find(name).await {
            Ok(Some(stream)) => (self.upkeep)(stream).await,
            not_found => not_found.map(drop),
        };
        let outcome = match outcome {
            // The stream was deleted or trimmed meanwhile, which is as good.
            Err(Error::Refused(_) | Error::Stopping) => Ok(()),
            outcome => outcome,
        };
        if let Some(stream) = self.local.context.cache.get(name) {
            self.set_next_timer(&stream, if outcome.is_ok() { 0 } else { FAILURE_PAUSE.as_secs() });
        }
        outcome
    }

    fn set_next_timer(&self, stream: &Arc<Stream>, pause_seconds: u64) {
        let is_kept_alive = |inner: &Inner| inner.followers > 0 && inner.state.lifetime(&stream.config).slides();
        if is_kept_alive(&stream.lock()) {
            self.local.touch(stream);
        }
        let (inner, moment) = (&mut *stream.lock(), self.local.context.clock.moment());
        // The index may have another due time than the true one, and would bring the stream up again.
        self.local.save_later(stream, inner, moment);
        let not_before = Timestamp(moment.now.plus_seconds(pause_seconds).0 + 1);
        let due = inner.state.due(&stream.config, moment).map(|due| due.max(not_before));
        self.local.timers.set(due, &stream.name, inner);
    }
}
