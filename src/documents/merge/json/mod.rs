//! Merging concurrent edits of JSON, with the CRDT of the crate `automerge`.
//!
//! Automerge gets only the arrays, objects and strings on the paths that the updates edit. Every other value is a number
//! to it, which stands for that value's text. So a large document costs little, and numbers keep their digits. When an
//! update edits along a new path, Automerge starts again with that path added.
//!
//! Automerge also starts again once most of its edits have been overwritten, and the `history` says which of those it can
//! do without. So setting a key costs the same however often it has been set.
//!
//! Automerge takes each element and each character singly, so an update is refused if it would give Automerge too much.

mod differ;
mod history;
mod paths;
mod replica;
#[cfg(test)]
mod tests;
mod values;

use self::differ::Differ;
use self::history::{History, Omissions};
use self::paths::{Paths, target};
use self::replica::Replica;
use super::graph::{Graph, Node};
use crate::documents::error::{Error, UNREADABLE};
use crate::documents::json::{Json, JsonEdit};

/// Estimates of the memory for a value, and for an update, beyond their text.
const VALUE_BYTES: usize = 128;
const UPDATE_BYTES: usize = 1024;
const MUCH_TEXT_BYTES: usize = 64 << 10;
const MOST_RECENT_UPDATES: usize = 2048;
/// Taking in this many values costs about as much as an edit does.
const VALUES_PER_EDIT: usize = 16;

/// When edits are left out. That changes only the cost, and no result.
#[derive(Clone, Copy)]
struct Thresholds {
    /// Nothing is left out of this many of the latest updates, since writers are likely to build on any of them.
    recent_updates: usize,
    /// Leaving edits out is worth its cost if Automerge then has this many times fewer.
    reduction: usize,
}

pub struct JsonMerger {
    first: Json,
    paths: Paths,
    /// Whether further members of a table share one path. That saves new starts, but gives Automerge all the members.
    shares_paths: bool,
    history: History,
    edit_bytes: usize,
    /// How many of the latest updates a new replica gets whole. It rises above its threshold while writers lag further.
    recent_updates: usize,
    thresholds: Thresholds,
    /// It is built when it is needed, and dropped when the paths grow.
    replica: Option<Replica>,
    /// Once the replica has this many edits, it is checked for overwritten ones.
    check_at_edits: usize,
}

impl JsonMerger {
    pub fn new(first: Json) -> Self {
        Self::with_thresholds(first, Thresholds { recent_updates: 64, reduction: 4 })
    }

    fn with_thresholds(first: Json, thresholds: Thresholds) -> Self {
        Self {
            first,
            paths: Paths::default(),
            shares_paths: true,
            history: History::default(),
            edit_bytes: 0,
            recent_updates: thresholds.recent_updates,
            thresholds,
            replica: None,
            check_at_edits: 0,
        }
    }

    pub fn heap_bytes(&self) -> usize {
        let values = self.replica.as_ref().map_or(0, |replica| replica.values.by_number.len());
        self.first.len() + 2 * self.edit_bytes + self.history.updates.len() * UPDATE_BYTES + values * VALUE_BYTES
    }

    /// Whether Automerge would have to start again, or take in much text, before the next answer.
    pub fn has_much_to_catch_up(&self) -> bool {
        let waiting = &self.history.edits[self.history.edits_with_relations()..];
        self.replica.is_none() || waiting.iter().map(JsonEdit::heap_bytes).sum::<usize>() > MUCH_TEXT_BYTES
    }

    /// Adds the graph's next update.
    pub fn add(&mut self, parents: &[Node], edits: Vec<JsonEdit>) {
        for edit in &edits {
            self.edit_bytes += edit.heap_bytes();
            if self.paths.add(&target(edit).0, self.shares_paths) {
                self.replica = None;
            }
        }
        self.history.add(parents, edits);
    }

    /// Empties the last update, which was refused, so that it does not make later ones fail too.
    pub fn forget_last(&mut self) {
        self.history.empty_last_update();
        self.find_paths_again();
    }

    /// The edits from one version to a later one.
    pub fn edits_between(&mut self, graph: &Graph, from: &[Node], to: &[Node]) -> Result<Vec<JsonEdit>, Error> {
        let asked = [from, to].concat();
        let replica = match self.take_replica(&asked) {
            Err(Error::TooFarBehind) if std::mem::take(&mut self.shares_paths) => {
                self.find_paths_again();
                self.take_replica(&asked)?
            }
            taken => taken?,
        };
        let replica = &*self.replica.insert(replica);
        let changed = graph.difference(from, to).into_iter().flatten().flat_map(|node| replica.passed(node)).collect();
        Differ::edits_between(replica, [from, to].map(|it| replica.heads(it)), changed).ok_or(UNREADABLE)
    }

    fn find_paths_again(&mut self) {
        (self.paths, self.replica) = (Paths::default(), None);
        for edit in &self.history.edits {
            self.paths.add(&target(edit).0, self.shares_paths);
        }
    }

    /// A replica with all updates, which has the versions of `asked` right.
    fn take_replica(&mut self, asked: &[Node]) -> Result<Replica, Error> {
        let mut replica = match self.take_replica_if_right(asked) {
            Some(replica) => replica,
            None => {
                // A new start is needed anyway, so half of the usual saving will do.
                let omissions = self.omissions_below(2 * self.history.edits_with_relations(), asked);
                self.new_replica(omissions.unwrap_or_default())?
            }
        };
        for _ in self.history.updates_with_relations()..self.history.updates.len() {
            if replica.edit_count >= self.check_at_edits {
                replica = self.without_overwritten(replica, asked)?;
            }
            let relations = replica.add_next(&self.paths, &self.history)?;
            self.history.add_relations(relations);
        }
        Ok(replica)
    }

    fn take_replica_if_right(&mut self, asked: &[Node]) -> Option<Replica> {
        let (replica, taken) = (self.replica.take()?, self.history.updates_with_relations());
        let is_wrong = |&update: &Node| !replica.omissions.is_right_at(update);
        let Some(missing_parent) = self.history.parents_from(taken).filter(is_wrong).max() else {
            return (!asked.iter().any(is_wrong)).then_some(replica);
        };
        // Writers who lag this far would otherwise cause a new start with each update. What their parents have in common
        // lies further back still.
        if let enough @ ..=MOST_RECENT_UPDATES = 3 * (taken - missing_parent) {
            self.recent_updates = self.recent_updates.max(enough);
        }
        None
    }

    fn without_overwritten(&mut self, replica: Replica, asked: &[Node]) -> Result<Replica, Error> {
        let omissions = self.omissions_below(replica.edit_count, asked);
        self.recent_updates = (self.recent_updates - self.recent_updates / 4).max(self.thresholds.recent_updates);
        let Some(omissions) = omissions else {
            self.check_at_edits = 2 * replica.edit_count;
            return Ok(replica);
        };
        drop(replica);
        self.new_replica(omissions)
    }

    /// What can be left out, if far fewer than `edit_count` edits then remain. A small saving does not pay, since a
    /// question about an earlier version would need another new start.
    fn omissions_below(&self, edit_count: usize, asked: &[Node]) -> Option<Omissions> {
        let omissions = self.history.omissions(self.recent_updates, asked);
        let kept = self.history.edits_with_relations() - omissions.count();
        (self.thresholds.reduction * kept <= edit_count).then_some(omissions)
    }

    /// It has the updates whose relations are known.
    fn new_replica(&mut self, omissions: Omissions) -> Result<Replica, Error> {
        let mut replica = Replica::new(&self.first, &self.paths, omissions)?;
        for _ in 0..self.history.updates_with_relations() {
            replica.add_next(&self.paths, &self.history)?;
        }
        let cost = replica.edit_count + replica.values.by_number.len() / VALUES_PER_EDIT;
        self.check_at_edits = self.thresholds.reduction * (cost + self.recent_updates);
        Ok(replica)
    }
}
