//! Creating a stream, which takes up to four messages.
//!
//! The claim on a fork's source and the catalog's entry come first, and the stream's record last. Whoever finds either
//! of the first two without its stream writes a record of its own before removing them, so a creation that is still
//! under way meets a conflict, and starts again.

use std::sync::Arc;

use tokio::time::Instant;

use super::cached_head::Found;
use super::catalog::Task;
use super::draft::Draft;
use super::node::Node;
use super::record::Record;
use super::schedule::plan_task;
use crate::protocol::{Config, Name, StreamId};
use crate::store::error::Error;
use crate::store::proposal::{Created, NewStream, ProposedCreate};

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
                return proposal.confirm(config, &found.head.record.state);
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
        // If the name's last stream was a fork, nothing will lead to its claim once this one has been created.
        self.pass_claim_on(&free.head).await?;
        let source = contents.source.as_ref().map(|(source, _)| source);
        let id = self.next_id(free.head.record.config.iter().chain(source.map(|source| &source.config)));
        let id = proposal.imported.as_ref().map_or(id, |description| id.max(description.least_id()));
        let NewStream { config, change, answer } = match source {
            Some(source) => self.claim(source, (name.clone(), id), proposal.clone()).await?,
            None => proposal.decide(None, id, now)?,
        };
        let mut record = Record { config: Some(config.clone()), ..Record::none(name) };
        record.state.apply(&change);
        let planned = plan_task(&mut record, self.context.clock.moment()).new;
        let create = async {
            let task = planned.map(|planned| Task::planned(planned, name));
            self.catalog.add_name(name, task.as_ref(), self.deadline()).await?;
            let chunks = contents.chunks.clone();
            let decide = move |draft: &mut Draft| {
                let is_free = draft.basis == basis && !draft.is_changed;
                if is_free {
                    draft.apply(&change, &chunks);
                    draft.bookkeeping.task = planned;
                }
                Ok(is_free)
            };
            Ok(match self.enqueue(name, Some(contents.payload.data.len()), decide).await? {
                (true, _) => Attempt::Created(answer),
                (false, later) => Attempt::Conflict(later),
            })
        };
        let attempt = create.await;
        if let (Ok(Attempt::Conflict(_)), Some(source)) = (&attempt, config.source_name()) {
            self.set_claim(source, (name.clone(), config.id), None).await?;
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
