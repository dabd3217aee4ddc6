//! The public keys that an identity provider publishes, kept up to date.

use std::io;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use jsonwebtoken::{DecodingKey, Header};
use parking_lot::RwLock;
use reqwest::redirect::Policy;
use reqwest::{Client, Url};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::Denial;
use super::jwk::PublicKey;
use crate::bom;
use crate::outbound::{USER_AGENT, describe, read_at_most};

const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_BYTES: usize = 1 << 20;
/// Anybody can send a token with an unknown key, and that must not flood the provider.
const FETCH_PAUSE: Duration = Duration::from_secs(10);

/// Whoever can change the keys on their way can mint tokens, so plain HTTP is for this machine only.
#[derive(Clone)]
pub struct KeysUrl(Url);

impl FromStr for KeysUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_local = |host: &str| {
            host == "localhost" || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        };
        let is_safe =
            |url: &Url| url.scheme() == "https" || (url.scheme() == "http" && url.host_str().is_some_and(is_local));
        Url::parse(text).ok().filter(is_safe).map(Self).ok_or("write an https URL, or an http one on localhost")
    }
}

pub struct KeySource {
    url: Url,
    client: Client,
    refresh_interval: Duration,
    keys: RwLock<Vec<PublicKey>>,
    /// How often the keys have changed. It is zero until there are some.
    generation: AtomicU64,
    /// When a token last caused a fetch. Every fetch holds this lock, so that an old answer cannot replace a newer one.
    last_demand: Arc<Mutex<Option<Instant>>>,
}

impl KeySource {
    pub fn new(KeysUrl(url): KeysUrl, refresh_interval: Duration) -> Result<Self, String> {
        let client = Client::builder().timeout(FETCH_TIMEOUT).user_agent(USER_AGENT);
        let client = if url.scheme() == "https" {
            client.https_only(true)
        } else {
            client.no_proxy().redirect(Policy::none()).tls_certs_only([])
        };
        let client = client.build().map_err(describe)?;
        Ok(Self {
            url,
            client,
            refresh_interval,
            keys: RwLock::default(),
            generation: AtomicU64::new(0),
            last_demand: Arc::default(),
        })
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(Ordering::SeqCst)
    }

    pub fn has_keys(&self) -> bool {
        self.generation() > 0
    }

    pub async fn refresh_forever(self: Arc<Self>) {
        loop {
            let guard = self.last_demand.lock().await;
            let has_worked = self.refresh().await;
            drop(guard);
            sleep(if has_worked { self.refresh_interval } else { self.refresh_interval.min(FETCH_PAUSE) }).await;
        }
    }

    /// The keys that may have signed a token. If there are none, the provider may have a new one.
    pub(super) async fn keys_for(self: &Arc<Self>, header: &Header) -> Result<Vec<DecodingKey>, Denial> {
        let mut keys = self.matching(header);
        if keys.is_empty() {
            let mut last_demand = self.last_demand.clone().lock_owned().await;
            if self.matching(header).is_empty() && last_demand.is_none_or(|at| at.elapsed() >= FETCH_PAUSE) {
                *last_demand = Some(Instant::now());
                // The fetch runs in a task of its own, so that a client that leaves does not waste the one fetch.
                let source = self.clone();
                let fetch = tokio::spawn(async move {
                    source.refresh().await;
                    drop(last_demand);
                });
                fetch.await.map_err(|_| Denial::KeysUnavailable)?;
            }
            keys = self.matching(header);
        }
        if self.has_keys() { Ok(keys) } else { Err(Denial::KeysUnavailable) }
    }

    fn matching(&self, header: &Header) -> Vec<DecodingKey> {
        self.keys.read().iter().filter_map(|key| key.for_token(header)).collect()
    }

    /// A failure keeps the old keys, so that the provider's outage is not this server's.
    async fn refresh(&self) -> bool {
        match self.fetch().await {
            Ok(fetched) => {
                let (count, usable) = (fetched.len(), fetched.iter().filter_map(PublicKey::read).collect::<Vec<_>>());
                let mut keys = self.keys.write();
                if usable.is_empty() {
                    tracing::error!("none of the {count} keys at --jwks-url is a public key for signatures");
                } else if *keys != usable {
                    tracing::info!("{} of the {count} keys at --jwks-url are public keys for signatures", usable.len());
                }
                if *keys != usable {
                    *keys = usable;
                    self.generation.fetch_add(1, Ordering::SeqCst);
                }
                !keys.is_empty()
            }
            Err(cause) => {
                tracing::error!("the keys at --jwks-url could not be fetched: {cause}");
                false
            }
        }
    }

    async fn fetch(&self) -> Result<Vec<Value>, String> {
        #[derive(Deserialize)]
        struct Set {
            keys: Vec<Value>,
        }
        let response = self.client.get(self.url.clone()).send().await.and_then(reqwest::Response::error_for_status);
        let answer = response.map_err(describe)?.bytes_stream().map_err(|error| io::Error::other(describe(error)));
        let mut body = Vec::new();
        read_at_most(answer.boxed(), MAX_BYTES + 1, &mut body).await.map_err(|error| error.to_string())?;
        if body.len() > MAX_BYTES {
            return Err("the answer is larger than 1 MiB".into());
        }
        let set: Set = serde_json::from_slice(bom::strip(&body))
            .map_err(|_| "the answer is not a JSON object with a list of keys")?;
        Ok(set.keys)
    }
}
