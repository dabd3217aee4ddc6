//! A fork's claim on its source.
//!
//! Fork and source are in different records, so the claim is made before the fork is created, and shrinks after the fork
//! has. A node that dies in between leaves a source that keeps too much, until a task finds out.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::cached_head::Found;
use super::catalog::{Task, Work};
use super::draft::Draft;
use super::node::Node;
use super::record::{ForkId, Head};
use crate::protocol::{Config, Name, Refusal, State, StreamId};
use crate::store::cache::Stream;
use crate::store::error::Error;
use crate::store::proposal::{NewStream, ProposedCreate};

const MAX_FORKS: usize = 100_000;
/// By then a fork has been created, unless its node has died.
const CLAIM_CHECK_SECONDS: u64 = 20;
const TASKS_AT_ONCE: usize = 64;

impl Node {
    /// Decides a fork on its source, and commits its claim there. If another attempt has a claim under the same name
    /// and id, the id is raised. Two attempts must not share a claim, since the one that loses the name drops it.
    pub(super) async fn claim(
        &self,
        source: &Stream,
        fork: ForkId,
        proposal: Arc<ProposedCreate>,
    ) -> Result<NewStream, Error> {
        let check_at = self.context.clock.now().plus_seconds(CLAIM_CHECK_SECONDS);
        self.catalog.add_task(&Task::new(check_at, &source.name, Work::Claim(fork.0.clone())), self.deadline()).await?;
        let Config { id: source_id, .. } = source.config;
        let decide = move |draft: &mut Draft| {
            draft.live_as(source_id).map_err(Refusal::about_source)?;
            if draft.forks.len() >= MAX_FORKS {
                return Err(Refusal::TooManyForks("in a cluster a stream may have 100,000 forks").into());
            }
            let (mut fork, now) = (fork.clone(), draft.moment.now);
            while draft.forks.contains_key(&fork) {
                fork.1 = fork.1.next(now);
            }
            let (new, mut state) = (proposal.decide(Some(&draft.state), fork.1, now)?, State::absent());
            state.apply(&new.change);
            draft.set_claim(&fork, state.claim(&new.config));
            Ok(new)
        };
        Ok(self.enqueue(&source.name, Some(0), decide).await?.0)
    }

    /// Drops the claims on a source that were made for a fork of this name, which was then not created.
    pub(super) async fn check_claim(&self, source: &Name, fork: &Name) -> Result<(), Error> {
        let (head, ids) =
            (self.read_confirmed(source).await?.head, (fork.clone(), StreamId(0))..=(fork.clone(), StreamId(u64::MAX)));
        for (claimed_for, _) in head.tables.forks.range(ids) {
            if self.fence(fork).await?.head.id() != Some(claimed_for.1) {
                self.set_claim(source, claimed_for.clone(), None).await?;
            }
        }
        Ok(())
    }

    /// Has the claims checked that were made before each had a task of its own.
    pub(super) async fn plan_claim_checks(&self, source: &Head) -> Result<(), Error> {
        let now = self.context.clock.now();
        let tasks =
            source.tables.forks.keys().map(|(fork, _)| Task::new(now, &source.record.name, Work::Claim(fork.clone())));
        let add = |task| async move { self.catalog.add_task(&task, self.deadline()).await };
        stream::iter(tasks.collect::<Vec<_>>()).map(add).buffer_unordered(TASKS_AT_ONCE).try_collect().await
    }

    /// If a name is free, writes a record that says so. A creation that is under way must then start again.
    pub(super) async fn fence(&self, name: &Name) -> Result<Found, Error> {
        let decide = |draft: &mut Draft| {
            draft.is_changed |= draft.is_absent();
            Ok(())
        };
        Ok(self.enqueue(name, Some(0), decide).await?.1)
    }
}
