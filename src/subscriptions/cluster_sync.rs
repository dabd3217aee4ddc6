//! Keeping this node's subscriptions in step with the other nodes of a cluster.
//!
//! Every node drives every subscription. Each step is a conditional append to the log, so only one node can take it. The
//! store reports every change of a log or a stream, if late, so an idle subscription costs nothing. Everything is
//! rechecked only when the node has been cut off for so long that the store cannot tell what has changed.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::{Service, log};
use crate::store::Error;

/// Rechecking many subscriptions must leave room for other work.
const PAUSE_PER_REVIEW: Duration = Duration::from_millis(10);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

impl Service {
    pub(super) async fn sync_with_cluster(self: Arc<Self>) {
        while self.app.store.observe_remote_changes(log::PREFIX).await.is_err() {
            sleep(RETRY_PAUSE).await;
        }
        tokio::join!(self.follow_logs(), self.review_when_needed());
    }

    async fn follow_logs(self: &Arc<Self>) {
        let watches = &self.registry.watches;
        loop {
            watches.logs.not_empty.notified().await;
            let (changed, mut has_failed) = (std::mem::take(&mut *watches.logs.names.lock()), false);
            for id in changed {
                match self.running_or_stored(id.as_str()).await {
                    Ok(subscription) => {
                        subscription.iter().for_each(|subscription| subscription.state_changed.notify_one())
                    }
                    Err(_) => {
                        watches.report_log(id.as_str());
                        has_failed = true;
                    }
                }
            }
            if has_failed {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// The first look at the logs finds those that changed before the store began to report them.
    async fn review_when_needed(self: &Arc<Self>) {
        loop {
            while self.report_all_logs().await.is_err() {
                sleep(RETRY_PAUSE).await;
            }
            self.app.store.missed_remote_changes().await;
            for subscription in self.registry.all() {
                subscription.invalidate().await;
                subscription.state_changed.notify_one();
                sleep(PAUSE_PER_REVIEW).await;
            }
        }
    }

    async fn report_all_logs(&self) -> Result<(), Error> {
        let mut listing = self.app.store.list(log::PREFIX);
        while let Some(page) = listing.next_page().await? {
            let ids = page.iter().filter_map(|stream| log::id_of(&stream.name));
            ids.for_each(|id| self.registry.watches.report_log(id));
        }
        Ok(())
    }
}
