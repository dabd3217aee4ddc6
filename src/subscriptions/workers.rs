//! What workers do with a wake: claim it, acknowledge what they have read, and release it.

use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Service;
use super::failure::{conflict, fenced, invalid};
use super::spec::{Delivery, stream_name};
use super::state::{Phase, Wake};
use super::subscription::{Subscription, stream_state};
use crate::http::{Problem, headers, parse};
use crate::outbound::{Keys, random_id};
use crate::protocol::{Name, Offset, Refusal, Start, StreamId};

const MAX_WORKER_BYTES: usize = 256;

#[derive(Deserialize)]
pub struct Claim {
    worker: String,
}

#[derive(Deserialize)]
pub struct Report {
    wake_id: String,
    generation: u64,
    acks: Option<Vec<Ack>>,
    done: Option<bool>,
}

#[derive(Deserialize)]
struct Ack {
    stream: String,
    offset: String,
}

/// The wake that a token is for, which may be over.
pub struct VerifiedToken(String);

fn claim_of(id: &str, wake: &str) -> String {
    format!("wake/{wake}/{id}")
}

fn wake_label(generation: u64, wake_id: &str) -> String {
    format!("{generation}.{wake_id}")
}

/// The token needs no expiry, because it stops working when its wake ends.
pub fn token(keys: &Keys, id: &str, wake: &Wake) -> String {
    let wake = wake_label(wake.generation, &wake.id);
    format!("{wake}.{}", keys.mac(&claim_of(id, &wake)))
}

fn no_pending_work(lost_bytes: u64) -> Problem {
    let message = match lost_bytes {
        0 => "no data is waiting; wait for the next wake".into(),
        bytes => format!(
            "no data is waiting, but at least {bytes} bytes have expired, or were trimmed or deleted, before they were \
            acknowledged; keep data for longer, or work on it sooner"
        ),
    };
    conflict("NO_PENDING_WORK", &message).with_field("lost_bytes", lost_bytes)
}

impl Service {
    pub(super) async fn check_wake_token(&self, id: &str, request: &Parts) -> Result<VerifiedToken, Problem> {
        let keys = self.keyring.keys().await?;
        let token = parse::bearer(&request.headers)?.and_then(|token| str::from_utf8(token).ok()?.rsplit_once('.'));
        match token.filter(|(wake, seal)| !wake.contains('/') && keys.verify_mac(&claim_of(id, wake), seal)) {
            Some((wake, _)) => Ok(VerifiedToken(wake.into())),
            None => {
                let message = "send the token that came with the wake, as Authorization: Bearer TOKEN";
                Err(Problem::new(StatusCode::UNAUTHORIZED, "TOKEN_INVALID", message)
                    .with(header::WWW_AUTHENTICATE, headers::value("Bearer")))
            }
        }
    }

    pub(super) async fn claim(&self, subscription: &Subscription, Claim { worker }: Claim) -> Result<Value, Problem> {
        let spec = &subscription.origin.spec;
        if !matches!(spec.delivery, Delivery::PullWake(_)) {
            return Err(invalid("only a pull-wake subscription can be claimed"));
        }
        if !(1..=MAX_WORKER_BYTES).contains(&worker.len()) {
            return Err(invalid(format!("worker must be a name of 1 to {MAX_WORKER_BYTES} bytes")));
        }
        let keys = self.keyring.keys().await?;
        // The worker may know of an append that this node has not heard of.
        if self.app.store.is_shared() && subscription.inspect(|state| state.pending.is_empty()).await? {
            subscription.invalidate().await;
        }
        subscription
            .update(|state| {
                state.wake.check_unclaimed()?;
                if state.pending.is_empty() {
                    return Err(no_pending_work(state.wake.lost_bytes));
                }
                let now = self.app.store.now();
                if state.wake.phase == Phase::Idle {
                    state.wake.issue(random_id()?, 0, now);
                }
                state.wake.lease(Some(worker.clone()), now, spec.lease_ttl_ms);
                Ok(json!({
                    "wake_id": state.wake.id,
                    "generation": state.wake.generation,
                    "token": token(keys, &subscription.id, &state.wake),
                    "streams": state.snapshot().to_json(),
                    "lease_ttl_ms": spec.lease_ttl_ms,
                    "lost_bytes": state.wake.lost_bytes,
                }))
            })
            .await
    }

    /// Applies all of the acks, or none.
    pub(super) async fn acknowledge(
        &self,
        subscription: &Subscription,
        verified: &VerifiedToken,
        report: Report,
    ) -> Result<Value, Problem> {
        report.check_against(verified)?;
        let mut transaction = subscription.begin().await?;
        let state = &mut transaction.state;
        let outcome = async {
            state.wake.fence(report.generation, &report.wake_id, self.app.store.now())?;
            let mut acks = Vec::new();
            for ack in report.acks.iter().flatten() {
                let name = stream_name(&ack.stream, &self.app.settings.root)?;
                // A link can go at any moment. Looking no further also keeps other streams' existence secret.
                if state.links.contains_key(&name) {
                    acks.extend(self.resolve(&name, &ack.offset).await?.map(|resolved| (name, resolved)));
                }
            }
            acks.into_iter().for_each(|(name, (stream, offset))| state.acknowledge(&name, stream, offset));
            let is_done = report.done == Some(true);
            if is_done {
                state.wake.finish();
            } else {
                state.wake.lease(state.wake.holder(), self.app.store.now(), subscription.origin.spec.lease_ttl_ms);
            }
            Ok(json!({ "ok": true, "next_wake": is_done && !state.pending.is_empty() }))
        };
        let outcome = outcome.await;
        transaction.commit().await?;
        outcome
    }

    /// Returns `None` if the stream that the offset belongs to has gone.
    async fn resolve(&self, name: &Name, offset: &str) -> Result<Option<(StreamId, Offset)>, Problem> {
        let refuse = |cause: Refusal| Problem::bad_request("INVALID_OFFSET", format!("in the ack for {name}, {cause}"));
        let start = match offset.parse().map_err(refuse)? {
            Start::Now => {
                return Err(refuse(Refusal::InvalidOffset("now could pass over what the worker has not seen")));
            }
            start => start,
        };
        let Some((config, view)) = stream_state(&self.app.store, name).await? else { return Ok(None) };
        match config.position(start, view) {
            Ok(position) => Ok(Some((config.original_id(), config.offset(position)))),
            Err(Refusal::OffsetOfEarlierStream | Refusal::OffsetLost { .. }) => Ok(None),
            Err(refusal) => Err(refuse(refusal)),
        }
    }

    pub(super) async fn release(
        &self,
        subscription: &Subscription,
        verified: &VerifiedToken,
        report: Report,
    ) -> Result<(), Problem> {
        report.check_against(verified)?;
        subscription
            .update(|state| {
                state.wake.fence(report.generation, &report.wake_id, self.app.store.now())?;
                state.wake.phase = Phase::Idle;
                Ok(())
            })
            .await
    }
}

impl Report {
    fn check_against(&self, VerifiedToken(wake): &VerifiedToken) -> Result<(), Problem> {
        if *wake == wake_label(self.generation, &self.wake_id) { Ok(()) } else { Err(fenced()) }
    }
}
