//! Creating a stream, which takes up to three messages.
//!
//! The claim on a fork's source and the catalog's entry come first, and the stream's record last. Whoever finds either
//! of the first two without its stream writes a record of its own before removing them, so a creation that is still
//! under way meets a conflict, and starts again.

use std::sync::Arc;

use tokio::time::Instant;

use super::cached_head::Found;
use super::draft::Draft;
use super::node::Node;
use crate::protocol::{Config, Name, State, StreamId};
use crate::store::error::Error;
use crate::store::proposal::{Created, NewStream, ProposedCreate};

const IMPORT_SECONDS: u64 = 10;

enum Attempt {
    Created(Created),
    /// Another record has followed the one that said that the name was free.
    Conflict(Found),
}

impl Node {
    pub async fn create(&self, name: &Name, proposal: Arc<ProposedCreate>) -> Result<Created, Error> {
        let deadline = self.deadline();
        let mut found = match self.cached(name) {
            Some(known) => known,
            None => self.refresh(&self.address(name)?, false, deadline).await?,
        };
        // An answer that commits nothing must rest on a confirmed record.
        if found.stream.is_some() || proposal.contents.is_err() {
            found = self.read_confirmed(name).await?;
        }
        loop {
            if let Some(config) = found.head.config() {
                let confirmed = proposal.confirm(config, &found.head.record.state);
                return confirmed.inspect_err(|_| self.schedule_fork_check(&found.head));
            }
            match self.create_after(&found, &proposal).await? {
                Attempt::Created(created) => return Ok(created),
                Attempt::Conflict(_) if Instant::now() >= deadline => return Err(Error::Overloaded),
                Attempt::Conflict(later) => found = later,
            }
        }
    }

    async fn create_after(&self, free: &Found, proposal: &Arc<ProposedCreate>) -> Result<Attempt, Error> {
        let (name, basis, now) = (&free.head.record.name, free.head.seq, self.context.clock.now());
        let contents = proposal.contents()?;
        let source = contents.source.as_ref().map(|(source, _)| source);
        let id = self.next_id(free.head.record.config.iter().chain(source.map(|source| &source.config)));
        let id = proposal.imported.as_ref().map_or(id, |description| id.max(description.least_id()));
        let NewStream { config, change, answer } = match source {
            Some(source) => self.claim(source, (name.clone(), id), proposal.clone()).await?,
            None => proposal.decide(None, id, now)?,
        };
        let mut state = State::absent();
        state.apply(&change);
        let has_retention = state.lifetime(&config).has_retention();
        let due = match &proposal.imported {
            // Most imports have finished by then. The scan of all names finds the others.
            Some(description) => description.may_fall_due().then(|| now.plus_seconds(IMPORT_SECONDS)),
            None if has_retention => Some(now),
            None => state.due(&config, self.context.clock.moment()),
        };
        let create = async {
            self.catalog.add(name, due, self.deadline()).await?;
            let chunks = contents.chunks.clone();
            let decide = move |draft: &mut Draft| {
                let is_free = draft.basis == basis && !draft.is_changed;
                if is_free {
                    draft.apply(&change, &chunks);
                }
                Ok(is_free)
            };
            Ok(match self.enqueue(name, Some(contents.payload.data.len()), decide).await? {
                (true, _) => Attempt::Created(answer),
                (false, later) => Attempt::Conflict(later),
            })
        };
        let attempt = create.await;
        match (&attempt, config.source_name()) {
            (Ok(Attempt::Created(_)), _) | (_, None) => {}
            (Ok(Attempt::Conflict(_)), Some(source)) => self.set_claim(source, (name.clone(), config.id), None).await?,
            (Err(_), Some(source)) => self.catalog.schedule(source, now),
        }
        attempt
    }

    /// The clocks of nodes differ, so the streams whose ids the new one must exceed are passed in.
    fn next_id<'a>(&self, earlier: impl Iterator<Item = &'a Config>) -> StreamId {
        let mut last_id = self.last_id.lock();
        *last_id = earlier.map(|config| config.id).fold(*last_id, StreamId::max).next(self.context.clock.now());
        *last_id
    }
}
