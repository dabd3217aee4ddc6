//! A round: deciding the requests that wait for one stream, and committing them as one record.

use std::time::Duration;

use async_nats::HeaderMap;
use futures_util::StreamExt;
use tokio::time::{Instant, sleep};

use super::cached_head::Found;
use super::commit::{CommitOutcome, Staged};
use super::draft::Draft;
use super::node::Node;
use super::queue::Job;
use super::record;
use crate::protocol::Name;
use crate::store::error::Error;

/// After this many conflicts in a row, a round asks the other nodes to pause. A busy one would otherwise always win.
const CONFLICTS_BEFORE_ASKING: u32 = 2;

impl Node {
    /// Returns the stream afterwards, and whether it now needs less of its source. `last_round` is how long the last
    /// commit took. The rare paths are boxed, so that a plain append does not pay for their size.
    pub(super) async fn round(
        &self,
        name: &Name,
        jobs: &mut [Job],
        deadline: Instant,
        last_round: &mut Duration,
    ) -> Result<(Found, bool), Error> {
        let address = self.address(name)?;
        let mut is_confirmed = jobs.iter().all(|job| job.bytes.is_none());
        let mut found = match self.cached(name).filter(|_| !is_confirmed) {
            Some(cached) => cached,
            None => Box::pin(self.refresh(&address, is_confirmed, deadline)).await?,
        };
        let (mut staged, mut conflicts) = (Staged::default(), 0);
        loop {
            self.handle_disruptions(address.shard);
            let mut draft = Draft::new(&found.head, self.context.clock.moment());
            let claim = |draft: &Draft| draft.state.claim(draft.config.as_ref()?);
            let old_claim = found
                .head
                .config()
                .filter(|config| config.fork.is_some())
                .and_then(|config| found.head.state().claim(config));
            jobs.iter_mut().for_each(|job| job.work.decide(&mut draft));
            if !draft.is_changed {
                if !std::mem::replace(&mut is_confirmed, true) {
                    found = Box::pin(self.refresh(&address, true, deadline)).await?;
                    if found.head.seq != draft.basis {
                        continue;
                    }
                }
                self.discard(&address, staged);
                return Ok((found, false));
            }
            if self.context.is_stopping() {
                self.discard(&address, staged);
                return Err(Error::Stopping);
            }
            let (claims_less, started) = (old_claim.is_some() && old_claim != claim(&draft), Instant::now());
            if self.queues.take_remote_conflicts(name) > conflicts {
                sleep((*last_round).max(Duration::from_millis(1)) * fastrand::u32(1..4)).await;
            }
            let sent_at = Instant::now();
            let outcome = self.commit(&address, &found.head, draft, &mut staged, deadline).await;
            let is_late = Instant::now() >= deadline;
            // The blob is discarded if no attempt follows, or if the next one may accept different requests and so need
            // different data. After an error it stays, since its record may have been stored.
            if matches!(outcome, Ok(CommitOutcome::Lost(_))) && (is_late || jobs.len() > 1) {
                self.discard(&address, std::mem::take(&mut staged));
            }
            match outcome? {
                CommitOutcome::Won(committed) => {
                    *last_round = sent_at.elapsed();
                    self.context.commits.sizes.observe(jobs.len() as f64);
                    self.context.commits.seconds.observe(started.elapsed().as_secs_f64());
                    self.context.tell_observer(name);
                    return Ok((committed, claims_less));
                }
                CommitOutcome::Lost(_) if is_late => return Err(Error::Overloaded),
                CommitOutcome::Lost(later) => (found, is_confirmed, conflicts) = (later, false, conflicts + 1),
            }
            if conflicts >= CONFLICTS_BEFORE_ASKING {
                Box::pin(self.report_contention(name, conflicts, deadline)).await?;
            }
        }
    }

    /// The last word of this subject is fixed, since nodes of different releases share it.
    pub(super) fn contention_subject(&self) -> String {
        format!("{}.rivals", self.settings.prefix)
    }

    async fn report_contention(&self, name: &Name, conflicts: u32, deadline: Instant) -> Result<(), Error> {
        let report = record::encode(&(name, conflicts))?;
        self.connection.publish(self.contention_subject(), HeaderMap::new(), report, deadline).await;
        Ok(())
    }

    pub(super) async fn hear_of_contention(&self) {
        let Ok(mut reports) = self.connection.client.subscribe(self.contention_subject()).await else { return };
        while let Some(report) = reports.next().await {
            if let Ok((name, conflicts)) = record::decode::<(Name, u32)>(&report.payload) {
                self.queues.note_remote_conflicts(&name, conflicts);
            }
        }
    }
}
