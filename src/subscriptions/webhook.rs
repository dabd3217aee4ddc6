//! Calling a webhook.

use std::pin::pin;
use std::time::Duration;

use axum::http::{HeaderName, HeaderValue, Method, header};
use reqwest::{Request, Url};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::state::{Phase, Snapshot, Wake};
use super::subscription::Subscription;
use super::{Service, workers};
use crate::http::{Problem, headers};
use crate::outbound::{self, Reach, random_id};
use crate::protocol::Timestamp;

const SIGNATURE: HeaderName = HeaderName::from_static("webhook-signature");
const MAX_ANSWER_BYTES: usize = 64 << 10;

enum Answer {
    Done,
    /// The worker will call back.
    Accepted,
    Failed(String),
    /// The lease ran out first.
    Overdue,
}

impl Service {
    /// Checked when the subscription is made, and again for each call, since the flag may have gone.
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
        let _place = self.deliveries.acquire().await;
        let (wake, snapshot) = subscription.update(|state| Ok((state.wake.clone(), state.snapshot()))).await?;
        let Phase::Waking { failures, .. } = wake.phase else { return Ok(()) };
        let answer = self.await_answer(subscription, &wake, self.post(subscription, url, &wake, &snapshot)).await?;

        let (now, next_id) = (self.app.store.now(), random_id()?);
        subscription
            .update(|state| {
                let is_current = state.wake.is(wake.generation, &wake.id);
                let is_unheard_of = is_current && state.wake.phase == wake.phase;
                match answer {
                    Answer::Done if is_current => {
                        snapshot.acknowledge_all(state);
                        state.wake.phase = Phase::Idle;
                    }
                    Answer::Accepted if is_unheard_of => {
                        state.wake.lease(None, now, subscription.origin.spec.lease_ttl_ms)
                    }
                    Answer::Failed(cause) if is_unheard_of => {
                        tracing::warn!("the webhook of {:?} failed: {cause}", subscription.id);
                        state.wake.back_off(failures, now, fastrand::f64());
                    }
                    // The handler may still be at work, so the next call gets a generation that fences it.
                    Answer::Overdue if is_unheard_of => {
                        tracing::warn!("the webhook of {:?} did not answer within its lease", subscription.id);
                        state.wake.issue(next_id, now);
                        state.wake.back_off(failures, now, fastrand::f64());
                    }
                    _ => {}
                }
                Ok(())
            })
            .await
    }

    /// Waits for as long as the wake's lease lasts, which callbacks can extend or end.
    async fn await_answer(
        &self,
        subscription: &Subscription,
        wake: &Wake,
        call: impl Future<Output = Answer>,
    ) -> Result<Answer, Problem> {
        let mut call = pin!(call);
        let mut expires_at = Timestamp(self.app.store.now().0 + subscription.origin.spec.lease_ttl_ms);
        loop {
            let left = Duration::from_millis(self.app.store.now().millis_until(expires_at));
            tokio::select! {
                answer = &mut call => return Ok(answer),
                _ = timeout(left, subscription.was_used.notified()) => {}
            }
            let current = subscription.update(|state| Ok(state.wake.clone())).await?;
            if let Phase::Leased { expires_at: extended, .. } = current.phase {
                expires_at = extended;
            }
            if !current.is(wake.generation, &wake.id) {
                // A handler that has called back is about to answer, and should not be cut off.
                return Ok(timeout(Duration::from_secs(1), call).await.unwrap_or(Answer::Overdue));
            }
            if expires_at <= self.app.store.now() {
                return Ok(Answer::Overdue);
            }
        }
    }

    async fn post(&self, subscription: &Subscription, url: &str, wake: &Wake, snapshot: &Snapshot) -> Answer {
        let call = async {
            let ((url, reach), id) = (self.webhook_target(url)?, &subscription.id);
            let keys = self.keyring.keys().await.map_err(|error| error.to_string())?;
            let base = self.app.settings.front.public_url.as_ref().unwrap_or(&subscription.origin.base_url);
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
            let mut request = Request::new(Method::POST, url);
            request.headers_mut().extend([
                (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
                (SIGNATURE, headers::value(signature)),
            ]);
            *request.body_mut() = Some(body.into());

            let mut response = self.outbound.send(request, reach).await.map_err(|failure| failure.to_string())?;
            if !response.status().is_success() {
                return Err(format!("it answered {}", response.status()));
            }
            let (answer, _) = outbound::read_at_most(&mut response, MAX_ANSWER_BYTES).await?;
            let answer = answer.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&answer);
            let is_done = serde_json::from_slice(answer).is_ok_and(|answer: Value| answer["done"] == true);
            Ok(if is_done { Answer::Done } else { Answer::Accepted })
        };
        call.await.unwrap_or_else(Answer::Failed)
    }
}
