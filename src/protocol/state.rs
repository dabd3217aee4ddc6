//! A stream's state, and how a change moves it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::fork::Claims;
use super::producer::Producers;
use super::{
    Append, AppendEnd, Attributes, Change, Claim, Config, Kind, Life, Moment, Position, Producer, Refusal, Timestamp,
    View,
};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub view: View,
    /// The last read or write, from which a sliding TTL counts. It goes back only from a wrong time.
    pub active_at: Timestamp,
    /// The first append that is kept, from which retention counts.
    pub(super) oldest: Option<AppendEnd>,
    pub(super) stream_seq: Option<Box<[u8]>>,
    pub(super) producers: Producers,
    pub(super) closed_by: Option<Box<Producer>>,
    pub(super) claims: Claims,
    pub attributes: Attributes,
}

/// The parts of a [`State`] that can have very many entries, and which stores therefore save apart from the rest.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tables {
    pub producers: Producers,
    pub claims: Claims,
}

impl State {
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
            }
            Change::Append(append) => self.append(append),
            Change::Trim { before, oldest } => self.trim(*before, *oldest),
            Change::Delete => {
                (self.producers, self.closed_by, self.stream_seq) = Default::default();
                self.settle_deletion();
            }
        }
    }

    fn append(&mut self, append: &Append) {
        self.active_at = append.at;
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
        self.oldest = (before < self.view.tail).then_some(oldest);
    }

    fn settle_deletion(&mut self) {
        self.view.life = if self.claims.distinct() > 0 { Life::SoftDeleted } else { Life::Absent };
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
        self.active_at = moment.stamp_after(self.active_at);
    }

    /// The change that drops everything before `before`, unless that is gone already.
    pub fn decide_trim(&self, before: Position, oldest: AppendEnd) -> Result<Option<Change>, Refusal> {
        let earliest = self.view.live()?.earliest;
        let learns_oldest = before == earliest && self.oldest.is_some_and(|known| known.position < oldest.position);
        Ok((before > earliest || learns_oldest).then_some(Change::Trim { before, oldest }))
    }

    /// When the stream expires if nothing more happens to it.
    pub fn deadline(&self, config: &Config, moment: Moment) -> Option<Timestamp> {
        let expiry = config.expiry.filter(|_| self.view.life == Life::Live)?;
        let idle_since = moment.corrected(self.active_at).max(moment.not_idle_before);
        Some(expiry.deadline(moment.corrected(config.created_at), idle_since))
    }

    /// When retention next has something to drop.
    pub fn trim_due(&self, config: &Config, moment: Moment) -> Option<Timestamp> {
        config.retention.releases(self.oldest.filter(|_| self.view.life == Life::Live)?, self.view.tail, moment)
    }

    /// When the stream next changes by itself.
    pub fn due(&self, config: &Config, moment: Moment) -> Option<Timestamp> {
        self.deadline(config, moment).into_iter().chain(self.trim_due(config, moment)).min()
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
        tree(self.producers.count(), 160) + tree(self.claims.distinct(), 80) + tree(self.attributes.len(), 64)
    }
}
