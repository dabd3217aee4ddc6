//! Merging concurrent edits of text, by the method of Eg-walker (Gentle and Kleppmann, 2025).
//!
//! To place an edit, the [`Runs`] are set to show the version that its writer had. Text that others have inserted at the
//! same place is then ordered as in FugueMax, with the authors' names as the last resort. That keeps each writer's text
//! together, and gives the same result in whatever order the updates arrive.
//!
//! The crate `diamond-types` does the same, and merged the records of earlier releases. It rebuilds its state for each
//! merge, though, so an edit costs more the longer that writers overlap. A test checks that both agree.

use std::cmp::Ordering;
use std::ops::Range;

use indexmap::IndexSet;

use super::graph::{Graph, Node};
use super::runs::{Id, NOT_INSERTED, Place, Run, Runs, View};
use crate::documents::text::TextEdit;

/// Estimates of the memory for a run, and for what is known about an update.
const RUN_BYTES: usize = 128;
const UPDATE_BYTES: usize = 128;

pub struct TextMerger {
    runs: Runs,
    first_length: usize,
    /// The characters with the ids from `first_length` on.
    inserted: Vec<char>,
    authors: IndexSet<Box<str>>,
    /// For each update, the characters that it inserts or deletes. Either adds 1 to their state.
    changed: Vec<Box<[Range<Id>]>>,
    /// The version that each view shows.
    versions: [Vec<Node>; 3],
}

impl TextMerger {
    /// It needs only the length of the text that all updates start from.
    pub fn new(length: usize) -> Self {
        Self {
            runs: Runs::new(length),
            first_length: length,
            inserted: Vec::new(),
            authors: IndexSet::new(),
            changed: Vec::new(),
            versions: Default::default(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.runs.count() * RUN_BYTES + self.changed.len() * UPDATE_BYTES + size_of_val(&*self.inserted)
    }

    pub fn length_at(&mut self, graph: &Graph, version: &[Node]) -> Option<usize> {
        self.show(graph, View::Writer, version).map(|()| self.runs.length(View::Writer))
    }

    /// Adds the graph's next update. Returns `None` if its edits do not fit its parents' text.
    pub fn add(&mut self, graph: &Graph, author: &str, parents: &[Node], edits: &[TextEdit]) -> Option<()> {
        self.show(graph, View::Writer, parents)?;
        let (author, mut changed) = (self.authors.insert_full(author.into()).0 as u32, Vec::new());
        // From the back, so that no edit moves the next.
        for TextEdit { range, text } in edits.iter().rev() {
            let mut remaining = range.len();
            while remaining > 0 {
                let found = self.runs.find(range.start)?;
                let ids = found.start..found.end.min(found.start + remaining);
                self.runs.cut_before(ids.start).and(self.runs.cut_before(ids.end))?;
                self.runs.add_to_state(ids.clone(), View::Writer, 1)?;
                remaining -= ids.len();
                changed.push(ids);
            }
            if !text.is_empty() {
                changed.push(self.insert(author, range.start, text)?);
            }
        }
        self.versions[View::Writer as usize] = vec![self.changed.len()];
        self.changed.push(changed.into());
        Some(())
    }

    /// The edits from one version to a later one. `view` is the one that is likely to be near the first.
    pub fn edits_between(&mut self, graph: &Graph, view: View, from: &[Node], to: &[Node]) -> Option<Vec<TextEdit>> {
        self.show(graph, view, from).and(self.show(graph, View::After, to))?;
        let (mut edits, mut is_later) = (Vec::<TextEdit>::new(), true);
        self.runs.each_difference(view, |position, run| {
            let mut edit = edits.pop_if(|last| last.range.end == position);
            let TextEdit { range, text } =
                edit.get_or_insert(TextEdit { range: position..position, text: String::new() });
            match run.ids.start.checked_sub(self.first_length) {
                _ if run.visible(view) > 0 => range.end += run.ids.len(),
                Some(start) => text.extend(&self.inserted[start..start + run.ids.len()]),
                None => is_later = false,
            }
            edits.extend(edit);
        });
        is_later.then_some(edits)
    }

    fn show(&mut self, graph: &Graph, view: View, version: &[Node]) -> Option<()> {
        let shown = std::mem::replace(&mut self.versions[view as usize], version.into());
        for (nodes, change) in graph.difference(&shown, version).into_iter().zip([-1, 1]) {
            for ids in nodes.into_iter().flat_map(|node| &self.changed[node]) {
                self.runs.add_to_state(ids.clone(), view, change)?;
            }
        }
        Some(())
    }

    fn insert(&mut self, author: u32, position: usize, text: &str) -> Option<Range<Id>> {
        let (mut left, mut place) = (None, (0, 0));
        if let Some(before) = position.checked_sub(1) {
            let id = *left.insert(self.runs.find(before)?.start);
            self.runs.cut_before(id + 1)?;
            place = self.runs.place_of(id).map(|(chunk, run)| (chunk, run + 1))?;
        }
        let first = self.first_length + self.inserted.len();
        self.inserted.extend(text.chars());
        let (ids, right) = (first..self.first_length + self.inserted.len(), self.runs.next_known_to_writer(place));
        let run = Run { ids: ids.clone(), left, right, author, states: [NOT_INSERTED; 3] };
        self.runs.insert(self.place_among_concurrent(&run, place), run);
        self.runs.add_to_state(ids.clone(), View::Writer, 1).map(|()| ids)
    }

    /// Where a new run goes among those between its neighbours, none of which its writer had seen.
    fn place_among_concurrent(&self, new: &Run, start: Place) -> Place {
        let order = |id: Option<Id>| id.map(|id| (self.runs.place_of(id), id));
        let (own_left, own_right) = (order(new.left), order(new.right));
        // While it is undecided whether the new run comes before the last ones, `chosen` stays behind.
        let (mut next, mut chosen, mut is_undecided) = (start, start, false);
        while let Some(((chunk, number), other)) = self.runs.at_or_after(next)
            && Some(other.ids.start) != new.right
        {
            match order(other.left).cmp(&own_left) {
                Ordering::Less => break,
                // It was inserted after one that has been passed, and stays with that.
                Ordering::Greater => {}
                Ordering::Equal if other.right != new.right => {
                    is_undecided = other.right.is_some() && (new.right.is_none() || order(other.right) < own_right);
                }
                Ordering::Equal if self.authors[new.author as usize] < self.authors[other.author as usize] => break,
                Ordering::Equal => is_undecided = false,
            }
            next = (chunk, number + 1);
            if !is_undecided {
                chosen = next;
            }
        }
        chosen
    }
}

#[cfg(test)]
mod tests {
    use diamond_types::LocalVersion;
    use diamond_types::list::OpLog;
    use ropey::Rope;

    use super::*;
    use crate::documents::text::edit_text;

    /// Writers crowd around a few places, and build on any earlier versions. Some updates are never built on or shown.
    #[test]
    fn every_version_has_the_text_that_diamond_types_gives_it() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut merger, mut graph, mut peer) = (TextMerger::new(0), Graph::default(), OpLog::new());
            let (mut versions, mut fresh) = (Vec::<(Node, LocalVersion)>::new(), '\u{4E00}'..);
            let (mut whole, mut text) = (Vec::new(), Rope::new());
            for _ in 0..if seed % 30 == 0 { 400 } else { 40 } {
                let (mut parents, mut version) = (Vec::new(), LocalVersion::new());
                for _ in 0..rng.usize(..3).min(versions.len()) {
                    let (node, theirs) = &versions[versions.len() - 1 - rng.usize(..versions.len().min(6))];
                    parents.push(*node);
                    version = if version.is_empty() { theirs.clone() } else { peer.version_union(&version, theirs) };
                }
                let (length, author) = (merger.length_at(&graph, &parents).unwrap(), rng.alphabetic().to_string());
                assert_eq!(length, peer.checkout(&version).len(), "seed {seed}");
                let mut cuts: Vec<usize> = (0..2 * rng.usize(1..3)).map(|_| rng.usize(..=length.min(5))).collect();
                cuts.sort();
                let edit = |&[start, end]: &[usize; 2]| {
                    let range = start..if rng.bool() { end } else { start };
                    TextEdit { text: fresh.by_ref().take(rng.usize(usize::from(range.is_empty())..4)).collect(), range }
                };
                let edits: Vec<TextEdit> = cuts.as_chunks().0.iter().map(edit).collect();
                merger.add(&graph, &author, &parents, &edits).unwrap();
                let node = graph.add(&parents);
                if rng.u8(..10) == 0 {
                    continue;
                }
                let agent = peer.get_or_create_agent_id(&author);
                for TextEdit { range, text } in edits.iter().rev() {
                    if !range.is_empty() {
                        version = [peer.add_delete_at(agent, &version, range.clone())][..].into();
                    }
                    if !text.is_empty() {
                        version = [peer.add_insert_at(agent, &version, range.start, text)][..].into();
                    }
                }
                versions.push((node, version));
                let before = whole.clone();
                whole.push(node);
                edit_text(&mut text, &merger.edits_between(&graph, View::Before, &before, &whole).unwrap()).unwrap();
            }
            assert_eq!(text.to_string(), peer.checkout_tip().content().to_string(), "seed {seed}");
        }
    }
}
