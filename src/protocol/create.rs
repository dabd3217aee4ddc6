//! Deciding a creation, plain or by fork.

use bytes::Bytes;

use super::amend::set_keys;
use super::fork::Fork;
use super::{
    Append, Attributes, Change, Claim, Config, ContentType, Expiry, Extras, ForkRequest, KeyPointers, Kind, Life,
    Offset, Payload, Position, Refusal, Retention, Start, State, StreamId, TimeFloors, Timestamp,
};

#[derive(Clone, Debug, Default)]
pub struct CreateRequest {
    pub content_type: Option<ContentType>,
    pub body: Bytes,
    pub closed: bool,
    pub expiry: Option<Expiry>,
    pub retention: Retention,
    pub compact_by: Option<KeyPointers>,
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

    /// The new stream, and the change that creates it. A fork passes its source and the position to fork at,
    /// and the `extras` that it inherits.
    pub fn decide(
        &self,
        (payload, extras): (&Payload, &Extras),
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
            special_ids: Default::default(),
        };
        let (mut earliest, mut extras, mut attributes) = (0, extras.clone(), self.attributes.clone());
        if let (Some(request), Some((source, state, at))) = (&self.fork, source) {
            source.check_kept(at, state.view.live().map_err(Refusal::about_source)?)?;
            earliest = state.view.earliest;
            state.claims.admit(Claim::new(earliest..at))?;
            if extras.trim_limit() < earliest {
                return Err(Refusal::ForkWithinCompactedForm { earliest: source.offset(state.extras.trim_limit()) });
            }
            config.expiry = self.expiry.or(state.lifetime(source).expiry);
            config.created_at = fork_time(state, at, now, &mut attributes);
            if let Some(ids) = source.special_ids() {
                config.set_offset_ids(ids.of_fork(at, id));
                config.store_offset_ids(&Attributes::new(), &mut attributes);
            }
            let at = Offset { id: source.id, position: at };
            config.fork = Some(Box::new(Fork::new(request.clone(), source.ancestors(), at, self.expiry.is_none())?));
        }
        if let Some(keys) = &self.compact_by {
            set_keys(&mut extras, Some(keys), &config, earliest, now)?;
        }
        attributes.extend(extras.to_attributes());
        let first = Append {
            at: config.created_at,
            payload: payload.clone(),
            close: self.closed,
            attributes,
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
        let (lifetime, keys) = (state.lifetime(config), state.extras.compaction.as_ref().map(|it| &it.keys));
        let same_keys = self.compact_by.as_ref() == keys || (self.compact_by.is_none() && self.fork.is_some());
        let same_expiry = match (self.expiry, lifetime.expiry) {
            (Some(asked), Some(actual)) => asked.asked_alike(actual),
            (None, Some(_)) => config.fork.as_ref().is_some_and(|fork| fork.inherited_expiry),
            (asked, None) => asked.is_none(),
        };
        let aspects = [
            (self.same_fork(config), "fork source or offset"),
            (same_type, "content type"),
            (same_expiry, "TTL or expiry time"),
            (self.retention == lifetime.retention, "retention"),
            (same_keys, "Stream-Compact-By"),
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

/// The time of a fork at `position`. It comes after those of the inherited appends, whichever clock has stamped them. If
/// that clock was far ahead, a floor in the fork's `attributes` keeps the order instead.
fn fork_time(source: &State, position: Position, now: Timestamp, attributes: &mut Attributes) -> Timestamp {
    let floors = TimeFloors::of(&source.attributes).before(position);
    if source.active_at.is_far_ahead_of(now) {
        // An append that the fork cuts short ends at `position`, and has the fork's time.
        floors.with(position.saturating_sub(1), source.active_at).store_in(attributes);
        return now;
    }
    floors.store_in(attributes);
    now.max(source.active_at)
}
