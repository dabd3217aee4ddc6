//! Keeping this node's subscriptions in step with the other nodes of a cluster.
//!
//! Every node drives every subscription. Each step is a conditional append to the log, so only one node can take
//! it. Notifications about logs and streams can be lost, so each node also rechecks everything at intervals.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{Service, log};
use crate::store::Error;

const LEAST_REVIEW_PAUSE: Duration = Duration::from_secs(30);
/// With many subscriptions, each is reviewed less often.
const PAUSE_PER_REVIEW: Duration = Duration::from_millis(10);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

impl Service {
    pub(super) async fn sync_with_cluster(self: Arc<Self>) {
        if let Err(error) = self.app.store.observe_remote_changes(log::PREFIX).await {
            tracing::error!("other nodes' subscriptions will be noticed late: {error}");
        }
        tokio::join!(self.follow_logs(), self.review_forever());
    }

    async fn follow_logs(self: &Arc<Self>) {
        let logs = &self.registry.watches.logs;
        loop {
            logs.not_empty.notified().await;
            let changed = std::mem::take(&mut *logs.names.lock());
            for id in changed {
                // The next review makes up for a failure.
                if let Ok(Some(subscription)) = self.running_or_stored(id.as_str()).await {
                    subscription.state_changed.notify_one();
                }
            }
        }
    }

    async fn review_forever(self: &Arc<Self>) {
        loop {
            timeout(LEAST_REVIEW_PAUSE, self.app.store.missed_remote_changes()).await.unwrap_or_default();
            while self.review().await.is_err() {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    async fn review(&self) -> Result<(), Error> {
        let mut listing = self.app.store.list(log::PREFIX);
        while let Some(page) = listing.next_page().await? {
            let ids = page.iter().filter_map(|stream| log::id_of(&stream.name));
            ids.for_each(|id| self.registry.watches.report_log(id));
        }
        for subscription in self.registry.all() {
            subscription.invalidate().await;
            subscription.state_changed.notify_one();
            sleep(PAUSE_PER_REVIEW).await;
        }
        Ok(())
    }
}
