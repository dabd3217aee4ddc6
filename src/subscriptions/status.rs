//! What an operator is shown of one subscription, or of a page of them.

use std::sync::Arc;

use axum::http::request::Parts;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::Service;
use super::log::{self, Origin};
use super::rights::{may, may_cover};
use super::spec::Delivery;
use super::state::{Phase, State};
use super::subscription::{Subscription, stream_state};
use crate::access::Permission;
use crate::http::headers::rfc3339;
use crate::http::{Caller, Problem};
use crate::paging::Paging;

const MAX_SHOWN_LINKS: usize = 10_000;
/// In a cluster, each subscription takes some round trips.
const AT_ONCE: usize = 16;
const LEASE_RAN_OUT: &str = r#"the lease ran out before the worker said {"done":true}, in an ack or in its answer"#;

impl Service {
    pub(super) async fn describe(&self, subscription: &Subscription, request: &Parts) -> Result<Value, Problem> {
        let mut described = self.summarise(subscription).await?;
        described["subscription_id"] = subscription.id.as_str().into();
        described["webhook"] = Value::Null;
        if let Delivery::Webhook(url) = &subscription.origin.spec.delivery {
            let jwks_url =
                self.app.settings.forwarding.url(request, &format!("{}/__ds/jwks.json", self.app.settings.root));
            let signing = json!({ "alg": "ed25519", "kid": self.keyring.keys().await?.key_id(), "jwks_url": jwks_url });
            described["webhook"] = json!({ "url": url, "signing": signing });
        }
        let links =
            |state: &State| state.links.iter().take(MAX_SHOWN_LINKS).map(|(name, link)| link.to_json(name)).collect();
        described["streams"] = subscription.inspect(links).await?;
        Ok(described)
    }

    /// A page looks at no more subscriptions than its limit, so it is short if the caller may not see them all.
    pub(super) async fn list(self: &Arc<Self>, caller: &Caller<'_>, request: &Parts) -> Result<Value, Problem> {
        caller.may_administer_anything()?;
        let paging = Paging::of(request, &self.keyring).await?;
        let after = log::stream_of(&paging.after);
        let mut listing = self.app.store.list(log::PREFIX).after(&after).in_pages_of(paging.limit);
        let page = listing.next_page().await?.unwrap_or_default();
        let entries: Vec<_> =
            page.iter().filter_map(|log| log::id_of(&log.name)).map(|id| self.entry(caller, id)).collect();
        let found: Vec<Option<Value>> = stream::iter(entries).buffered(AT_ONCE).try_collect().await?;
        let found: Vec<Value> = found.into_iter().flatten().collect();
        let next = match listing.last_examined().and_then(log::id_of) {
            Some(id) => Some(Paging::next(id, found.last().is_some_and(|last| last["id"] == id), &self.keyring).await?),
            None => None,
        };
        Ok(json!({ "subscriptions": found, "next": next }))
    }

    /// One that cannot be read must not hide the others.
    async fn entry(self: &Arc<Self>, caller: &Caller<'_>, id: &str) -> Result<Option<Value>, Problem> {
        let entry = async {
            let Some(subscription) = self.running_or_stored(id).await? else { return Ok(None) };
            may_cover(caller, Permission::Admin, &subscription.origin.spec)?;
            may(caller, Permission::Admin, &subscription).await?;
            self.summarise(&subscription).await.map(Some)
        };
        entry.await.or_else(|problem: Problem| match problem.status().as_u16() {
            400..500 => Ok(None),
            500 => Ok(caller.may_administer_the_server().ok().map(
                |()| json!({ "id": id, "status": "failed", "last_error": format!("it cannot be loaded: {problem}") }),
            )),
            _ => Err(problem),
        })
    }

    async fn summarise(&self, subscription: &Subscription) -> Result<Value, Problem> {
        let Origin { spec, created_at, .. } = &subscription.origin;
        let (kind, webhook_url, wake_stream) = match &spec.delivery {
            Delivery::PullWake(name) => ("pull-wake", None, Some(name)),
            Delivery::Webhook(url) => ("webhook", Some(url), None),
        };
        // This is told before any wake has failed for it.
        let obstacle = match wake_stream {
            Some(name) => match stream_state(&self.app.store, name).await? {
                None => Some(format!("the wake_stream {name} does not exist; create it as a JSON stream")),
                Some((config, _)) if !config.content_type.is_json() => {
                    Some(format!("the wake_stream {name} is not JSON; delete it, and create it as a JSON stream"))
                }
                Some(_) => None,
            },
            None => None,
        };
        let obstacle = obstacle.map(|cause| (self.app.store.now(), cause));
        let summary = |state: &State| {
            let wake = &state.wake;
            let unfinished = wake.lease_ran_out_at.map(|at| (at, LEASE_RAN_OUT.to_owned()));
            let last_error = obstacle.as_ref().or(wake.last_error.as_ref()).or(unfinished.as_ref());
            let (next_attempt_at, lease) = match &wake.phase {
                Phase::Idle => (None, None),
                Phase::Waking { next_attempt_at: at, .. } | Phase::Announced { again_at: at, .. } => (Some(*at), None),
                Phase::Calling { lease_ends, .. } => (None, Some((None, *lease_ends))),
                Phase::Leased { holder, expires_at } => (None, Some((holder.as_ref(), *expires_at))),
            };
            json!({
                "id": subscription.id,
                "type": kind,
                "pattern": spec.pattern,
                "webhook_url": webhook_url,
                "wake_stream": wake_stream,
                "lease_ttl_ms": spec.lease_ttl_ms,
                "description": spec.description,
                "created_at": rfc3339(*created_at),
                "status": if wake.failures() > 0 { "failed" } else { "active" },
                "stream_count": state.links.len(),
                "pending_streams": state.pending.len(),
                "pending_bytes": state.pending_bytes(),
                "lost_bytes": wake.lost_bytes,
                "failures": wake.failures(),
                "last_error": last_error.map(|(_, cause)| cause),
                "last_error_at": last_error.and_then(|(at, _)| rfc3339(*at)),
                "next_attempt_at": next_attempt_at.and_then(rfc3339),
                "lease": lease.map(|(holder, end)| json!({ "holder": holder, "expires_at": rfc3339(end) })),
            })
        };
        subscription.inspect(summary).await
    }
}
