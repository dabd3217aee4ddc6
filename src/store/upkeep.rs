//! Upkeep: the work on a stream that falls due with time, apart from its expiry.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::Store;
use super::cache::Stream;
use super::error::Error;
use super::proposal::ProposedTrim;
use super::read::Reader;
use crate::protocol::{AmendRequest, AppendEnd, Kind, Moment, Position, Timestamp};

/// Retention usually drops a little at the start, and then reading on from there costs less than a search.
const WALKED_BYTES: u64 = 512 << 10;

/// Says where a document's log may be trimmed, given how far retention has released it. The store cannot read that log.
pub type TrimPoint = fn(Reader, Position) -> BoxFuture<'static, Result<Position, Error>>;

impl Store {
    /// A step that fails does not keep the later ones from running, since those may free the space that it lacks.
    pub(super) async fn do_upkeep(self: Arc<Self>, stream: Arc<Stream>, trim_point: TrimPoint) -> Result<(), Error> {
        let moment = self.backend.context().clock.moment();
        let is_due = |due: Option<Timestamp>| due.is_some_and(|due| due <= moment.now);
        let (extras, view) = {
            let state = &stream.lock().state;
            (state.extras.clone(), state.view)
        };
        if is_due(extras.owner.as_ref().map(|owner| owner.check_due(moment))) {
            return self.check_owner(&stream).await;
        }
        let mut outcome = Ok(());
        if is_due(extras.rebuild_due(&stream.config, view, moment)) {
            outcome = Box::pin(self.start_rebuild(&stream)).await;
        }
        if is_due(stream.lock().state.trim_due(&stream.config, moment)) {
            outcome = outcome.and(self.apply_retention(&stream, moment, trim_point).await);
        }
        let view = stream.lock().state.view;
        if extras.has_overtaken_snapshots(view) {
            outcome = outcome.and(self.amend(&stream, AmendRequest::DropOvertakenSnapshots).await.map(drop));
        }
        outcome
    }

    /// Finds the appends that may go, and trims them.
    async fn apply_retention(&self, stream: &Arc<Stream>, moment: Moment, trim_point: TrimPoint) -> Result<(), Error> {
        let mut reader = Reader::new(self.backend.clone(), stream.clone());
        let (view, extras) = reader.view_with_extras();
        let (retention, end) = (extras.lifetime(&stream.config).retention, view.live()?.tail.min(extras.trim_limit()));
        let may_go = |append| retention.releases(append, view.tail, moment).is_some_and(|at| at <= moment.now);
        let (before, first_kept) = reader.split_appends(view.earliest..end, WALKED_BYTES, may_go).await?;
        let oldest = first_kept.unwrap_or(AppendEnd::unknown_from(before));
        let before = if reader.kind() == Kind::Document { trim_point(reader, before).await? } else { before };
        let proposal = ProposedTrim { stream: stream.config.id, before, oldest, by_retention: Some(retention) };
        self.backend.submit(stream, &proposal).await.map(drop)
    }
}
