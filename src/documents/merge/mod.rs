//! Merging concurrent updates.
//!
//! A *cut* is a position in the log such that every later record has all earlier ones among its ancestors. There is one
//! whenever the writers have caught up with each other. Nothing before a cut matters to a merge after it, except the
//! content there. So a [`Merger`] starts at a cut, with a `window` of the records since.
//!
//! It keeps their `graph`, and a CRDT for `text` or for `json`. It stays in memory between updates and takes in each new
//! record, so that an update costs the same however long the writers have overlapped. It is only a cache: a new one
//! gives the same results.

mod graph;
mod json;
mod runs;
mod text;
mod window;

use std::ops::Range;

use self::graph::{Graph, Node};
use self::json::JsonMerger;
use self::runs::View;
use self::text::TextMerger;
use self::window::MAX_MERGER_BYTES;
pub use self::window::Window;
use super::content::Content;
use super::error::{Error, UNREADABLE};
use super::json::Json;
use super::log::{Edits, Entry, Link};
use super::version::author;
use crate::protocol::Position;

/// A merger with more updates than this starts again from a later cut, if that at least halves it.
const RESTART_AT_UPDATES: usize = 1024;

pub struct Merger {
    crdt: Crdt,
    /// It may have updates that were refused or lost a race. No version includes those, so they have no effect.
    graph: Graph,
    /// The part of the log that it has.
    range: Range<Position>,
    /// Where each of its records starts, and its update.
    records: Vec<(Position, Node)>,
    cuts: Vec<Position>,
    /// The last update that was added, and what its writer had afterwards, if that is known.
    pub last_content: Option<(Node, Content)>,
}

enum Crdt {
    Text(Box<TextMerger>),
    Json(Box<JsonMerger>),
}

impl Merger {
    pub fn for_text(start: Position, characters: usize) -> Self {
        Self::new(start, Crdt::Text(Box::new(TextMerger::new(characters))))
    }

    pub fn for_json(start: Position, content: Json) -> Self {
        Self::new(start, Crdt::Json(Box::new(JsonMerger::new(content))))
    }

    fn new(start: Position, crdt: Crdt) -> Self {
        Self {
            crdt,
            graph: Graph::default(),
            range: start..start,
            records: Vec::new(),
            cuts: Vec::new(),
            last_content: None,
        }
    }

    pub fn range(&self) -> Range<Position> {
        self.range.clone()
    }

    pub fn heap_bytes(&self) -> usize {
        match &self.crdt {
            Crdt::Text(text) => text.heap_bytes(),
            Crdt::Json(json) => json.heap_bytes(),
        }
    }

    /// The latest cut that is no later than `base`.
    pub fn cut_before(&self, base: Position) -> Position {
        self.cuts[..self.cuts.partition_point(|&cut| cut <= base)].last().copied().unwrap_or(self.range.start)
    }

    /// Whether a new merger for an update with this base would be much smaller. For JSON, any later cut will do
    /// if there is much work ahead, since a single edit before it can give Automerge a large array or string.
    pub fn is_worth_restarting(&self, base: Position) -> bool {
        let cut = self.cut_before(base);
        if cut > self.range.start && matches!(&self.crdt, Crdt::Json(json) if json.has_much_to_catch_up()) {
            return true;
        }
        let needed = self.records.len() - self.records.partition_point(|&(start, _)| start < cut);
        (self.graph.len() > RESTART_AT_UPDATES || 2 * self.heap_bytes() > MAX_MERGER_BYTES)
            && 2 * needed < self.graph.len()
    }

    /// The window must start where the merger ends.
    pub fn take_in(&mut self, window: Window) -> Result<(), Error> {
        for step in window.steps.into_iter().rev() {
            let node = self.add(&step.link.version, &step.parents, step.edits)?;
            self.note_record(node, step.link.at..step.end, step.base);
        }
        Ok(())
    }

    /// Adds an update, and returns what it does to the whole content, which has the versions `heads`. The update counts
    /// only once [`Self::commit`] has been called.
    pub fn merge(
        &mut self,
        version: &str,
        parents: &[Link],
        edits: Edits,
        heads: &[Link],
    ) -> Result<(Node, Edits), Error> {
        let (before, node) = (self.nodes(heads), self.add(version, parents, edits)?);
        let merged = self.edits(View::Before, &before, &[&before[..], &[node]].concat());
        if let (Err(_), Crdt::Json(json)) = (&merged, &mut self.crdt) {
            json.forget_last();
        }
        Ok((node, merged?))
    }

    /// Says that the last update is in the log now.
    pub fn commit(&mut self, entry: &Entry) {
        self.note_record(self.graph.len().saturating_sub(1), entry.layout.start..entry.end(), entry.base);
    }

    pub fn edits_between(&mut self, from: &[Link], to: &[Link]) -> Result<Edits, Error> {
        let (from, to) = (self.nodes(from), self.nodes(to));
        match self.graph.difference(&from, &to) {
            [only_earlier, _] if only_earlier.is_empty() => self.edits(View::Writer, &from, &to),
            _ => Err(Error::Malformed("Parents must come before Version".into())),
        }
    }

    /// The code points of the text at a version.
    pub fn length_at(&mut self, version: &[Link]) -> Result<usize, Error> {
        let nodes = self.nodes(version);
        let Crdt::Text(text) = &mut self.crdt else { return Err(UNREADABLE) };
        text.length_at(&self.graph, &nodes).ok_or(UNREADABLE)
    }

    /// Where the first record starts that `heads` include and `version` does not, if there is one.
    pub fn first_missing(&self, version: &[Link], heads: &[Link]) -> Option<Position> {
        let [missing, _] = self.graph.difference(&self.nodes(heads), &self.nodes(version));
        let first = self.records.binary_search_by_key(missing.last()?, |&(_, node)| node).ok()?;
        Some(self.records[first].0)
    }

    /// The content at a version, if that is the one that was added last.
    pub fn known_content(&self, version: &[Link]) -> Option<Content> {
        let (node, content) = self.last_content.as_ref()?;
        (version.len() == 1 && self.nodes(version) == [*node]).then(|| content.clone())
    }

    /// The versions before the cut are among the ancestors of all, and so are left out.
    fn nodes(&self, version: &[Link]) -> Vec<Node> {
        let node = |link: &Link| Some(self.records[self.records.binary_search_by_key(&link.at, |it| it.0).ok()?].1);
        version.iter().filter_map(node).collect()
    }

    fn add(&mut self, version: &str, parents: &[Link], edits: Edits) -> Result<Node, Error> {
        if self.heap_bytes() > MAX_MERGER_BYTES {
            return Err(Error::TooFarBehind);
        }
        let parents = self.nodes(parents);
        match (&mut self.crdt, edits) {
            (Crdt::Text(text), Edits::Text(edits)) => {
                text.add(&self.graph, author(version), &parents, &edits).ok_or(UNREADABLE)?;
            }
            (Crdt::Json(json), Edits::Json(edits)) => json.add(&parents, edits),
            _ => return Err(UNREADABLE),
        }
        Ok(self.graph.add(&parents))
    }

    fn note_record(&mut self, node: Node, record: Range<Position>, base: Position) {
        self.cuts.push(record.start);
        self.cuts.truncate(self.cuts.partition_point(|&cut| cut <= base));
        self.records.push((record.start, node));
        self.range.end = record.end;
    }

    fn edits(&mut self, view: View, from: &[Node], to: &[Node]) -> Result<Edits, Error> {
        match &mut self.crdt {
            Crdt::Text(text) => text.edits_between(&self.graph, view, from, to).map(Edits::Text).ok_or(UNREADABLE),
            Crdt::Json(json) => json.edits_between(&self.graph, from, to).map(Edits::Json),
        }
    }
}
