//! A fork's claim on its source.
//!
//! Fork and source are in different records, so the claim is made before the fork is created, and shrinks after the fork
//! has. A node that dies in between leaves a source that keeps too much, until maintenance finds out.

use std::sync::Arc;

use super::cached_head::Found;
use super::draft::Draft;
use super::node::Node;
use super::record::{ForkId, Head};
use crate::protocol::{Config, Life, Name, Refusal, State};
use crate::store::cache::Stream;
use crate::store::error::Error;
use crate::store::proposal::{NewStream, ProposedCreate};

const MAX_FORKS: usize = 100_000;
/// How many of a source's forks are checked each time.
const CHECKED_AT_ONCE: usize = 16;

impl Node {
    /// Decides a fork on its source, and commits its claim there. If another attempt has a claim under the same name
    /// and id, the id is raised. Two attempts must not share a claim, since the one that loses the name drops it.
    pub(super) async fn claim(
        &self,
        source: &Stream,
        fork: ForkId,
        proposal: Arc<ProposedCreate>,
    ) -> Result<NewStream, Error> {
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

    /// Has maintenance check whether the forks that keep a deleted stream's name still exist.
    pub(super) fn schedule_fork_check(&self, head: &Head) {
        if head.record.state.view.life == Life::SoftDeleted {
            self.catalog.schedule(&head.record.name, self.context.clock.now());
        }
    }

    /// Drops some of the claims that have no fork.
    pub(super) async fn check_forks(&self, head: &Head) -> Result<(), Error> {
        let forks = head.forks();
        for fork in fastrand::choose_multiple(forks.keys(), CHECKED_AT_ONCE) {
            if self.fence(&fork.0).await?.head.id() != Some(fork.1) {
                self.set_claim(&head.record.name, fork.clone(), None).await?;
            }
        }
        Ok(())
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
