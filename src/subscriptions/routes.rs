//! The routes under `__ds/`, and who may use them.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::Response;
use axum::routing::any;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Service;
use super::failure::{Attempts, invalid};
use super::log::Origin;
use super::rights::{may, may_cover};
use super::spec::{self, Delivery, MAX_EXPLICIT_STREAMS, SpecRequest};
use super::subscription::Subscription;
use crate::access::Permission;
use crate::http::response::{no_content, respond, respond_without_body};
use crate::http::{Caller, Problem, RequestBody, target};
use crate::protocol::{ContentType, Name, json};

const MAX_BODY_BYTES: usize = 4 << 20;
const MAX_ID_BYTES: usize = 256;
const ESCAPED_IN_IDS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub fn router(service: Arc<Service>) -> Router {
    let root = &service.app.settings.root;
    let router = Router::new().route(&format!("{root}/__ds/jwks.json"), any(route));
    let router = router.route(&format!("{root}/__ds/subscriptions"), any(route));
    router.route(&format!("{root}/__ds/subscriptions/{{*rest}}"), any(route)).with_state(service)
}

/// This runs in a task of its own, so that a client that leaves cannot stop a change halfway.
async fn route(State(service): State<Arc<Service>>, request: Request) -> Response {
    let (head, mut upload) = RequestBody::of(request);
    let work = tokio::spawn(async move {
        let mut attempts = Attempts::default();
        let answer = loop {
            if let Some(answer) = attempts.conclude(service.dispatch(&head, &mut upload).await).await {
                break answer;
            }
        };
        service.app.for_credentials_only(&head.method, upload.conclude(answer.map_err(Problem::nested)))
    });
    work.await.unwrap_or_else(|_| respond_without_body(StatusCode::INTERNAL_SERVER_ERROR, HeaderMap::new()))
}

#[derive(Deserialize)]
struct Links {
    streams: Vec<String>,
}

impl Service {
    pub(super) fn path_of(&self, id: &str) -> String {
        format!("{}/__ds/subscriptions/{}", self.app.settings.root, utf8_percent_encode(id, ESCAPED_IN_IDS))
    }

    async fn dispatch(self: &Arc<Self>, request: &Parts, upload: &mut RequestBody) -> Result<Response, Problem> {
        let caller = Caller::admit(&self.app, request).await?;
        let path = target::below(&self.app.settings.root, request.uri.path()).unwrap_or_default();
        let Some(rest) = path.strip_prefix("__ds/subscriptions/") else {
            return match request.method {
                Method::GET | Method::HEAD if path == "__ds/subscriptions" => {
                    Ok(in_json(StatusCode::OK, &self.list(&caller, request).await?))
                }
                Method::GET | Method::HEAD => self.public_keys().await,
                _ => Err(Problem::wrong_method(HeaderValue::from_static("GET, HEAD"))),
            };
        };
        let (id, action) = rest.split_once('/').unwrap_or((rest, ""));
        let id = target::decode(id).ok().filter(|id| !id.as_str().contains('/') && id.as_str().len() <= MAX_ID_BYTES);
        let id = id.ok_or_else(|| invalid(format!("an id is one segment of at most {MAX_ID_BYTES} bytes")))?;
        let (id, unlinked) = (id.as_str(), action.strip_prefix("streams/"));

        let methods = match action {
            "" => "GET, HEAD, PUT, DELETE",
            "streams" | "claim" | "callback" | "ack" | "release" => "POST",
            _ if unlinked.is_some() => "DELETE",
            _ => return Err(Problem::new(StatusCode::NOT_FOUND, "UNKNOWN_PATH", "a subscription has no such route")),
        };
        if !methods.split(", ").any(|method| method == request.method) {
            return Err(Problem::wrong_method(HeaderValue::from_static(methods)));
        }
        if matches!(action, "callback" | "ack" | "release") {
            let verified = self.check_wake_token(id, request).await?;
            let (report, subscription) = (self.body(request, upload).await?, self.find(id).await?);
            let answer = match action {
                "release" => self.release(&subscription, &verified, report).await.map(|()| no_content()),
                _ => self
                    .acknowledge(&subscription, &verified, report)
                    .await
                    .map(|answer| in_json(StatusCode::OK, &answer)),
            };
            subscription.state_changed.notify_one();
            return answer;
        }
        caller.authenticate()?;
        match (&request.method, action) {
            (&Method::PUT, _) => self.put(&caller, id, request, self.body(request, upload).await?).await,
            (&Method::DELETE, "") => self.remove(&caller, id).await,
            _ => {
                let subscription = self.find(id).await?;
                let answer = self.use_existing(&caller, &subscription, action, request, upload).await;
                subscription.state_changed.notify_one();
                answer
            }
        }
    }

    async fn use_existing(
        &self,
        caller: &Caller<'_>,
        subscription: &Subscription,
        action: &str,
        request: &Parts,
        upload: &mut RequestBody,
    ) -> Result<Response, Problem> {
        if action == "claim" {
            // Whoever may read the streams can work on them.
            match may(caller, Permission::Read, subscription).await {
                Err(problem) if problem.status().is_client_error() => {
                    may(caller, Permission::Admin, subscription).await?
                }
                outcome => outcome?,
            }
            return Ok(in_json(StatusCode::OK, &self.claim(subscription, self.body(request, upload).await?).await?));
        }
        may(caller, Permission::Admin, subscription).await?;
        match action.strip_prefix("streams") {
            None => return Ok(in_json(StatusCode::OK, &self.describe(subscription, request).await?)),
            Some("") => {
                let Links { streams } = self.body(request, upload).await?;
                self.link(caller, subscription, spec::stream_names(&streams, &self.app.settings.root)?).await?;
            }
            Some(path) => {
                let name = target::decode(path.trim_start_matches('/'))?;
                let mut transaction = subscription.begin().await?;
                transaction.unlink(&name);
                transaction.commit().await?;
            }
        }
        Ok(no_content())
    }

    async fn put(
        self: &Arc<Self>,
        caller: &Caller<'_>,
        id: &str,
        request: &Parts,
        asked: SpecRequest,
    ) -> Result<Response, Problem> {
        let mut spec = asked.normalise(&self.app.settings.root)?;
        let is_strictly_below = may_cover(caller, Permission::Admin, &spec)?;
        match &mut spec.delivery {
            Delivery::PullWake(name) => {
                caller.may(Permission::Admin, name).or_else(|_| caller.may(Permission::Write, name))?
            }
            Delivery::Webhook(url) => {
                let reject =
                    |cause| Problem::bad_request("WEBHOOK_URL_REJECTED", format!("webhook.url is refused: {cause}"));
                *url = self.webhook_target(url).map_err(reject)?.0.into();
            }
        }
        let origin = Origin {
            spec,
            created_at: self.app.store.now(),
            base_url: self.app.settings.forwarding.url(request, ""),
            is_strictly_below,
        };
        let (subscription, is_new) = self.create(id, origin).await?;
        may(caller, Permission::Admin, &subscription).await?;
        Ok(in_json(
            if is_new { StatusCode::CREATED } else { StatusCode::OK },
            &self.describe(&subscription, request).await?,
        ))
    }

    async fn remove(self: &Arc<Self>, caller: &Caller<'_>, id: &str) -> Result<Response, Problem> {
        // Full access needs no check against the stored state, so it can delete even a damaged subscription.
        if caller.may_administer_the_server().is_ok() {
            self.delete(id, None).await?;
        } else if let Some(subscription) = self.running_or_stored(id).await? {
            may(caller, Permission::Admin, &subscription).await?;
            self.delete(id, Some(&subscription)).await?;
        }
        Ok(no_content())
    }

    async fn link(
        &self,
        caller: &Caller<'_>,
        subscription: &Subscription,
        names: BTreeSet<Name>,
    ) -> Result<(), Problem> {
        if names.is_empty() {
            return Err(invalid("streams must name at least one stream"));
        }
        names.iter().try_for_each(|name| caller.may(Permission::Admin, name))?;
        subscription.origin.spec.check_linkable(&names)?;
        let mut transaction = subscription.begin().await?;
        let fits = transaction.state.explicit().filter(|name| !names.contains(name)).count() + names.len()
            <= MAX_EXPLICIT_STREAMS;
        for name in names.iter().filter(|_| fits) {
            transaction.link(name).await?;
        }
        transaction.commit().await?;
        fits.then_some(()).ok_or_else(spec::too_many_streams)
    }

    async fn public_keys(&self) -> Result<Response, Problem> {
        let keys = self.keyring.keys().await?;
        let key = json!({
            "kty": "OKP",
            "crv": "Ed25519",
            "kid": keys.key_id(),
            "use": "sig",
            "alg": "EdDSA",
            "x": keys.public_key(),
        });
        Ok(with_json(StatusCode::OK, &json!({ "keys": [key] }), "application/jwk-set+json", "public, max-age=300"))
    }

    async fn body<T: DeserializeOwned>(&self, request: &Parts, upload: &mut RequestBody) -> Result<T, Problem> {
        let body = upload.read(&self.app, &request.headers).await?;
        if body.len() > MAX_BODY_BYTES {
            return Err(Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "BODY_TOO_LARGE",
                "a subscription's requests may have 4 MiB",
            ));
        }
        let text = json::decode(&body, &ContentType::json()).map_err(invalid)?;
        serde_json::from_str(&text).map_err(|error| invalid(format!("the body is not what this route takes: {error}")))
    }
}

fn in_json(status: StatusCode, body: &Value) -> Response {
    with_json(status, body, "application/json", "no-store")
}

fn with_json(status: StatusCode, body: &Value, content_type: &'static str, caching: &'static str) -> Response {
    let sent = [(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, caching)];
    respond(
        status,
        sent.into_iter().map(|(name, text)| (name, HeaderValue::from_static(text))).collect(),
        format!("{body}\n").into(),
    )
}
