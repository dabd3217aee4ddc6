//! Requests to the bucket, with timeouts, retries and counts.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::error::BucketError;
use super::format::Folder;
use super::objects::{Failure, Objects, Put, Reply};
use super::settings::Settings;
use crate::store::usage::{BucketRequests, RequestKind};

/// An attempt may take this long, and a second more for each so many bytes.
const BASE_TIMEOUT: Duration = Duration::from_secs(5);
const BYTES_PER_SECOND: u64 = 256 << 10;
/// Requests share a link that may be slow, so each timeout doubles the next attempt's time, up to this many times over.
/// A large request is not given up before that.
const MAX_STRETCH: u32 = 32;
/// This is for all of a listing's pages. Each of them has a timeout of its own in `providers`.
const LIST_TIMEOUT: Duration = Duration::from_secs(3600);
/// Some stores delete objects one by one.
const KEYS_PER_DELETE: usize = 500;
const DELETE_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Stores throttle a request now and then, so only one that has failed this often is a sign of trouble.
const TOLERATED_FAILURES: u32 = 3;
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    /// After how long no further attempt is made. With `None`, attempts go on until one succeeds, and the log says so.
    patience: Option<Duration>,
}

struct Shared {
    objects: Arc<dyn Objects>,
    name: String,
    requests: BucketRequests,
    trouble: Mutex<Option<Trouble>>,
}

/// What is known while uploads fail.
struct Trouble {
    last_cause: BucketError,
    warned_at: Instant,
    /// Each request that is failing holds a clone of this.
    requests: Arc<()>,
}

impl Client {
    pub fn new(settings: &Settings, patience: Duration) -> Self {
        let (objects, name) = (settings.objects.clone(), settings.name.clone());
        let shared = Shared { objects, name, requests: BucketRequests::default(), trouble: Mutex::default() };
        Self { shared: Arc::new(shared), patience: Some(patience) }
    }

    pub fn with_patience(&self, patience: Option<Duration>) -> Self {
        Self { shared: self.shared.clone(), patience }
    }

    pub fn requests(&self) -> &BucketRequests {
        &self.shared.requests
    }

    /// Why uploads are failing, if they are.
    pub fn trouble(&self) -> Option<BucketError> {
        self.shared.trouble.lock().as_ref().map(|trouble| trouble.last_cause.clone())
    }

    /// `size` is about how much there is to fetch.
    pub async fn get(&self, key: &str, range: Option<Range<u64>>, size: u64) -> Result<Bytes, BucketError> {
        let range = &range;
        let attempt = |stretch| async move {
            match self.attempt(RequestKind::Get, stretch * time_for(size), |it| it.get(key, range.clone())).await {
                Err(Failure::NotFound) => Ok(None),
                got => got.map(Some),
            }
        };
        self.retry(("reading", key), attempt).await?.ok_or_else(|| BucketError::Missing(key.into()))
    }

    pub async fn put(&self, key: &str, parts: Vec<Bytes>) -> Result<(), BucketError> {
        self.retry(("writing", key), |stretch| self.attempt_put(key, &parts, Put::Always, stretch)).await
    }

    /// Creates an object unless it exists, and returns whether it now has these contents. An earlier attempt may have
    /// succeeded without saying so, and only the contents can tell that from somebody else's write.
    pub async fn create(&self, key: &str, parts: Vec<Bytes>) -> Result<bool, BucketError> {
        let parts = &parts;
        let attempt = |stretch| async move {
            match self.attempt_put(key, parts, Put::IfAbsent, stretch).await {
                Err(Failure::Exists) => {
                    match self
                        .attempt(RequestKind::Get, stretch * time_for(total_bytes(parts)), |it| it.get(key, None))
                        .await
                    {
                        Err(Failure::NotFound) => Err(Failure::Other("it has met another write of the object".into())),
                        found => Ok(found? == parts.concat()),
                    }
                }
                put => put.map(|()| true),
            }
        };
        self.retry(("writing", key), attempt).await
    }

    /// Whether the bucket refuses to create an object that exists. The contents must be the same, in case it does not.
    pub async fn honours_conditions(&self, key: &str, contents: Bytes) -> Result<bool, BucketError> {
        let parts = &[contents];
        let attempt = |stretch| async move {
            match self.attempt_put(key, parts, Put::IfAbsent, stretch).await {
                Err(Failure::Exists) => Ok(true),
                put => put.map(|()| false),
            }
        };
        self.retry(("a conditional write of", key), attempt).await
    }

    /// The size of each of the server's objects in a folder, by its number.
    pub async fn list(&self, folder: Folder) -> Result<BTreeMap<u64, u64>, BucketError> {
        let attempt = |_| self.attempt(RequestKind::List, LIST_TIMEOUT, |it| it.list(folder.name()));
        let listed = self.retry(("listing", folder.name()), attempt).await?;
        Ok(listed.into_iter().filter_map(|(key, size)| Some((folder.number_of(&key)?, size))).collect())
    }

    pub async fn delete(&self, keys: &[String]) -> Result<(), BucketError> {
        for keys in keys.chunks(KEYS_PER_DELETE) {
            let attempt = |_| self.attempt(RequestKind::Delete, DELETE_TIMEOUT, |it| it.delete(keys.into()));
            self.retry(("deleting", &keys[0]), attempt).await?;
        }
        Ok(())
    }

    async fn attempt_put(&self, key: &str, parts: &[Bytes], mode: Put, stretch: u32) -> Result<(), Failure> {
        self.attempt(RequestKind::Put, stretch * time_for(total_bytes(parts)), |it| it.put(key, parts.into(), mode))
            .await
    }

    async fn attempt<T>(
        &self,
        kind: RequestKind,
        limit: Duration,
        request: impl FnOnce(&dyn Objects) -> Reply<T>,
    ) -> Result<T, Failure> {
        self.shared.requests.by_kind[kind as usize].inc();
        let reply = timeout(limit, request(&*self.shared.objects)).await;
        reply.unwrap_or(Err(Failure::TimedOut(limit)))
    }

    /// `attempt` is told how many times its usual time it may take.
    async fn retry<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        (verb, key): (&str, &str),
        attempt: impl Fn(u32) -> F,
    ) -> Result<T, BucketError> {
        let (started, mut pause, mut failures) = (Instant::now(), FIRST_PAUSE, 0);
        let (mut failing, mut stretch) = (None, 1);
        loop {
            let mut may_be_too_short = false;
            let (cause, may_pass) = match attempt(stretch).await {
                Ok(answer) => {
                    drop(failing);
                    self.note_success();
                    return Ok(answer);
                }
                Err(Failure::NotFound) => ("the bucket does not exist".into(), false),
                Err(Failure::Exists) => ("it has met another write".into(), true),
                Err(Failure::Refused(cause)) => (cause, false),
                Err(Failure::TimedOut(limit)) => {
                    may_be_too_short = limit > 2 * BASE_TIMEOUT * stretch && stretch < MAX_STRETCH;
                    stretch = MAX_STRETCH.min(2 * stretch);
                    (format!("there was no answer within {} s", limit.as_secs()), true)
                }
                Err(Failure::Other(cause)) => (cause, true),
            };
            self.shared.requests.failures.inc();
            failures += 1;
            let error = BucketError::Unavailable { action: format!("{verb} the bucket's {key}"), cause };
            match self.patience {
                Some(patience) if !may_pass || (started.elapsed() >= patience && !may_be_too_short) => {
                    return Err(error);
                }
                None if !may_pass || failures >= TOLERATED_FAILURES || started.elapsed() >= BASE_TIMEOUT => {
                    failing.replace(self.note_trouble(error));
                }
                _ => {}
            }
            // The jitter keeps the requests that were throttled together from coming back together.
            sleep(pause.mul_f32(0.5 + fastrand::f32() / 2.0)).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    fn note_trouble(&self, cause: BucketError) -> Arc<()> {
        let trouble = &mut *self.shared.trouble.lock();
        let warned_at = trouble.as_ref().map(|it| it.warned_at).filter(|at| at.elapsed() < WARNING_INTERVAL);
        if warned_at.is_none() {
            tracing::warn!("the copy to {} has stopped, and is being tried again: {cause}", self.shared.name);
        }
        let requests = trouble.take().map(|trouble| trouble.requests).unwrap_or_default();
        let warned_at = warned_at.unwrap_or_else(Instant::now);
        trouble.insert(Trouble { last_cause: cause, warned_at, requests }).requests.clone()
    }

    fn note_success(&self) {
        if self.shared.trouble.lock().take_if(|trouble| Arc::strong_count(&trouble.requests) == 1).is_some() {
            tracing::info!("{} answers again", self.shared.name);
        }
    }
}

fn total_bytes(parts: &[Bytes]) -> u64 {
    parts.iter().map(|part| part.len() as u64).sum()
}

fn time_for(bytes: u64) -> Duration {
    BASE_TIMEOUT + Duration::from_secs(bytes / BYTES_PER_SECOND)
}
