//! Keeping the log and spare segments ready ahead of the writers, and giving back what an idle store does not need.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::shared::{Durable, Local};
use crate::store::disk::{DiskError, Pool, SpaceRequest};

/// How often a shortage of space is looked at again.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

impl Local {
    pub(super) async fn reserve_space_forever(self: Arc<Self>) {
        let Some(durable) = &self.durable else { return };
        let mut last_request = None;
        loop {
            let (request, is_short) = next_request(durable);
            if is_short || last_request != Some(request) {
                last_request = Some(request);
                match durable.disk.run(Pool::Reservation, move |disk| disk.reserve_space(request)).await {
                    Ok(space) => {
                        let mut journal = durable.journal.lock();
                        match (&journal.space.shortage, &space.shortage) {
                            (None, Some(error)) => tracing::warn!("the log cannot grow: {error}"),
                            (Some(_), None) => tracing::info!("the log has space again"),
                            _ => {}
                        }
                        journal.space = space;
                    }
                    Err(error) => return durable.stop_writes(&error),
                }
                durable.may_have_space.notify_waiters();
            }
            match self.adjust_spares(durable).await {
                Ok(true) => continue,
                Ok(false) => {}
                Err(error @ DiskError::Sync { .. }) => return durable.stop_writes(&error),
                Err(error) => tracing::warn!("large appends go through the log for now: {error}"),
            }
            drop(timeout(RETRY_PAUSE, durable.needs_space.notified()).await);
        }
    }

    /// Adds a spare segment, or removes those that are not needed. Returns whether there may be more to do.
    async fn adjust_spares(&self, durable: &Durable) -> Result<bool, DiskError> {
        let (is_unwanted, wants_more) = {
            let journal = durable.journal.lock();
            let is_short = journal.space.shortage.is_some() || journal.stalled.is_some();
            (is_short || journal.early.has_paused() || self.context.is_stopping(), journal.early.wants_a_spare())
        };
        if is_unwanted || !wants_more {
            return if is_unwanted { remove_spares(durable).await } else { Ok(()) }.map(|()| false);
        }
        match durable.disk.run(Pool::Reservation, |disk| disk.add_spare()).await {
            Ok(spare) => durable.journal.lock().early.add_spare(spare),
            // The log reports a full disk when it meets one itself.
            Err(DiskError::Full { .. }) => remove_spares(durable).await?,
            Err(error) => return remove_spares(durable).await.and(Err(error)),
        }
        Ok(true)
    }
}

pub(super) async fn remove_spares(durable: &Durable) -> Result<(), DiskError> {
    let numbers = durable.journal.lock().early.give_up_spares();
    if numbers.is_empty() {
        return Ok(());
    }
    durable
        .disk
        .run(Pool::Reservation, |disk| numbers.into_iter().try_for_each(|number| disk.remove_spare(number)))
        .await
}

/// The space that the log should have now, and whether there is a shortage.
fn next_request(durable: &Durable) -> (SpaceRequest, bool) {
    let journal = &mut *durable.journal.lock();
    let is_short = journal.space.shortage.is_some() || !durable.disk.has_reserve();
    let reach = durable.disk.look_ahead(journal.end().max(std::mem::take(&mut journal.wanted)));
    let is_busy = !is_short && journal.backlog() > 0;
    let keep = reach + if is_busy { 2 * journal.checkpoint_weight as u64 } else { 0 };
    // No write may be admitted into a file that is about to be removed.
    journal.space.prepared = journal.space.prepared.min(keep);
    journal.space.for_data = journal.space.for_data.min(keep);
    let saved = durable.bucket.as_ref().map_or(journal.saved, |bucket| bucket.needs_log_from().min(journal.saved));
    (SpaceRequest { saved, reach, keep, may_grow: journal.stalled.is_none() }, is_short)
}
