//! A stream's state, and how a change moves it.

use std::ops::Range;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::fork::Claims;
use super::producer::Producers;
use super::{
    Append, AppendEnd, Attributes, Change, Claim, Config, Extras, ImportStep, ImportedState, Kind, Life, Lifetime,
    Moment, Position, Producer, Refusal, SharedExtras, StreamId, TimeFloors, Timestamp, View,
};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct State {
    pub view: View,
    /// The last read or write, from which a sliding TTL counts. It goes back only from a wrong time.
    pub active_at: Timestamp,
    /// The first append that is kept, from which retention counts.
    pub(super) oldest: Option<AppendEnd>,
    pub stream_seq: Option<Box<[u8]>>,
    pub(super) producers: Producers,
    pub(super) closed_by: Option<Box<Producer>>,
    pub(super) claims: Claims,
    pub attributes: Attributes,
    /// Decoded from the attributes.
    #[serde(skip)]
    pub extras: SharedExtras,
}

impl Serialize for State {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Self::serialize(self, serializer)
    }
}

impl<'de> Deserialize<'de> for State {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let stored = Self::deserialize(deserializer)?;
        Ok(Self { extras: SharedExtras::decode(&stored.attributes).map_err(de::Error::custom)?, ..stored })
    }
}

/// The parts of a [`State`] that can have very many entries, and which stores therefore save apart from the rest.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tables {
    pub producers: Producers,
    pub claims: Claims,
}

impl State {
    /// The attribute of a stream whose import has not finished.
    pub(super) const BEING_IMPORTED: &str = "importing";

    /// The state under a name that no stream has.
    pub fn absent() -> Self {
        Self { view: View { life: Life::Absent, ..View::default() }, ..Self::default() }
    }

    pub fn apply(&mut self, change: &Change) {
        match change {
            Change::Create { config, earliest, first } => {
                *self = Self::default();
                self.view.tail = config.own_start();
                self.trim(*earliest, AppendEnd::unknown_from(*earliest));
                self.append(first);
                self.set_extras(&first.attributes);
            }
            Change::Append(append) => self.append(append),
            Change::Trim { before, oldest } => self.trim(*before, *oldest),
            Change::Delete => {
                (self.producers, self.closed_by, self.stream_seq) = Default::default();
                self.set_extras(&Attributes::new());
                self.settle_deletion();
            }
            Change::Amend(amendment) => {
                self.set_extras(&amendment.extras);
                amendment.trim_before.inspect(|&before| self.trim(before, AppendEnd::unknown_from(before)));
                amendment.used_at.inspect(|&at| self.set_active_at(at));
            }
            Change::Import(step) => self.import(step),
        }
    }

    fn import(&mut self, step: &ImportStep) {
        match step {
            ImportStep::Data { start, chunks } => {
                if self.view.earliest == self.view.tail {
                    self.view.earliest = *start;
                }
                self.view.tail = start + chunks.iter().map(|(data, _)| data.len() as u64).sum::<u64>();
            }
            ImportStep::Finish(state) => {
                let ImportedState { view, active_at, stream_seq, producers, closed_by, attributes } = (**state).clone();
                let (claims, extras) =
                    (std::mem::take(&mut self.claims), SharedExtras::decode(&attributes).unwrap_or_default());
                *self = Self {
                    view,
                    active_at,
                    oldest: None,
                    stream_seq,
                    producers,
                    closed_by,
                    claims,
                    attributes,
                    extras,
                };
                self.trim(view.earliest, AppendEnd::unknown_from(view.earliest));
                if view.life != Life::Live {
                    self.settle_deletion();
                }
            }
        }
    }

    fn set_extras(&mut self, attributes: &Attributes) {
        Extras::remove_from(&mut self.attributes);
        self.attributes.extend(attributes.clone());
        // They were encoded when the change was decided, and checksums have guarded them since.
        self.extras = SharedExtras::decode(attributes).unwrap_or_default();
    }

    fn set_active_at(&mut self, at: Timestamp) {
        if self.active_at.is_far_ahead_of(at) && self.view.tail > 0 {
            TimeFloors::of(&self.attributes).with(self.view.tail, self.active_at).store_in(&mut self.attributes);
        }
        self.active_at = at;
    }

    fn append(&mut self, append: &Append) {
        self.set_active_at(append.at);
        if !append.payload.data.is_empty() {
            self.view.tail += append.payload.data.len() as u64;
            self.oldest.get_or_insert(AppendEnd { position: self.view.tail, at: append.at });
        }
        if append.stream_seq.is_some() {
            self.stream_seq.clone_from(&append.stream_seq);
        }
        if let Some(id) = &append.displaced_producer {
            self.producers.forget(id);
        }
        if let Some(producer) = &append.producer {
            self.producers.record(producer, append.at);
        }
        if !append.attributes.is_empty() {
            self.attributes.extend(append.attributes.clone());
            self.view.revision = self.view.revision.wrapping_add(1);
        }
        if append.close {
            self.view.closed = true;
            self.closed_by = append.producer.clone().map(Box::new);
        }
    }

    fn trim(&mut self, before: Position, oldest: AppendEnd) {
        self.view.earliest = before;
        self.oldest = (before < self.view.tail && !self.stands_for_none(oldest)).then_some(oldest);
    }

    /// A document keeps its last state after retention has released every append, so its start does not show that.
    fn stands_for_none(&self, oldest: AppendEnd) -> bool {
        oldest == AppendEnd::unknown_from(self.view.tail)
    }

    fn settle_deletion(&mut self) {
        self.view.life = if self.claims.distinct() > 0 { Life::SoftDeleted } else { Life::Absent };
    }

    /// A backend must call this on each stream that it has loaded, before the stream gives or takes an offset.
    /// `last_restore` is the id of the last restore that may have lost appends, or zero.
    pub fn load_offset_ids(&self, config: &Config, last_restore: StreamId) {
        // An import that goes on gives its positions the same bytes as before.
        let last_restore = if self.is_being_imported() { StreamId::default() } else { last_restore };
        config.load_offset_ids(&self.attributes, self.view.tail, last_restore);
    }

    pub fn is_being_imported(&self) -> bool {
        self.attributes.contains_key(Self::BEING_IMPORTED)
    }

    pub fn kind(&self) -> Kind {
        Kind::of(&self.attributes)
    }

    /// A copy of the tables, which costs nothing whatever their size.
    pub fn tables(&self) -> Tables {
        Tables { producers: self.producers.clone(), claims: self.claims.clone() }
    }

    /// Puts other tables in, and returns those that were there.
    pub fn replace_tables(&mut self, tables: Tables) -> Tables {
        Tables {
            producers: std::mem::replace(&mut self.producers, tables.producers),
            claims: std::mem::replace(&mut self.claims, tables.claims),
        }
    }

    pub fn touch(&mut self, moment: Moment) {
        self.set_active_at(moment.stamp_after(self.active_at));
    }

    /// The change that drops everything before `before`, unless that is gone already. What compaction has yet to
    /// reach stays.
    pub fn decide_trim(&self, before: Position, oldest: AppendEnd) -> Result<Option<Change>, Refusal> {
        let (earliest, limit) = (self.view.live()?.earliest, self.extras.trim_limit());
        let (before, oldest) = if before > limit { (limit, AppendEnd::unknown_from(limit)) } else { (before, oldest) };
        let is_news = |known: AppendEnd| known.position < oldest.position || self.stands_for_none(oldest);
        let learns_oldest = before == earliest && self.oldest.is_some_and(is_news);
        Ok((before > earliest || learns_oldest).then_some(Change::Trim { before, oldest }))
    }

    pub fn lifetime(&self, config: &Config) -> Lifetime {
        self.extras.lifetime(config)
    }

    /// When the stream expires if nothing more happens to it.
    pub fn deadline(&self, config: &Config, moment: Moment) -> Option<Timestamp> {
        let Lifetime { expiry, expiry_set_at, .. } = self.lifetime(config);
        let expiry = expiry.filter(|_| self.view.life == Life::Live)?;
        let idle_since = moment.corrected(self.active_at).max(moment.not_idle_before);
        Some(expiry.deadline(moment.corrected(expiry_set_at), idle_since))
    }

    /// When retention next has something to drop.
    pub fn trim_due(&self, config: &Config, moment: Moment) -> Option<Timestamp> {
        let limit = self.extras.trim_limit();
        let oldest = self.oldest.filter(|oldest| oldest.position <= limit && self.view.earliest < limit);
        self.lifetime(config).retention.releases(
            oldest.filter(|_| self.view.life == Life::Live)?,
            self.view.tail,
            moment,
        )
    }

    /// When the stream next needs work other than its expiry.
    pub fn upkeep_due(&self, config: &Config, moment: Moment) -> Option<Timestamp> {
        let for_extras = (!self.extras.is_empty()).then(|| self.extras.due(config, self.view, moment)).flatten();
        self.trim_due(config, moment).into_iter().chain(for_extras).min()
    }

    /// When the stream next changes by itself.
    pub fn due(&self, config: &Config, moment: Moment) -> Option<Timestamp> {
        self.deadline(config, moment).into_iter().chain(self.upkeep_due(config, moment)).min()
    }

    /// What this stream needs of its source, for itself and for its own forks.
    pub fn claim(&self, config: &Config) -> Option<Claim> {
        let has_claim = config.fork.is_some() && self.view.life != Life::Absent;
        has_claim.then(|| Claim::new(self.unneeded()[0].end..config.own_start()))
    }

    /// Records that one of this stream's forks came, went or was trimmed.
    pub fn replace_claim(&mut self, old: Option<Claim>, new: Option<Claim>) {
        self.claims.replace(old, new);
        if self.view.life != Life::Live {
            self.settle_deletion();
        }
    }

    /// The positions that nobody can read any more: those before what forks claim, and those after.
    pub fn unneeded(&self) -> [Range<Position>; 2] {
        let kept_from = if self.view.life == Life::Live { self.view.earliest } else { self.view.tail };
        let claimed = self.claims.hull().unwrap_or(kept_from..kept_from);
        [0..claimed.start.min(kept_from), claimed.end.min(kept_from)..kept_from]
    }

    /// An estimate of the memory that the state holds beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        let tree = |entries: usize, each: usize| if entries == 0 { 0 } else { 704 + entries * each };
        let extras = if self.extras.is_empty() { 0 } else { 512 + 512 * self.extras.attachments().count() };
        tree(self.producers.count(), 160) + tree(self.claims.distinct(), 80) + tree(self.attributes.len(), 64) + extras
    }
}
