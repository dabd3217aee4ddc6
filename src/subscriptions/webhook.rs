//! Calling a webhook.

use std::pin::pin;
use std::time::{Duration, SystemTime};

use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use reqwest::Url;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::state::{Phase, Snapshot, State, Wake};
use super::subscription::Subscription;
use super::{Service, workers};
use crate::http::{Problem, headers};
use crate::outbound::{self, Reach, Request, random_id};
use crate::protocol::Timestamp;
use crate::{bom, traces};

const SIGNATURE: HeaderName = HeaderName::from_static("webhook-signature");
const MAX_ANSWER_BYTES: usize = 64 << 10;
/// A handler that has ended its wake by a callback is about to answer, and should not be cut off.
const FINAL_ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// A mistaken `Retry-After` must not silence a subscription for days.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

enum Answer {
    Done,
    /// The worker will call back.
    Accepted,
    Failed {
        cause: String,
        /// How long the receiver has asked to be left alone.
        retry_after: Duration,
    },
}

impl Answer {
    fn failed(cause: String) -> Self {
        Self::Failed { cause, retry_after: Duration::ZERO }
    }
}

impl Service {
    /// The URL is checked when the subscription is created. It is checked again for each call, because the server may
    /// have been restarted without `--webhook-allow-localhost`.
    pub(super) fn webhook_target(&self, text: &str) -> Result<(Url, Reach), String> {
        let url = Url::parse(text)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or("it is not an https URL")?;
        let host = url.host_str().unwrap_or_default().trim_end_matches('.');
        let is_local = match url.domain() {
            Some(_) => host == "localhost" || host.ends_with(".localhost"),
            None => Reach::Loopback.check_url(&url).is_ok(),
        };
        match is_local {
            _ if url.authority().contains('@') => {
                Err("it has a user or password; verify the Webhook-Signature instead".into())
            }
            true if self.settings.allows_localhost => Ok((url, Reach::Loopback)),
            true => Err("it is on this machine, which needs --webhook-allow-localhost".into()),
            false => {
                Reach::Public.check_url(&url).map_err(|forbidden| forbidden.to_string())?;
                if url.scheme() == "https" { Ok((url, Reach::Public)) } else { Err("it must use https".into()) }
            }
        }
    }

    pub(super) async fn call_webhook(&self, subscription: &Subscription, url: &str) -> Result<(), Problem> {
        let receiver = Url::parse(url).map(|url| url.origin().ascii_serialization()).unwrap_or_default();
        let _permit = self.calls.acquire(receiver).await;
        let begun =
            subscription.update(|state| begin_call(state, self.app.store.now(), subscription.origin.spec.lease_ttl_ms));
        let Some((wake, snapshot)) = begun.await? else { return Ok(()) };
        let answer = self.await_answer(subscription, &wake, self.post(subscription, url, &wake, &snapshot)).await?;
        self.app.metrics.wake_failures.inc_by(matches!(answer, Answer::Failed { .. }).into());
        let conclude = |state: &mut State| {
            if matches!(answer, Answer::Done) {
                snapshot.acknowledge_all(state);
            }
            match (&answer, &state.wake.phase) {
                // Another node has begun the next wake.
                _ if state.wake.generation != wake.generation => {}
                (Answer::Done, _) => state.wake.finish(),
                (Answer::Accepted, &Phase::Calling { lease_ends, .. }) => {
                    (state.wake.phase, state.wake.last_error) =
                        (Phase::Leased { holder: None, expires_at: lease_ends }, None);
                }
                (Answer::Failed { cause, retry_after }, Phase::Calling { .. }) => {
                    tracing::warn!("the webhook of {:?} failed: {cause}", subscription.id);
                    state.wake.fail(format!("the webhook failed: {cause}"), self.app.store.now(), *retry_after);
                }
                // The handler has called back, which counts for more.
                _ => {}
            }
            Ok(())
        };
        subscription.update(conclude).await
    }

    /// Waits for as long as the wake's lease lasts, which callbacks can extend or end.
    async fn await_answer(
        &self,
        subscription: &Subscription,
        wake: &Wake,
        call: impl Future<Output = Answer>,
    ) -> Result<Answer, Problem> {
        let (mut call, mut lease_ends) = (pin!(call), wake.lease_ends());
        let overdue = || Answer::failed("it did not answer within its lease".into());
        while let Some(end) = lease_ends {
            let left = Duration::from_millis(self.app.store.now().millis_until(end));
            if left.is_zero() {
                return Ok(overdue());
            }
            tokio::select! {
                answer = &mut call => return Ok(answer),
                _ = timeout(left, subscription.state_changed.notified()) => {}
            }
            lease_ends = subscription.inspect(|state| state.wake.lease_ends()).await?;
        }
        Ok(timeout(FINAL_ANSWER_TIMEOUT, call).await.unwrap_or_else(|_| overdue()))
    }

    async fn post(&self, subscription: &Subscription, url: &str, wake: &Wake, snapshot: &Snapshot) -> Answer {
        let call = async {
            let ((url, reach), id) = (self.webhook_target(url)?, &subscription.id);
            let keys = self.keyring.keys().await.map_err(|error| error.to_string())?;
            let base = self.app.settings.forwarding.public_url.as_ref().unwrap_or(&subscription.origin.base_url);
            let body = json!({
                "subscription_id": id,
                "wake_id": wake.id,
                "generation": wake.generation,
                "streams": snapshot.to_json(),
                "callback_url": format!("{base}{}/callback", self.path_of(id)),
                "callback_token": workers::token(keys, id, wake),
            })
            .to_string();
            let time = self.app.store.now().0 / 1000;
            let signature =
                format!("t={time},kid={},ed25519={}", keys.key_id(), keys.sign(format!("{time}.{body}").as_bytes()));
            let headers = HeaderMap::from_iter([
                (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
                (SIGNATURE, headers::value(signature)),
            ]);
            let request = Request { method: Method::POST, url, headers, body: body.into(), stripped: Vec::new() };

            let response = self
                .outbound
                .send(request, reach, traces::last_write_among(snapshot.pending()))
                .await
                .map_err(|failure| failure.to_string())?;
            if !response.status.is_success() {
                let retry_after = retry_after(&response.headers).unwrap_or_default();
                return Ok(Answer::Failed { cause: format!("it answered {}", response.status), retry_after });
            }
            let mut answer = Vec::new();
            let read = outbound::read_at_most(response.body, MAX_ANSWER_BYTES, &mut answer).await;
            read.map_err(|error| error.to_string())?;
            let is_done = serde_json::from_slice(bom::strip(&answer)).is_ok_and(|answer: Value| answer["done"] == true);
            Ok(if is_done { Answer::Done } else { Answer::Accepted })
        };
        call.await.unwrap_or_else(Answer::failed)
    }
}

/// The pause that a response asks for, in seconds or as a date. A date counts from the receiver's own, if it gives that,
/// so that the two clocks need not agree.
fn retry_after(received: &HeaderMap) -> Option<Duration> {
    let text = |name| received.get(name)?.to_str().ok();
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    match text(header::RETRY_AFTER)?.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds.clamp(0.0, MAX_RETRY_AFTER.as_secs_f64())).ok(),
        Err(_) => {
            let now = date(header::DATE).unwrap_or_else(SystemTime::now);
            Some(date(header::RETRY_AFTER)?.duration_since(now).ok()?.min(MAX_RETRY_AFTER))
        }
    }
}

/// Starts the lease. A retry is the same wake only while the lease of the call before it lasts.
fn begin_call(state: &mut State, now: Timestamp, lease_millis: u64) -> Result<Option<(Wake, Snapshot)>, Problem> {
    let Phase::Waking { failures, lease_ends, .. } = state.wake.phase else { return Ok(None) };
    if lease_ends.is_some_and(|end| end <= now) {
        state.wake.issue(random_id()?, failures, now);
    }
    state.wake.phase = Phase::Calling { failures, lease_ends: Timestamp(now.0 + lease_millis) };
    Ok(Some((state.wake.clone(), state.snapshot())))
}
