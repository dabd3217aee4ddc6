//! Automerge's copy of a document, with the version that each update has in it.
//!
//! Automerge finds an index at once in its latest version. In any other, it goes through the array or string, and does so
//! again for each item that it removes. An update that would take many such steps is therefore made on a fork, in which
//! its parents are the latest version.

use std::cmp::Reverse;
use std::collections::HashMap;

use automerge::transaction::{Transactable, Transaction};
use automerge::{ActorId, Automerge, ChangeHash, ObjId, PatchLog, ROOT, ReadDoc};
use indexmap::IndexSet;

use super::history::{EditId, History, Omissions, Relation};
use super::paths::Paths;
use super::values::{Cost, ENCODING, Touched, Values};
use crate::documents::error::{Error, UNREADABLE};
use crate::documents::json::{Json, JsonEdit};
use crate::documents::merge::graph::Node;

/// A fork costs about as much as this many steps for each of Automerge's operations, and for each of its changes.
const FORK_STEPS_PER_OPERATION: u64 = 32;
const FORK_STEPS_PER_CHANGE: u64 = 256;

pub struct Replica {
    pub crdt: Automerge,
    pub values: Values,
    pub omissions: Omissions,
    /// How many edits Automerge has been given.
    pub edit_count: usize,
    first_head: ChangeHash,
    /// For each update, its version in Automerge, and the objects on the paths of its edits.
    updates: Vec<(Vec<Head>, Vec<ObjId>)>,
    actors: IndexSet<ActorId>,
    /// The edit that has set each value, if that was set by itself.
    set_by: HashMap<ObjId, EditId>,
}

/// One of Automerge's changes. It includes all changes of the same actor that have a lower `seq`.
#[derive(Clone, Copy)]
struct Head {
    actor: usize,
    seq: u64,
    hash: ChangeHash,
}

/// The change that some edits have made, if they have made any, and what each has met.
type Made = (Option<ChangeHash>, Vec<Touched>);

impl Replica {
    pub fn new(first: &Json, paths: &Paths, omissions: Omissions) -> Result<Self, Error> {
        let (mut crdt, mut values) = (Automerge::new_with_encoding(ENCODING), Values::default());
        let mut change = crdt.transaction();
        values.create(&mut change, paths, first).ok_or_else(|| failure(&values.cost))?;
        let first_head = change.commit().0.ok_or(UNREADABLE)?;
        let (updates, actors, set_by) = Default::default();
        Ok(Self { crdt, values, omissions, edit_count: 0, first_head, updates, actors, set_by })
    }

    pub fn heads(&self, version: &[Node]) -> Vec<ChangeHash> {
        match self.latest_of_each_actor(version) {
            heads if heads.is_empty() => vec![self.first_head],
            heads => heads.into_iter().map(|head| head.hash).collect(),
        }
    }

    /// The objects on the paths of an update's edits.
    pub fn passed(&self, update: Node) -> &[ObjId] {
        &self.updates[update].1
    }

    /// Takes the history's next update, and returns the relations of its edits, except those that are left out.
    pub fn add_next(&mut self, paths: &Paths, history: &History) -> Result<Vec<Relation>, Error> {
        let (node, update) = (self.updates.len(), &history.updates[self.updates.len()]);
        let kept: Vec<EditId> = update.edits.clone().filter(|&edit| !self.omissions.omits(edit)).collect();
        let edits: Vec<&JsonEdit> = kept.iter().map(|&edit| &history.edits[edit]).collect();
        let (hash, touched) = match edits[..] {
            [] => Made::default(),
            _ => self.make(paths, &self.heads(&update.parents), &edits).ok_or_else(|| failure(&self.values.cost))?,
        };
        let (mut passed, mut relations) = (Vec::new(), Vec::new());
        for (edit, touched) in kept.into_iter().zip(touched) {
            let setter = |value| self.set_by.get(value).copied();
            let within = touched.passed.iter().rev().find_map(setter);
            relations.push(Relation { update: node, within, replaces: touched.replaced.iter().map(setter).collect() });
            self.set_by.extend(touched.set.map(|value| (value, edit)));
            passed.extend(touched.passed);
        }
        let heads = match hash {
            Some(hash) => {
                let change = self.crdt.get_change_meta_by_hash(&hash).ok_or(UNREADABLE)?;
                vec![Head { actor: self.actors.insert_full(change.actor.into_owned()).0, seq: change.seq, hash }]
            }
            None => self.latest_of_each_actor(&update.parents),
        };
        self.updates.push((heads, passed));
        self.edit_count += edits.len();
        Ok(relations)
    }

    fn make(&mut self, paths: &Paths, heads: &[ChangeHash], edits: &[&JsonEdit]) -> Option<Made> {
        let Self { crdt, values, .. } = self;
        let mut make_in = |mut change: Transaction, max_steps| {
            values.cost = Cost::with_max_steps(max_steps);
            let touched: Option<_> = edits.iter().map(|edit| values.edit(&mut change, paths, edit)).collect();
            touched.map(|touched| (change.commit().0, touched)).ok_or(values.cost.is_too_slow())
        };
        if crdt.get_heads().iter().all(|latest| heads.contains(latest)) {
            return make_in(crdt.transaction(), None).ok();
        }
        let size = crdt.stats();
        let fork_steps = FORK_STEPS_PER_OPERATION * size.num_ops + FORK_STEPS_PER_CHANGE * size.num_changes;
        match make_in(crdt.transaction_at(PatchLog::inactive(), heads).ok()?, Some(fork_steps as usize)) {
            Err(true) => {}
            made => return made.ok(),
        }
        // The later of two concurrent operations is the one with the higher number. The fork goes on from the number of
        // this change, which leaves no trace in the content.
        let mut numbered = crdt.transaction_at(PatchLog::inactive(), heads).ok()?;
        numbered.put(ROOT, "", ()).and_then(|()| numbered.delete(ROOT, "")).ok()?;
        let start = numbered.commit().0?;
        let mut fork = crdt.fork_at(&[start]).ok()?;
        let made = make_in(fork.transaction(), None).ok()?;
        crdt.apply_changes(fork.get_last_local_change()).ok().map(|()| made)
    }

    /// An update that makes no change passes its parents' heads on, and this keeps those from piling up.
    fn latest_of_each_actor(&self, version: &[Node]) -> Vec<Head> {
        let mut heads: Vec<Head> = version.iter().flat_map(|&node| &self.updates[node].0).copied().collect();
        heads.sort_by_key(|head| (head.actor, Reverse(head.seq)));
        heads.dedup_by_key(|head| head.actor);
        heads
    }
}

/// Why an edit has failed.
fn failure(cost: &Cost) -> Error {
    if cost.is_too_large() { Error::TooFarBehind } else { UNREADABLE }
}
