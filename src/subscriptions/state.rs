//! A subscription's cursors and its wake, and the rules that move them. There is no I/O here.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::failure::{conflict, fenced};
use crate::http::Problem;
use crate::protocol::{Config, Name, Offset, StreamId, Timestamp, View};

const FIRST_BACKOFF_MILLIS: u64 = 1000;
const LAST_BACKOFF_MILLIS: u64 = 60_000;
/// A node has this long to write a wake event, before another node may do so.
const ANNOUNCEMENT_LEASE_SECONDS: u64 = 10;
/// The most streams that one wake lists. The rest wait for the next wake.
const STREAMS_PER_WAKE: usize = 1000;

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub is_explicit: bool,
    /// The stream that had the name. It is zero while there is none.
    pub stream: StreamId,
    pub acked: Offset,
    /// The position of the tail when a wake was last issued for it. That tells of a loss if the stream goes during a restart.
    #[serde(default)]
    pub woken_to: u64,
}

impl Link {
    pub fn to_json(self, name: &Name) -> Value {
        json!({
            "path": name,
            "link_type": if self.is_explicit { "explicit" } else { "glob" },
            "acked_offset": self.acked.to_string(),
        })
    }
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    #[default]
    Idle,
    /// A wake is still to be delivered. If a call has given out its token, that works until `lease_ends`.
    Waking { failures: u32, next_attempt_at: Timestamp, lease_ends: Option<Timestamp> },
    /// Its webhook has not answered yet.
    Calling { failures: u32, lease_ends: Timestamp },
    /// Its event is in the wake stream, and nobody has claimed it.
    Announced { repeats: u32, again_at: Timestamp },
    /// A worker holds the lease. `holder` is its name, which a webhook does not have.
    Leased { holder: Option<String>, expires_at: Timestamp },
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wake {
    pub generation: u64,
    pub id: String,
    pub phase: Phase,
    /// When and why the last delivery failed, unless one has worked since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_error: Option<(Timestamp, String)>,
    /// When a lease last ran out, unless a cursor has moved since. The next delivery may well work, and must not hide that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease_ran_out_at: Option<Timestamp>,
    /// How much data has gone before it was acknowledged, over the subscription's life. Data that came and went while no
    /// node was looking is not known.
    #[serde(default)]
    pub lost_bytes: u64,
}

impl Wake {
    /// Fences the wake before it.
    pub fn issue(&mut self, id: String, failures: u32, at: Timestamp) {
        self.phase = Phase::Waking { failures, next_attempt_at: at, lease_ends: None };
        (self.generation, self.id) = (self.generation + 1, format!("w_{id}"));
    }

    /// For when the worker is done, or there is nothing left to do.
    pub fn finish(&mut self) {
        (self.phase, self.last_error, self.lease_ran_out_at) = (Phase::Idle, None, None);
    }

    pub fn failures(&self) -> u32 {
        match self.phase {
            Phase::Waking { failures, .. } | Phase::Calling { failures, .. } => failures,
            _ => 0,
        }
    }

    /// Until when the wake's token works.
    pub fn lease_ends(&self) -> Option<Timestamp> {
        match self.phase {
            Phase::Waking { lease_ends, .. } => lease_ends,
            Phase::Calling { lease_ends: time, .. } | Phase::Leased { expires_at: time, .. } => Some(time),
            Phase::Idle | Phase::Announced { .. } => None,
        }
    }

    /// Notes why a delivery has failed, and plans the next, after a pause of no less than `least`.
    pub fn fail(&mut self, cause: String, now: Timestamp, least: Duration) {
        self.last_error = Some((now, cause));
        self.back_off(now, fastrand::f64(), least);
    }

    /// `jitter` is from 0 to 1, and moves the pause by up to a fifth either way.
    fn back_off(&mut self, now: Timestamp, jitter: f64, least: Duration) {
        let pause =
            (FIRST_BACKOFF_MILLIS << self.failures().min(16)).min(LAST_BACKOFF_MILLIS) as f64 * (0.8 + 0.4 * jitter);
        let next_attempt_at = Timestamp(now.0 + (pause as u64).max(least.as_millis() as u64));
        self.phase = Phase::Waking {
            failures: self.failures().saturating_add(1),
            next_attempt_at,
            lease_ends: self.lease_ends(),
        };
    }

    /// Postpones an event that is due, and returns whether it was. Only the node that commits this writes the event.
    pub fn lease_announcement(&mut self, now: Timestamp) -> bool {
        let (Phase::Waking { next_attempt_at: due, .. } | Phase::Announced { again_at: due, .. }) = &mut self.phase
        else {
            return false;
        };
        let is_due = *due <= now;
        if is_due {
            *due = now.plus_seconds(ANNOUNCEMENT_LEASE_SECONDS);
        }
        is_due
    }

    /// An event can be trimmed, or its reader can die, so it is repeated: after a minute, and at last hourly.
    pub fn announced(&mut self, now: Timestamp) {
        self.last_error = None;
        let repeats = if let Phase::Announced { repeats, .. } = self.phase { repeats.saturating_add(1) } else { 0 };
        self.phase = Phase::Announced { repeats, again_at: now.plus_seconds((60 << repeats.min(6)).min(3600)) };
    }

    pub fn lease(&mut self, holder: Option<String>, now: Timestamp, millis: u64) {
        self.last_error = None;
        self.phase = Phase::Leased { holder, expires_at: Timestamp(now.0 + millis) };
    }

    pub fn fence(&self, generation: u64, id: &str, now: Timestamp) -> Result<(), Problem> {
        let is_held = self.generation == generation && self.id == id && self.lease_ends().is_some_and(|end| now < end);
        if is_held { Ok(()) } else { Err(fenced()) }
    }

    pub fn holder(&self) -> Option<String> {
        if let Phase::Leased { holder, .. } = &self.phase { holder.clone() } else { None }
    }

    pub fn check_unclaimed(&self) -> Result<(), Problem> {
        let Some(holder) = self.holder() else { return Ok(()) };
        let problem = conflict("ALREADY_CLAIMED", "another worker holds the lease; wait for the next wake");
        Err(problem.with_field("current_holder", holder).with_field("generation", self.generation))
    }
}

#[derive(Default)]
pub struct State {
    pub wake: Wake,
    pub links: BTreeMap<Name, Link>,
    /// The tails of the linked streams that have data beyond their cursors.
    pub pending: BTreeMap<Name, Offset>,
    /// The links that have changed since they were stored.
    pub unsaved: BTreeSet<Name>,
    /// Whether the last wake left work and moved no cursor.
    pub is_stuck: bool,
    /// Where the last wake's list was cut off, so that busy streams cannot starve the rest.
    listed_to: Option<Name>,
}

impl State {
    /// Ends a lease that has run out, and a wake whose event would only lead to a refused claim.
    pub fn settle(&mut self, now: Timestamp) {
        match self.wake.phase {
            Phase::Leased { expires_at, .. } if expires_at <= now => {
                (self.wake.phase, self.wake.lease_ran_out_at) = (Phase::Idle, Some(expires_at));
            }
            Phase::Announced { .. } if self.pending.is_empty() => self.wake.phase = Phase::Idle,
            _ => {}
        }
    }

    /// Starts a wake for the pending data.
    pub fn issue_wake(&mut self, id: String, failures: u32, at: Timestamp) {
        self.wake.issue(id, failures, at);
        for (name, tail) in self.pending.iter().take(STREAMS_PER_WAKE) {
            if let Some(link) = self.links.get_mut(name).filter(|link| link.woken_to <= link.acked.position) {
                link.woken_to = tail.position;
                self.unsaved.insert(name.clone());
            }
        }
    }

    /// Takes over from a state that another node's write has outdated. Returns the streams that must be looked at.
    pub fn take_over(&mut self, earlier: Self) -> BTreeSet<Name> {
        let names = earlier.links.keys().chain(self.links.keys());
        let mut to_recheck: BTreeSet<Name> =
            names.filter(|name| earlier.links.get(name) != self.links.get(name)).cloned().collect();
        (self.is_stuck, self.listed_to) = (earlier.is_stuck && to_recheck.is_empty(), earlier.listed_to);
        to_recheck.extend(earlier.pending.keys().cloned());
        // The old tails tell how much is lost if a stream turns out to have gone.
        self.pending.extend(
            earlier
                .pending
                .into_iter()
                .filter(|(name, _)| self.links.get(name).is_some_and(|link| Some(link) == earlier.links.get(name))),
        );
        to_recheck
    }

    pub fn set_link(&mut self, name: &Name, link: Option<Link>) {
        let old = match link {
            Some(link) => self.links.insert(name.clone(), link),
            None => self.links.remove(name),
        };
        if old != link {
            self.unsaved.insert(name.clone());
        }
        if link.is_none_or(|link| self.pending.get(name).is_some_and(|tail| tail.position <= link.acked.position)) {
            self.pending.remove(name);
        }
    }

    pub fn explicit(&self) -> impl Iterator<Item = &Name> {
        self.links.iter().filter(|(_, link)| link.is_explicit).map(|(name, _)| name)
    }

    /// Links a stream at its tail, unless it is linked already.
    pub fn link_at_tail(&mut self, name: &Name, stream: Option<(&Config, View)>, is_explicit: bool) {
        let at_tail = stream.map_or_else(Link::default, |(config, view)| Link {
            is_explicit,
            stream: config.original_id(),
            acked: config.offset(view.tail),
            woken_to: 0,
        });
        let link = self.links.get(name).copied().unwrap_or(at_tail);
        self.set_link(name, Some(Link { is_explicit: is_explicit || link.is_explicit, ..link }));
    }

    /// Takes in how a covered stream is now. One that is new to the subscription is read from its start.
    pub fn observe(&mut self, name: &Name, stream: Option<(&Config, View)>) {
        let known = self.links.get(name).copied().unwrap_or_default();
        let is_same = stream.is_some_and(|(config, _)| config.original_id() == known.stream);
        let known_tail = self.pending.remove(name).map_or(known.woken_to, |tail| tail.position);
        if !is_same {
            self.wake.lost_bytes += known_tail.saturating_sub(known.acked.position);
        }
        let Some((config, view)) = stream else {
            return self.set_link(name, known.is_explicit.then_some(Link { is_explicit: true, ..Link::default() }));
        };
        let cursor = if is_same { known.acked.position } else { config.own_start() };
        let position = cursor.max(view.earliest);
        self.wake.lost_bytes += position - cursor;
        let (acked, woken_to) = (config.offset(position), if is_same { known.woken_to } else { 0 });
        self.set_link(name, Some(Link { stream: config.original_id(), acked, woken_to, ..known }));
        if view.tail > position {
            self.pending.insert(name.clone(), config.offset(view.tail));
        }
    }

    /// A cursor never goes back, and never passes to another stream of the same name.
    pub fn acknowledge(&mut self, name: &Name, stream: StreamId, offset: Offset) {
        if let Some(link) =
            self.links.get(name).filter(|link| link.stream == stream && link.acked.position < offset.position)
        {
            self.set_link(name, Some(Link { acked: offset, ..*link }));
            (self.is_stuck, self.wake.lease_ran_out_at) = (false, None);
        }
    }

    pub fn pending_bytes(&self) -> u64 {
        let cursor = |name| self.links.get(name).map_or(0, |link: &Link| link.acked.position);
        self.pending.iter().map(|(name, tail)| tail.position.saturating_sub(cursor(name))).sum()
    }

    /// The streams for a wake to list: first those with pending data, and then idle ones up to the limit.
    pub fn snapshot(&mut self) -> Snapshot {
        let is_later = |name: &&Name| self.listed_to.as_ref().is_none_or(|last| *name > last);
        let pending = self.pending.keys().filter(is_later).chain(self.pending.keys().filter(|name| !is_later(name)));
        let names =
            pending.chain(self.links.keys().filter(|name| !self.pending.contains_key(name))).take(STREAMS_PER_WAKE);
        let entry = |name: &Name| Some((name.clone(), *self.links.get(name)?, self.pending.get(name).copied()));
        let entries: Vec<_> = names.filter_map(entry).collect();
        self.listed_to =
            entries.last().filter(|_| self.pending.len() > STREAMS_PER_WAKE).map(|(name, ..)| name.clone());
        Snapshot(entries)
    }
}

/// Each stream's link, and its tail if that is beyond the cursor.
pub struct Snapshot(Vec<(Name, Link, Option<Offset>)>);

impl Snapshot {
    pub fn to_json(&self) -> Value {
        let describe = |(name, link, tail): &(Name, Link, Option<Offset>)| {
            let mut entry = link.to_json(name);
            (entry["tail_offset"], entry["has_pending"]) =
                (tail.unwrap_or(link.acked).to_string().into(), tail.is_some().into());
            entry
        };
        self.0.iter().map(describe).collect()
    }

    pub fn pending(&self) -> impl Iterator<Item = &Name> {
        self.0.iter().filter(|(.., tail)| tail.is_some()).map(|(name, ..)| name)
    }

    pub fn acknowledge_all(&self, state: &mut State) {
        for (name, link, tail) in &self.0 {
            state.acknowledge(name, link.stream, tail.unwrap_or(link.acked));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retries_double_from_a_second_to_a_minute_with_a_fifth_of_jitter() {
        for (failures, jitter, millis) in
            [(0, 0.5, 1000), (1, 0.0, 1600), (5, 0.5, 32_000), (6, 0.5, 60_000), (u32::MAX, 1.0, 72_000)]
        {
            let mut wake = Wake::default();
            wake.issue(String::new(), failures, Timestamp(0));
            wake.back_off(Timestamp(0), jitter, Duration::ZERO);
            assert!(
                matches!(wake.phase, Phase::Waking { next_attempt_at, .. } if next_attempt_at.0.abs_diff(millis) <= 1)
            );
        }
    }
}
