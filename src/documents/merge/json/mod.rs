//! Merging concurrent edits of JSON, with the CRDT of the crate `automerge`.
//!
//! Automerge gets only the arrays, objects and strings on the paths that the updates edit. Every other value is a number
//! to it, which stands for that value's text. So a large document costs little, and numbers keep their digits. When an
//! update edits along a new path, Automerge starts again with that path added.
//!
//! Automerge takes each element and each character singly, and goes through a whole array or string for each one that it
//! removes. So an update is refused if it would give Automerge too much, or have it remove too much.

mod differ;
mod paths;
mod replica;

use self::differ::Differ;
use self::paths::{Paths, target};
use self::replica::Replica;
use super::graph::{Graph, Node};
use crate::documents::error::{Error, UNREADABLE};
use crate::documents::json::{Json, JsonEdit};

/// Estimates of the memory for a value, and for an update, beyond their text.
const VALUE_BYTES: usize = 128;
const UPDATE_BYTES: usize = 1024;

pub struct JsonMerger {
    first: Json,
    paths: Paths,
    /// Whether further members of a table share one path. That saves new starts, but gives Automerge all the members.
    shares_paths: bool,
    updates: Vec<(Box<[Node]>, Vec<JsonEdit>)>,
    edit_bytes: usize,
    /// It is built when it is needed, and dropped when the paths grow.
    replica: Option<Replica>,
}

impl JsonMerger {
    pub fn new(first: Json) -> Self {
        Self { first, paths: Paths::default(), shares_paths: true, updates: Vec::new(), edit_bytes: 0, replica: None }
    }

    pub fn heap_bytes(&self) -> usize {
        let values = self.replica.as_ref().map_or(0, |replica| replica.values.by_number.len());
        self.first.len() + 2 * self.edit_bytes + self.updates.len() * UPDATE_BYTES + values * VALUE_BYTES
    }

    /// Adds the graph's next update.
    pub fn add(&mut self, parents: &[Node], edits: Vec<JsonEdit>) {
        for edit in &edits {
            self.edit_bytes += edit.heap_bytes();
            if self.paths.add(&target(edit).0, self.shares_paths) {
                self.replica = None;
            }
        }
        self.updates.push((parents.into(), edits));
    }

    /// Empties the last update, which was refused, so that it does not make later ones fail too.
    pub fn forget_last(&mut self) {
        self.updates.last_mut().into_iter().for_each(|(_, edits)| edits.clear());
        self.find_paths_again();
    }

    fn find_paths_again(&mut self) {
        (self.paths, self.replica) = (Paths::default(), None);
        for edit in self.updates.iter().flat_map(|(_, edits)| edits) {
            self.paths.add(&target(edit).0, self.shares_paths);
        }
    }

    fn take_replica(&mut self) -> Result<Replica, Error> {
        let mut replica = self.replica.take().map_or_else(|| Replica::new(&self.first, &self.paths), Ok)?;
        for (parents, edits) in &self.updates[replica.updates.len()..] {
            replica.add(&self.paths, parents, edits)?;
        }
        Ok(replica)
    }

    /// The edits from one version to a later one.
    pub fn edits_between(&mut self, graph: &Graph, from: &[Node], to: &[Node]) -> Result<Vec<JsonEdit>, Error> {
        let replica = match self.take_replica() {
            Err(Error::TooFarBehind) if std::mem::take(&mut self.shares_paths) => {
                self.find_paths_again();
                self.take_replica()?
            }
            taken => taken?,
        };
        let replica = &*self.replica.insert(replica);
        let changed =
            graph.difference(from, to).into_iter().flatten().flat_map(|node| &replica.updates[node].1).collect();
        Differ::edits_between(replica, [from, to].map(|it| replica.heads(it)), changed).ok_or(UNREADABLE)
    }
}
