//! Applying a stream's retention: finding the appends that may go, and trimming them.

use std::sync::Arc;

use super::backend::Backend;
use super::cache::Stream;
use super::error::Error;
use super::proposal::ProposedTrim;
use super::read::Reader;
use crate::protocol::AppendEnd;

pub async fn apply_retention(backend: Backend, stream: Arc<Stream>) -> Result<(), Error> {
    let (config, moment) = (&stream.config, backend.context().clock.moment());
    if stream.lock().state.trim_due(config, moment).is_none_or(|due| due > moment.now) {
        return Ok(());
    }
    let mut reader = Reader::new(backend.clone(), stream.clone());
    let view = reader.view().live()?;
    let may_go = |append| config.retention.releases(append, view.tail, moment).is_some_and(|at| at <= moment.now);
    let (before, first_kept) = reader.split_appends(view.earliest..view.tail, may_go).await?;
    let oldest = first_kept.unwrap_or(AppendEnd::unknown_from(before));
    backend.submit(&stream, &ProposedTrim { stream: config.id, before, oldest }).await.map(drop)
}
