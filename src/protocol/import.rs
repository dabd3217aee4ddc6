//! Moving a stream from one store to another: its description, and the changes that build it up again.
//!
//! An import creates the stream, adds its data with the times that it had, and then gives it its state. Until then the
//! stream is not served, does not expire, and keeps all that its forks need. It gets a new id, since that must be unique
//! in its store, and keeps its offsets through [`OffsetIds`].
//!
//! A description is a part of the archive's format, as JSON. So the names of its fields, and of theirs, cannot change.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::fork::Fork;
use super::{
    Append, Attributes, Change, Claim, Config, ContentType, Expiry, Extras, ForkRequest, ImportStep, ImportedState,
    Kind, Life, Lifetime, Moment, Name, Offset, OffsetIds, Owner, Position, Producer, Producers, Progress, Refusal,
    Retention, SharedExtras, State, StreamId, Timestamp, View,
};

/// An offset has 16 digits for each of its two numbers, and both need room to grow.
const OFFSET_LIMIT: u64 = 9 * 10_u64.pow(15);
/// The attachments of an import that is given up are deleted after this long.
const IMPORT_SECONDS: u64 = 24 * 3600;

/// All that there is to a stream, apart from its data.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    pub name: Name,
    content_type: ContentType,
    created_at: Timestamp,
    expiry: Option<Expiry>,
    retention: Retention,
    pub fork: Option<ForkOrigin>,
    offset_ids: OffsetIds,
    /// The first position that the stream or any of its forks can read.
    needed_from: Position,
    /// The bytes that the stream holds itself, in order. What it inherits is its source's.
    pub data: Vec<Range<Position>>,
    earliest: Position,
    pub tail: Position,
    closed: bool,
    /// A deleted stream is described only for the sake of its forks.
    pub deleted: bool,
    pub has_forks: bool,
    active_at: Timestamp,
    stream_seq: Option<Box<[u8]>>,
    closed_by: Option<Box<Producer>>,
    producers: Vec<(Box<[u8]>, Progress)>,
    attributes: Attributes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ForkOrigin {
    pub request: ForkRequest,
    source_id: StreamId,
    pub position: Position,
    inherited_expiry: bool,
}

/// What a store already has under the name of a stream that is to be imported.
#[derive(PartialEq, Eq)]
pub enum Existing {
    /// The beginning of the same stream, from an import that was interrupted.
    Unfinished,
    Same,
    Other,
}

impl Description {
    pub fn of(name: &Name, (config, state): (&Config, &State), source: Option<&Config>) -> Self {
        let ([before, between], view) = (state.unneeded(), state.view);
        let kept = match between.is_empty() {
            true => [before.end..view.tail, 0..0],
            false => [before.end..between.start, between.end..view.tail],
        };
        let own = kept.into_iter().map(|range| range.start.max(config.own_start())..range.end);
        let fork = config.fork.as_ref().zip(source).map(|(fork, source)| ForkOrigin {
            request: fork.request.clone(),
            source_id: source.original_id(),
            position: config.own_start(),
            inherited_expiry: fork.inherited_expiry,
        });
        let mut attributes = state.attributes.clone();
        OffsetIds::remove_from(&mut attributes);
        Self {
            name: name.clone(),
            content_type: config.content_type.clone(),
            created_at: config.created_at,
            expiry: config.expiry,
            retention: config.retention,
            fork,
            offset_ids: config.offset_ids(),
            needed_from: before.end,
            data: own.filter(|range| !range.is_empty()).collect(),
            earliest: view.earliest,
            tail: view.tail,
            closed: view.closed,
            deleted: view.life != Life::Live,
            has_forks: state.claims.distinct() > 0,
            active_at: state.active_at,
            stream_seq: state.stream_seq.clone(),
            closed_by: state.closed_by.clone(),
            producers: state.producers.0.iter().map(|(id, progress)| (id.clone(), *progress)).collect(),
            attributes,
        }
    }

    /// Says what is wrong with a description that no store could have given.
    pub fn check(&self) -> Result<(), &'static str> {
        let Self { data, earliest, tail, offset_ids: ids, .. } = self;
        let own_start = self.own_start();
        let ends = data.iter().flat_map(|range| [range.start, range.end]);
        let readable = own_start.max(*earliest)..*tail;
        let has_readable = data.last().is_some_and(|last| last.start <= readable.start && last.end == *tail);
        let extras = SharedExtras::decode(&self.attributes).map_err(|_| "its attribute `extras` cannot be decoded")?;
        let id_order = ids.earlier.iter().map(|end| end.id).chain([ids.current, StreamId(OFFSET_LIMIT)]);
        let checks = [
            (Name::new(self.name.as_str()).as_ref() == Ok(&self.name), "its name is not valid"),
            (ContentType::new(self.content_type.as_str()).is_ok(), "its content type is not valid"),
            (self.needed_from <= *tail && earliest <= tail && *tail < OFFSET_LIMIT, "its positions are out of order"),
            ([own_start].into_iter().chain(ends).chain([*tail]).is_sorted(), "its data is out of order"),
            (self.deleted || (self.needed_from <= *earliest && (readable.is_empty() || has_readable)), "it lacks data"),
            (id_order.is_sorted_by(|one, next| one < next) && ids.original <= ids.current, "its ids are out of order"),
            (ids.earlier.iter().map(|end| end.position).chain([*tail]).is_sorted(), "its offsets are out of order"),
            (Self::is_possible(self.created_at.max(self.active_at)), "its times are too far ahead"),
            (extras.fit_within(*tail), "its snapshots or its compacted form do not fit it"),
        ];
        checks.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, problem)| Err(problem))
    }

    pub fn is_possible(time: Timestamp) -> bool {
        StreamId::at(time).0 < OFFSET_LIMIT
    }

    /// The stream's id in its new store must be at least this, so that later streams and forks get offsets of their own.
    pub fn least_id(&self) -> StreamId {
        StreamId(self.offset_ids.current.0 + 1)
    }

    pub fn attachments(&self) -> Vec<Name> {
        SharedExtras::decode(&self.attributes).unwrap_or_default().attachments().cloned().collect()
    }

    fn own_start(&self) -> Position {
        self.fork.as_ref().map_or(0, |fork| fork.position)
    }

    /// The owner's name, if this is an attachment.
    pub fn owner(&self) -> Option<Name> {
        Some(SharedExtras::decode(&self.attributes).ok()?.owner.as_ref()?.name.clone())
    }

    pub fn compare(&self, config: &Config, state: &State) -> Existing {
        let View { tail, closed, life, .. } = state.view;
        // Two stores can have come to the same tail by different appends, but hardly in the same millisecond.
        let is_as_old = state.active_at == self.active_at || state.lifetime(config).slides();
        let is_alike = is_as_old && (closed, life != Life::Live) == (self.closed, self.deleted);
        match (config.original_id() == self.offset_ids.original, state.is_being_imported()) {
            (true, true) if tail <= self.tail && config.offset(tail) == self.offset(tail) => Existing::Unfinished,
            (true, false) if is_alike && config.offset(tail) == self.offset(self.tail) => Existing::Same,
            _ => Existing::Other,
        }
    }

    fn offset(&self, position: Position) -> Offset {
        let writer = self.offset_ids.earlier.iter().find(|end| position <= end.position);
        Offset { id: writer.map_or(self.offset_ids.current, |end| end.id), position }
    }

    /// The change that begins the import. A fork passes its source.
    pub fn decide_creation(
        &self,
        source: Option<(&Config, &State)>,
        id: StreamId,
        now: Timestamp,
    ) -> Result<(Config, Change), Refusal> {
        let earliest = self.needed_from.min(self.own_start());
        let mut config = Config {
            id: id.max(self.least_id()),
            created_at: self.created_at,
            content_type: self.content_type.clone(),
            expiry: self.expiry,
            retention: self.retention,
            fork: None,
            special_ids: Default::default(),
        };
        if let Some(origin) = &self.fork {
            let (source, state) =
                source.filter(|(it, _)| it.original_id() == origin.source_id).ok_or(Refusal::SourceNotFound)?;
            let view = state.view.live().map_err(Refusal::about_source)?;
            if origin.position > view.tail {
                return Err(Refusal::InvalidOffset("it is past the tail of the source"));
            } else if earliest < origin.position {
                source.check_kept(earliest, view)?;
            }
            state.claims.admit(Claim::new(earliest..origin.position))?;
            let at = Offset { id: source.id, position: origin.position };
            config.fork =
                Some(Box::new(Fork::new(origin.request.clone(), source.ancestors(), at, origin.inherited_expiry)?));
        }
        config.set_offset_ids(self.offset_ids.clone());
        let lifetime = Some(Lifetime { expiry: None, expiry_set_at: self.created_at, retention: Retention::default() });
        let mut attributes = Kind::Upload.with([(State::BEING_IMPORTED, "")]);
        let owner = self.owner().map(|owner| Owner::new(owner, None, None, now.plus_seconds(IMPORT_SECONDS)));
        attributes.extend(Extras { lifetime, owner, ..Extras::default() }.to_attributes());
        config.store_offset_ids(&Attributes::new(), &mut attributes);
        let first = Append { at: self.active_at, attributes, ..Append::default() };
        Ok((config.clone(), Change::Create { config, earliest, first }))
    }

    /// The step that ends the import. A sliding TTL restarts, since nobody could read the stream while it was being moved.
    pub fn last_step(&self, config: &Config, moment: Moment) -> ImportStep {
        let life = if self.deleted { Life::SoftDeleted } else { Life::Live };
        let mut attributes = self.attributes.clone();
        // The owner has a new id too, which the attachment learns at its next check.
        if let Some(owner) = self.owner() {
            attributes.extend(Extras::of_attachment(Owner::new(owner, None, None, moment.now)).to_attributes());
        }
        config.store_offset_ids(&Attributes::new(), &mut attributes);
        let lifetime = SharedExtras::decode(&attributes).unwrap_or_default().lifetime(config);
        let state = ImportedState {
            view: View { earliest: self.earliest, tail: self.tail, closed: self.closed, life, revision: 0 },
            active_at: if lifetime.slides() { self.active_at.max(moment.now) } else { self.active_at },
            stream_seq: self.stream_seq.clone(),
            producers: Producers(self.producers.iter().cloned().collect()),
            closed_by: self.closed_by.clone(),
            attributes,
        };
        ImportStep::Finish(Box::new(state))
    }
}
