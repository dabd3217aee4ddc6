//! Proposals: requests for a change, in the form in which they cross the seam.
//!
//! A proposal knows how to decide its request on a stream's state, and nothing about where the result is kept. A
//! backend knows how to order and commit a change, and nothing about what was asked. That is why each operation is
//! written once. A backend may decide a proposal more than once, so deciding has no side effects.

use std::sync::Arc;

use super::cache::Stream;
use super::chunk::PreparedChunks;
use super::error::Error;
use crate::protocol::{
    AmendRequest, Amended, AppendEnd, AppendRequest, Appended, Change, Config, ContentType, CreateRequest, Description,
    Extras, ImportStep, Moment, Offset, Payload, Position, Refusal, Retention, SharedExtras, State, StreamId,
    Timestamp, View,
};

/// The answer to a request, and the change that must be committed before it is given, if any.
pub type Decision<T> = Result<(T, Option<Change>), Refusal>;

/// A request to change a stream that exists.
pub trait Proposal: Clone + Send + Sync + 'static {
    type Answer: Send + 'static;

    /// On a shared backend, `config` may be that of a later stream than the one that the caller found under the name.
    fn decide(&self, config: &Config, state: &State, moment: Moment) -> Decision<Self::Answer>;

    /// The most data that the change can add.
    fn data_bytes(&self) -> usize {
        0
    }

    fn chunks(&self) -> &PreparedChunks {
        PreparedChunks::NONE
    }
}

#[derive(Clone)]
pub struct ProposedAppend {
    pub request: AppendRequest,
    /// The stream against whose content type the body was checked.
    pub stream: StreamId,
    /// A bad body is refused only when the append is decided, because other refusals take precedence.
    pub payload: Result<Payload, Refusal>,
    pub chunks: PreparedChunks,
    pub max_producers: usize,
}

pub enum AppendOutcome {
    Committed(Appended),
    /// An earlier request has had this one's effect.
    Repeated(Appended),
    /// The name has passed to another stream, against which the body has yet to be checked.
    StreamReplaced,
}

impl Proposal for ProposedAppend {
    type Answer = AppendOutcome;

    fn decide(&self, config: &Config, state: &State, moment: Moment) -> Decision<AppendOutcome> {
        if config.id != self.stream {
            return Ok((AppendOutcome::StreamReplaced, None));
        }
        Ok(match self.request.decide(&self.payload, (config, state), self.max_producers, moment)? {
            (answer, Some(append)) => (AppendOutcome::Committed(answer), Some(Change::Append(append))),
            (answer, None) => (AppendOutcome::Repeated(answer), None),
        })
    }

    fn data_bytes(&self) -> usize {
        self.payload.as_ref().map_or(0, |payload| payload.data.len())
    }

    fn chunks(&self) -> &PreparedChunks {
        &self.chunks
    }
}

/// Its answer is the earliest offset that is kept.
#[derive(Clone)]
pub struct ProposedTrim {
    pub stream: StreamId,
    pub before: Position,
    /// The first append that stays.
    pub oldest: AppendEnd,
    /// The retention that calls for the trim, if one does. The trim lapses if the stream has another by now.
    pub by_retention: Option<Retention>,
}

impl Proposal for ProposedTrim {
    type Answer = Offset;

    fn decide(&self, config: &Config, state: &State, _: Moment) -> Decision<Offset> {
        if config.id != self.stream {
            return Err(Refusal::NotFound);
        }
        if self.by_retention.is_some_and(|retention| retention != state.lifetime(config).retention) {
            return Ok((config.offset(state.view.earliest), None));
        }
        let change = state.decide_trim(self.before, self.oldest)?;
        Ok((config.offset(state.view.earliest.max(self.before.min(state.extras.trim_limit()))), change))
    }
}

#[derive(Clone)]
pub struct ProposedAmendment {
    pub stream: StreamId,
    pub request: AmendRequest,
}

impl Proposal for ProposedAmendment {
    type Answer = Amended;

    fn decide(&self, config: &Config, state: &State, moment: Moment) -> Decision<Amended> {
        if config.id == self.stream { self.request.decide(config, state, moment) } else { Err(Refusal::NotFound) }
    }
}

/// Its answer is the extras that the stream had, which name its attachments.
#[derive(Clone)]
pub struct ProposedDelete {
    pub only_at: Option<Offset>,
}

impl Proposal for ProposedDelete {
    type Answer = SharedExtras;

    fn decide(&self, config: &Config, state: &State, _: Moment) -> Decision<SharedExtras> {
        let tail = config.offset(state.view.live()?.tail);
        if self.only_at.is_some_and(|expected| expected != tail) {
            return Err(Refusal::TailMoved { tail });
        }
        Ok((state.extras.clone(), Some(Change::Delete)))
    }
}

#[derive(Clone)]
pub struct ProposedImport {
    pub stream: StreamId,
    pub step: ImportStep,
}

impl Proposal for ProposedImport {
    type Answer = ();

    /// It is refused if somebody else has deleted the stream, or is importing it too.
    fn decide(&self, config: &Config, state: &State, _: Moment) -> Decision<()> {
        let tail = state.view.live()?.tail;
        let fits = match &self.step {
            ImportStep::Data { start, .. } => *start >= tail,
            ImportStep::Finish(imported) => imported.view.tail == tail,
        };
        if !(fits && config.id == self.stream && state.is_being_imported()) {
            return Err(Refusal::TailMoved { tail: config.offset(tail) });
        }
        Ok(((), Some(Change::Import(self.step.clone()))))
    }

    fn data_bytes(&self) -> usize {
        match &self.step {
            ImportStep::Data { chunks, .. } => chunks.iter().map(|(data, _)| data.len()).sum(),
            ImportStep::Finish(_) => 0,
        }
    }
}

/// Changes nothing. Like every proposal, it is answered once all that was decided before it can be read.
#[derive(Clone)]
pub struct Barrier;

impl Proposal for Barrier {
    type Answer = ();

    fn decide(&self, _: &Config, _: &State, _: Moment) -> Decision<()> {
        Ok(((), None))
    }
}

/// A request to create a stream. It is no [`Proposal`], since it concerns a name and perhaps a source, not one stream.
pub struct ProposedCreate {
    pub request: CreateRequest,
    /// A repeated request must succeed even if its source has gone since, so an error waits here until the name turns
    /// out to be free.
    pub contents: Result<Contents, Error>,
    /// If there is one, it stands in for the request.
    pub imported: Option<Arc<Description>>,
}

/// What a new stream starts with.
pub struct Contents {
    pub payload: Payload,
    pub chunks: PreparedChunks,
    /// For a fork, its source and the position to fork at.
    pub source: Option<(Arc<Stream>, Position)>,
    /// What a fork inherits, or an attachment's owner.
    pub extras: Extras,
}

/// The stream that a creation made, or found as it was asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Created {
    pub is_new: bool,
    pub content_type: ContentType,
    pub tail: Offset,
    pub closed: bool,
}

impl Created {
    fn new(is_new: bool, config: &Config, view: View) -> Self {
        Self { is_new, content_type: config.content_type.clone(), tail: config.offset(view.tail), closed: view.closed }
    }
}

/// A creation that has been decided.
#[derive(Clone)]
pub struct NewStream {
    pub config: Config,
    pub change: Change,
    pub answer: Created,
}

impl ProposedCreate {
    pub fn contents(&self) -> Result<&Contents, Error> {
        self.contents.as_ref().map_err(Error::clone)
    }

    /// The answer if the name is taken, by the stream with this config and state.
    pub fn confirm(&self, config: &Config, state: &State) -> Result<Created, Error> {
        self.request.confirm(config, state)?;
        if self.request.fork.is_none() {
            self.contents()?;
        }
        Ok(Created::new(false, config, state.view))
    }

    /// The stream to create if the name is free. A fork needs the present state of its source.
    pub fn decide(&self, source_state: Option<&State>, id: StreamId, now: Timestamp) -> Result<NewStream, Error> {
        let Contents { payload, source, extras, .. } = self.contents()?;
        let source = source.as_ref().zip(source_state).map(|((source, at), state)| (&source.config, state, *at));
        let (config, change) = match &self.imported {
            Some(description) => {
                description.decide_creation(source.map(|(config, state, _)| (config, state)), id, now)?
            }
            None => self.request.decide((payload, extras), source, id, now)?,
        };
        let tail = config.own_start() + payload.data.len() as u64;
        let answer = Created::new(true, &config, View { tail, closed: self.request.closed, ..View::default() });
        Ok(NewStream { config, change, answer })
    }
}
