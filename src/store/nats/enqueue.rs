//! Submitting work to a stream's queue. Requests that arrive during a round share the next one, and its record.
//!
//! A task of its own runs each queue's rounds, so a commit completes whether or not its caller stays.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use super::cached_head::Found;
use super::draft::Draft;
use super::errors::{NO_QUORUM, UNCONFIRMED};
use super::node::Node;
use super::queue::{Decide, Job};
use super::record::{ForkId, Head};
use crate::protocol::{Claim, Name};
use crate::store::error::Error;

/// A large append gets a second more for each this many bytes.
const BYTES_PER_SECOND: usize = 2 << 20;

impl Node {
    /// Answers once what `decide` has done, and all that it has seen, is committed. It may add `bytes` of data, and
    /// with `None` it only reads.
    pub(super) async fn enqueue<T: Send + 'static>(
        &self,
        name: &Name,
        bytes: Option<usize>,
        decide: impl FnMut(&mut Draft) -> Result<T, Error> + Send + 'static,
    ) -> Result<(T, Found), Error> {
        let (answer, answered) = oneshot::channel();
        let work = Box::new(Decide { decide, decided: Err(NO_QUORUM), answer });
        let deadline = self.deadline() + Duration::from_secs((bytes.unwrap_or(0) / BYTES_PER_SECOND) as u64);
        if self.queues.push(name, Job { bytes, deadline, work })? {
            tokio::spawn(self.clone().run_queue(name.clone()));
        }
        answered.await.map_err(|_| UNCONFIRMED)?
    }

    /// The stream as of some moment after this was called. If its time has come, it has been expired.
    pub(super) async fn read_confirmed(&self, name: &Name) -> Result<Found, Error> {
        self.enqueue(name, None, |_| Ok(())).await.map(|((), found)| found)
    }

    /// This is boxed, since it submits to the queue of a fork's source, and its future would otherwise contain itself.
    fn run_queue(self, name: Name) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let mut last_round = Duration::ZERO;
            while let Some(mut jobs) = self.queues.take_round(&name) {
                let Some(deadline) = jobs.iter().map(|job| job.deadline).min() else { continue };
                let mut outcome = self.round(&name, &mut jobs, deadline, &mut last_round).await;
                // Jobs that only read need no space, so they get a round without the rest.
                if let Err(full @ Error::Full(_)) = &outcome {
                    // Other nodes may have failed to record reads, unless the data alone was too large.
                    if jobs.iter().any(|job| job.bytes.unwrap_or(0) == 0) {
                        self.context.clock.restart_sliding_ttls();
                    }
                    jobs.extract_if(.., |job| job.bytes.is_some()).for_each(|job| job.work.finish(Err(full.clone())));
                    if !jobs.is_empty() {
                        outcome = self.round(&name, &mut jobs, deadline, &mut last_round).await;
                    }
                }
                let finish =
                    |outcome: Result<Found, Error>| jobs.into_iter().for_each(|job| job.work.finish(outcome.clone()));
                match outcome {
                    // Whoever has deleted a last fork expects its source's name to be free, so the answer waits.
                    Ok((found, true)) => {
                        let node = self.clone();
                        tokio::spawn(async move {
                            node.pass_claim_on_or_retry(&found.head).await;
                            finish(Ok(found));
                        });
                    }
                    outcome => finish(outcome.map(|(found, _)| found)),
                }
            }
        })
    }

    /// Changes or drops a fork's claim on its source. A claim that has been dropped is not made again.
    pub(super) async fn set_claim(&self, source: &Name, fork: ForkId, claim: Option<Claim>) -> Result<(), Error> {
        let decide = move |draft: &mut Draft| {
            if draft.forks.contains_key(&fork) {
                draft.set_claim(&fork, claim);
            }
            Ok(())
        };
        self.enqueue(source, Some(0), decide).await.map(drop)
    }

    /// Tells a stream's source, if it has one, what the stream needs of it now.
    pub(super) async fn pass_claim_on(&self, head: &Head) -> Result<(), Error> {
        let Some((config, source)) =
            head.record.config.as_ref().and_then(|config| Some((config, config.source_name()?)))
        else {
            return Ok(());
        };
        self.set_claim(source, (head.record.name.clone(), config.id), head.state().claim(config)).await
    }

    async fn pass_claim_on_or_retry(&self, head: &Head) {
        if let Err(error) = self.pass_claim_on(head).await {
            tracing::warn!("the source of the fork {} is released later: {error}", head.record.name);
        }
    }
}
