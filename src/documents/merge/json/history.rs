//! The updates that a merger of JSON has been given, and which of their edits Automerge can do without.
//!
//! Automerge goes through every value that a key has ever had, whenever it reads or sets that key. But a value that has
//! been overwritten has no effect on any version that includes the overwriting edit. So such edits can be left out, as
//! long as Automerge is asked only about versions that have both edits or neither.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;

use super::paths::Paths;
use crate::documents::json::{Action, JsonEdit, Key};
use crate::documents::merge::graph::Node;

/// An edit, numbered in the order in which it was added.
pub type EditId = usize;

#[derive(Default)]
pub struct History {
    pub updates: Vec<Update>,
    pub edits: Vec<JsonEdit>,
    /// Automerge finds these out when it first takes an update, so the latest updates may have none yet.
    relations: Vec<Relation>,
    updates_with_relations: usize,
    /// The labels on the paths of the arrays that have lost an element.
    shortened_arrays: HashSet<Vec<Option<String>>>,
}

pub struct Update {
    pub parents: Box<[Node]>,
    pub edits: Range<EditId>,
}

/// How an edit relates to earlier ones.
pub struct Relation {
    pub update: Node,
    /// The edit that has set the innermost value around this one.
    pub within: Option<EditId>,
    /// For each value that it overwrites or removes, the edit that has set that, unless it came as part of a larger one.
    pub replaces: Vec<Option<EditId>>,
}

/// The edits that a replica leaves out, and the versions that it has right nevertheless.
#[derive(Default)]
pub struct Omissions {
    is_omitted: Vec<bool>,
    /// From this update on, no edit is left out and every version is right.
    first_recent: Node,
    /// The earlier updates whose versions are right.
    needed: BTreeSet<Node>,
}

impl Omissions {
    pub fn omits(&self, edit: EditId) -> bool {
        self.is_omitted.get(edit) == Some(&true)
    }

    pub fn count(&self) -> usize {
        self.is_omitted.iter().filter(|&&is_omitted| is_omitted).count()
    }

    /// If this holds for each update of a version, it holds for the version.
    pub fn is_right_at(&self, update: Node) -> bool {
        update >= self.first_recent || self.needed.contains(&update)
    }
}

fn labels(path: &[Key]) -> Vec<Option<String>> {
    path.iter().map(Paths::label).collect()
}

impl History {
    pub fn add(&mut self, parents: &[Node], edits: Vec<JsonEdit>) {
        let shortening =
            edits.iter().filter(|edit| matches!(&edit.action, Action::Splice(gone, _) if !gone.is_empty()));
        self.shortened_arrays.extend(shortening.map(|edit| labels(&edit.path)));
        self.updates.push(Update { parents: parents.into(), edits: self.edits.len()..self.edits.len() + edits.len() });
        self.edits.extend(edits);
    }

    pub fn empty_last_update(&mut self) {
        let Some(last) = self.updates.last_mut() else { return };
        last.edits.end = last.edits.start;
        self.edits.truncate(last.edits.end);
        self.relations.truncate(last.edits.end);
    }

    pub fn edits_with_relations(&self) -> usize {
        self.relations.len()
    }

    pub fn updates_with_relations(&self) -> usize {
        self.updates_with_relations
    }

    /// Takes the relations of the first update that has none yet.
    pub fn add_relations(&mut self, relations: Vec<Relation>) {
        self.relations.extend(relations);
        self.updates_with_relations += 1;
    }

    pub fn parents_from(&self, first: Node) -> impl Iterator<Item = Node> {
        self.updates[first..].iter().flat_map(|update| &update.parents).copied()
    }

    /// What can be left out before the `recent` latest updates with relations, if the versions of `asked` must be right.
    pub fn omissions(&self, recent: usize, asked: &[Node]) -> Omissions {
        let first_recent = self.updates_with_relations.saturating_sub(recent);
        let needed = self.parents_from(first_recent).chain(asked.iter().copied());
        let needed: BTreeSet<Node> = needed.filter(|&update| update < first_recent).collect();
        let relations = &self.relations[..self.relations.partition_point(|it| it.update < first_recent)];

        // Each pair is an edit, and the update that overwrites it.
        let overwrites = relations.iter().flat_map(|by| by.replaces.iter().flatten().map(|&edit| (edit, by.update)));
        let mut overwrites: Vec<_> = overwrites.filter(|&(edit, _)| !self.may_restore_element(edit)).collect();
        for versions in Vec::from_iter(needed.iter().copied()).chunks(u128::BITS as usize) {
            let included_in = self.included_in(versions, first_recent);
            overwrites.retain(|&(edit, by)| included_in[relations[edit].update] == included_in[by]);
        }
        let mut is_omitted = vec![false; relations.len()];
        overwrites.into_iter().for_each(|(edit, _)| is_omitted[edit] = true);

        // A removal is needed only if a value that Automerge gets would otherwise stay.
        let mut hides_kept_value = vec![false; relations.len()];
        for (edit, Relation { within, replaces, .. }) in relations.iter().enumerate() {
            hides_kept_value[edit] =
                replaces.iter().any(|old| old.is_none_or(|it| !is_omitted[it] || hides_kept_value[it]));
            is_omitted[edit] |= within.is_some_and(|outer| is_omitted[outer])
                || (matches!(self.edits[edit].action, Action::Remove) && !hides_kept_value[edit]);
        }
        Omissions { is_omitted, first_recent, needed }
    }

    /// Setting an element keeps it from a concurrent removal, and the indexes of later edits depend on that.
    fn may_restore_element(&self, edit: EditId) -> bool {
        let [array @ .., Key::Element(_)] = &self.edits[edit].path[..] else { return false };
        self.shortened_arrays.contains(&labels(array))
    }

    /// For each update before `end`, a bit for each of `versions` that includes it.
    fn included_in(&self, versions: &[Node], end: Node) -> Vec<u128> {
        let mut bits = vec![0; end];
        versions.iter().zip(0..).for_each(|(&update, number)| bits[update] |= 1 << number);
        for update in (0..end).rev() {
            self.updates[update].parents.iter().for_each(|&parent| bits[parent] |= bits[update]);
        }
        bits
    }
}
