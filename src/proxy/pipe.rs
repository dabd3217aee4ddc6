//! Moving an upstream's body into its stream, and seeing to it that every stream is closed in the end.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::masking::Mask;
use super::outcome::{OUTCOME, Outcome};
use super::state::Settings;
use crate::http::DrainGuard;
use crate::outbound::Chunks;
use crate::protocol::{AppendRequest, Attributes, ContentType, Life, Name, Refusal};
use crate::store::{Error, Reader, Store};

/// The attribute that tells the process which fills a stream to stop.
const ABORT: &str = "abort";

/// With this much waiting behind a commit, the upstream is made to wait too.
const MAX_QUEUED_BYTES: usize = 256 << 10;
/// How long an abort leaves the pipe to save what it has, before it closes the stream itself.
const ABORT_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub struct Pipe {
    body: Chunks,
    mask: Mask,
    stream: Reader,
    idle_timeout: Duration,
    last_heard: Instant,
    bytes_left: u64,
    _permit: OwnedSemaphorePermit,
}

impl Pipe {
    pub fn new(body: Chunks, mask: Mask, stream: Reader, settings: &Settings, permit: OwnedSemaphorePermit) -> Self {
        Self {
            body,
            mask,
            stream,
            idle_timeout: settings.idle_timeout,
            last_heard: Instant::now(),
            bytes_left: settings.max_response,
            _permit: permit,
        }
    }

    /// Holds up a drain until the stream is closed.
    pub async fn run(mut self, store: Arc<Store>, name: Name, _drain_guard: DrainGuard) {
        let mut queued = Vec::new();
        let filled = self.fill(&store, &name, &mut queued).await;
        self.mask.release(&mut queued);
        drop(self);
        let closed = match filled {
            Ok(outcome) => store.append(&name, append_request(queued, Some(outcome))).await.map(drop),
            Err(error) => Err(error),
        };
        match closed {
            // Somebody else has closed or deleted the stream, or the next start will.
            Ok(()) | Err(Error::Refused(_) | Error::Stopping) => {}
            Err(error) => {
                tracing::error!("a proxied response could not be stored: {error}");
                close_with_retries(&store, &name, Outcome::Failed).await;
            }
        }
    }

    /// Commits what has come, and meanwhile queues what comes next. Leaves the last of it in `queued`.
    async fn fill(&mut self, store: &Arc<Store>, name: &Name, queued: &mut Vec<u8>) -> Result<Outcome, Error> {
        let mut outcome = None;
        loop {
            while queued.is_empty() && outcome.is_none() {
                outcome = self.pull(queued).await;
            }
            if let Some(outcome) = outcome {
                return Ok(outcome);
            }
            let mut commit = pin!(store.append(name, append_request(std::mem::take(queued), None)));
            loop {
                tokio::select! {
                    biased;
                    committed = &mut commit => break committed.map(drop)?,
                    ended = self.pull(queued), if outcome.is_none() && queued.len() < MAX_QUEUED_BYTES => outcome = ended,
                }
            }
        }
    }

    /// Queues one piece of the body, or says why there will be no more.
    async fn pull(&mut self, queued: &mut Vec<u8>) -> Option<Outcome> {
        let piece = tokio::select! {
            biased;
            outcome = stop_signal(&mut self.stream) => return Some(outcome),
            piece = self.body.try_next() => piece,
            () = sleep_until(self.last_heard + self.idle_timeout) => return Some(Outcome::Timeout),
        };
        let cause = match piece {
            Ok(None) => return Some(Outcome::Complete),
            Ok(Some(piece)) => {
                let fits = piece.len().min(self.bytes_left.try_into().unwrap_or(usize::MAX));
                self.mask.pass(&piece[..fits], queued);
                (self.bytes_left, self.last_heard) = (self.bytes_left - fits as u64, Instant::now());
                if fits == piece.len() {
                    return None;
                }
                "it is larger than --proxy-max-response".into()
            }
            Err(error) => error.to_string(),
        };
        tracing::warn!("a proxied response is incomplete: {cause}");
        Some(Outcome::Failed)
    }
}

async fn stop_signal(stream: &mut Reader) -> Outcome {
    let mut view = stream.view();
    while view.life == Life::Live && !view.closed && stream.attribute(ABORT).is_none() {
        let Some(changed) = stream.changed(view).await else { return Outcome::Interrupted };
        view = changed;
    }
    Outcome::Aborted
}

fn append_request(data: Vec<u8>, outcome: Option<Outcome>) -> AppendRequest {
    AppendRequest {
        content_type: Some(ContentType::octet_stream()),
        body: data.into(),
        close: outcome.is_some(),
        attributes: outcome.map(|outcome| (OUTCOME.as_str().into(), outcome.as_str().into())).into_iter().collect(),
        ..AppendRequest::default()
    }
}

/// Returns once the stream is closed. One that is closed already keeps its outcome.
pub async fn abort(store: &Arc<Store>, name: &Name) -> Result<(), Error> {
    let mut stream = store.open(name).await?;
    let request =
        AppendRequest { attributes: Attributes::from([(ABORT.into(), "".into())]), ..AppendRequest::default() };
    match store.append(name, request).await {
        Err(Error::Refused(Refusal::Closed { .. })) => return Ok(()),
        asked => asked?,
    };
    let closure = async {
        let mut view = Some(stream.view());
        while let Some(open) = view.filter(|view| view.life == Life::Live && !view.closed) {
            view = stream.changed(open).await;
        }
    };
    timeout(ABORT_TIMEOUT, closure).await.unwrap_or_default();
    store.append(name, append_request(Vec::new(), Some(Outcome::Aborted))).await.map(drop)
}

/// Tries for as long as the stream lives, since its readers wait until it succeeds.
pub async fn close_with_retries(store: &Arc<Store>, name: &Name, outcome: Outcome) {
    while let Err(error) = store.append(name, append_request(Vec::new(), Some(outcome))).await {
        if matches!(error, Error::Refused(_) | Error::Stopping) || store.failure().is_some() {
            return;
        }
        sleep(RETRY_PAUSE).await;
    }
}
