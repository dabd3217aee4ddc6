//! Deciding a creation, plain or by fork.

use bytes::Bytes;

use super::fork::Fork;
use super::{
    Append, Attributes, Change, Claim, Config, ContentType, Expiry, ForkRequest, Kind, Life, Offset, Payload, Position,
    Refusal, Retention, Start, State, StreamId, Timestamp,
};

#[derive(Clone, Debug, Default)]
pub struct CreateRequest {
    pub content_type: Option<ContentType>,
    pub body: Bytes,
    pub closed: bool,
    pub expiry: Option<Expiry>,
    pub retention: Retention,
    pub fork: Option<ForkRequest>,
    pub attributes: Attributes,
}

impl CreateRequest {
    /// Checks the body and frames it. This is the costly part of deciding, and needs no state.
    pub fn payload(&self, source: Option<&Config>) -> Result<Payload, Refusal> {
        let content_type = self.stream_type(source);
        let sent_as = self.content_type.as_ref().unwrap_or(&content_type);
        content_type.admit(sent_as, &self.body)?;
        Payload::new(self.body.clone(), sent_as)
    }

    /// The new stream, and the change that creates it. A fork passes its source and the position to fork at.
    pub fn decide(
        &self,
        payload: &Payload,
        source: Option<(&Config, &State, Position)>,
        id: StreamId,
        now: Timestamp,
    ) -> Result<(Config, Change), Refusal> {
        let mut config = Config {
            id,
            created_at: now,
            content_type: self.stream_type(source.map(|(config, ..)| config)),
            expiry: self.expiry,
            retention: self.retention,
            fork: None,
        };
        let mut earliest = 0;
        if let (Some(request), Some((source, state, at))) = (&self.fork, source) {
            source.check_kept(at, state.view.live().map_err(Refusal::about_source)?)?;
            earliest = state.view.earliest;
            state.claims.admit(Claim::new(earliest..at))?;
            config.expiry = self.expiry.or(source.expiry);
            let at = Offset { id: source.id, position: at };
            config.fork = Some(Box::new(Fork::new(request.clone(), source.ancestors(), at, self.expiry.is_none())?));
        }
        let first = Append {
            at: now,
            payload: payload.clone(),
            close: self.closed,
            attributes: self.attributes.clone(),
            ..Append::default()
        };
        Ok((config.clone(), Change::Create { config, earliest, first }))
    }

    /// Checks that the stream that has the name already is the one that this request asks for.
    pub fn confirm(&self, config: &Config, state: &State) -> Result<(), Refusal> {
        let view = state.view;
        if view.life == Life::SoftDeleted {
            return Err(Refusal::NameHeldByForks);
        }
        let (asked, kind) = (Kind::of(&self.attributes), state.kind());
        // To those who know no better, an upload is a stream.
        if asked != kind && (asked, kind) != (Kind::Stream, Kind::Upload) {
            return Err(Refusal::WrongKind(kind));
        }
        let same_type = match &self.content_type {
            Some(content_type) => config.content_type.satisfies(content_type),
            None => self.fork.is_some() || config.content_type.satisfies(&ContentType::octet_stream()),
        };
        let same_expiry = match (self.expiry, config.expiry) {
            (Some(asked), Some(actual)) => asked.asked_alike(actual),
            (None, Some(_)) => config.fork.as_ref().is_some_and(|fork| fork.inherited_expiry),
            (asked, None) => asked.is_none(),
        };
        let aspects = [
            (self.same_fork(config), "fork source or offset"),
            (same_type, "content type"),
            (same_expiry, "TTL or expiry time"),
            (self.retention == config.retention, "retention"),
            (self.closed == view.closed, "closed state"),
        ];
        aspects.iter().find(|(same, _)| !same).map_or(Ok(()), |(_, aspect)| Err(Refusal::ExistsDifferently(aspect)))
    }

    /// A request without an offset matches any fork of its source, whose tail may have moved since.
    fn same_fork(&self, config: &Config) -> bool {
        let (Some(asked), Some(fork)) = (&self.fork, &config.fork) else {
            return self.fork.is_none() && config.fork.is_none();
        };
        let fork_point = Start::At(config.offset(config.own_start()));
        let names_fork_point = asked.sub_offset == 0 && asked.offset.is_none_or(|offset| offset == fork_point);
        *asked == fork.request || (asked.source == fork.request.source && names_fork_point)
    }

    fn stream_type(&self, source: Option<&Config>) -> ContentType {
        let inherited = source.map(|source| &source.content_type);
        inherited.or(self.content_type.as_ref()).map_or_else(ContentType::octet_stream, ContentType::as_stored)
    }
}
