//! The task of one subscription: issues a wake when there is work, delivers it, and ends leases.

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use serde_json::json;
use tokio::time::sleep;

use super::Service;
use super::failure::is_lost_race;
use super::spec::Delivery;
use super::state::{Phase, State};
use super::subscription::Subscription;
use crate::http::Problem;
use crate::outbound::random_id;
use crate::protocol::{AppendRequest, ContentType, Name};
use crate::store::Store;

/// How long a busy subscription leaves its inbox unread.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// Keeps a webhook that ends its wakes without acknowledging anything from being called in a loop.
const STUCK_PAUSE_SECONDS: u64 = 1;
const FAILURE_PAUSE: Duration = Duration::from_secs(5);

enum Next {
    AwaitChange,
    Wait(Duration),
    Deliver,
}

impl Service {
    pub(super) async fn drive(self: Arc<Self>, subscription: Arc<Subscription>) {
        while !self.app.store.is_ending_live_reads() {
            // The step is boxed, so that an idle subscription takes little memory.
            match Box::pin(self.step(&subscription)).await {
                Ok(Next::AwaitChange) => tokio::select! {
                    () = subscription.inbox.not_empty.notified() => {}
                    () = subscription.state_changed.notified() => {}
                },
                Ok(Next::Wait(pause)) => {
                    tokio::time::timeout(pause, subscription.state_changed.notified()).await.unwrap_or_default()
                }
                Ok(Next::Deliver) => {}
                Err(_) if self.app.store.is_ending_live_reads() => {}
                // Another node has deleted it, or else the next pass looks at it again.
                Err(problem) if problem.status() == StatusCode::NOT_FOUND => {
                    self.registry.watches.report_log(&subscription.id);
                    sleep(FAILURE_PAUSE).await;
                }
                Err(problem) if is_lost_race(&problem) => {}
                Err(problem) => {
                    tracing::error!("the subscription {:?} is held up: {problem}", subscription.id);
                    sleep(FAILURE_PAUSE).await;
                }
            }
        }
    }

    async fn step(&self, subscription: &Subscription) -> Result<Next, Problem> {
        let next =
            subscription.update(|state| next_step(state, &subscription.origin.spec.delivery, &self.app.store)).await?;
        match (&next, &subscription.origin.spec.delivery) {
            (Next::Deliver, Delivery::Webhook(url)) => self.call_webhook(subscription, url).await?,
            (Next::Deliver, Delivery::PullWake(wake_stream)) => self.announce(subscription, wake_stream).await?,
            _ => {}
        }
        Ok(next)
    }

    /// A crash between the event and the record of it repeats the event, and never loses it.
    async fn announce(&self, subscription: &Subscription, wake_stream: &Name) -> Result<(), Problem> {
        let store = &self.app.store;
        if store.is_shared() && !subscription.update(|state| Ok(state.wake.lease_announcement(store.now()))).await? {
            return Ok(());
        }
        let mut transaction = subscription.begin().await?;
        let State { wake, pending, .. } = &mut transaction.state;
        let is_unclaimed = matches!(wake.phase, Phase::Waking { .. } | Phase::Announced { .. });
        if let Some(stream) = pending.keys().next().filter(|_| is_unclaimed) {
            let event = json!({
                "type": "wake",
                "subscription_id": subscription.id,
                "stream": stream,
                "generation": wake.generation,
                "ts": store.now(),
            });
            let request = AppendRequest {
                content_type: Some(ContentType::json()),
                body: event.to_string().into(),
                ..AppendRequest::default()
            };
            match store.append(wake_stream, request).await {
                Ok(_) => wake.announced(store.now()),
                Err(error) => {
                    tracing::warn!("the subscription {:?} cannot write to {wake_stream}: {error}", subscription.id);
                    self.app.metrics.wake_failures.inc();
                    wake.fail(
                        format!("the wake_stream {wake_stream} cannot be written: {error}"),
                        store.now(),
                        Duration::ZERO,
                    );
                }
            }
        }
        Ok(transaction.commit().await?)
    }
}

fn next_step(state: &mut State, delivery: &Delivery, store: &Store) -> Result<Next, Problem> {
    let now = store.now();
    let wait_until = |time| Next::Wait(Duration::from_millis(now.millis_until(time)).min(LONGEST_PAUSE));
    Ok(match state.wake.phase {
        Phase::Leased { expires_at, .. } => wait_until(expires_at),
        // Another node may be making that call.
        Phase::Calling { lease_ends, .. } if store.is_shared() && lease_ends > now => wait_until(lease_ends),
        // The streams that a wake was for may have been deleted or unlinked since.
        _ if state.pending.is_empty() => {
            state.wake.finish();
            state.is_stuck = false;
            Next::AwaitChange
        }
        Phase::Idle if std::mem::replace(&mut state.is_stuck, true) && matches!(delivery, Delivery::Webhook(_)) => {
            let later = now.plus_seconds(STUCK_PAUSE_SECONDS);
            state.issue_wake(random_id()?, 0, later);
            wait_until(later)
        }
        // A call that the driver is not waiting for was cut off by a restart, and its handler may still be at work.
        Phase::Idle | Phase::Calling { .. } => {
            state.issue_wake(random_id()?, state.wake.failures(), now);
            Next::Deliver
        }
        Phase::Waking { next_attempt_at: due, .. } | Phase::Announced { again_at: due, .. } if due > now => {
            wait_until(due)
        }
        Phase::Waking { .. } | Phase::Announced { .. } => Next::Deliver,
    })
}
