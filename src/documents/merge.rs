//! Merging concurrent edits of text, on the CRDT of `diamond-types`.
//!
//! That needs no state of its own between merges: only the edits since the last moment that everybody had seen. So a
//! merge gathers that [`Window`] from the log, and costs what was written concurrently, not what was written before.

use std::collections::HashMap;

use bytes::Bytes;
use diamond_types::list::OpLog;
use diamond_types::list::operation::OpKind;
use diamond_types::{LocalVersion, Time};

use super::error::{Error, UNREADABLE};
use super::head::Head;
use super::log::{Change, Link, Log};
use super::patch;
use super::splices::{Piece, Pieces};
use super::text::{TextEdit, count_characters, edit_text};
use super::update::{Edit, Update};
use super::version::{Version, author, random_name};
use crate::protocol::Position;

const MAX_WINDOW_EDITS: usize = 50_000;
const MAX_WINDOW_BYTES: usize = 64 << 20;
/// About as many bytes of a document as can be patched in the time that an edit takes to merge.
const EDIT_WEIGHT: usize = 256;

/// Merges an update into the head's text. Returns the update's version, its change, and the new text.
pub fn apply(
    head: &Head,
    update: &Update,
    parents: &[Link],
    window: Option<Window>,
) -> Result<(Version, Change, Bytes), Error> {
    let mut graph = window.map(Window::into_graph);
    let length = match &graph {
        Some(graph) => graph.length_at(&graph.version(parents)),
        None => head.last.as_ref().map_or(0, |last| last.characters as usize),
    };
    let sent = match &update.edit {
        Edit::Snapshot(content) => vec![TextEdit { range: 0..length, text: patch::utf8(content, "the body")?.into() }],
        Edit::Patches(patches) => patch::text_edits(patches, length)?,
    };
    let version = checked_version(update, &sent)?;
    let merged = graph.as_mut().map(|graph| {
        let before = graph.operations.local_version();
        graph.add(author(&version), parents, &sent);
        graph.edits_between(&before, graph.operations.local_version_ref())
    });
    let merged = merged.transpose()?;
    let content = edit_text(&head.content, merged.as_ref().unwrap_or(&sent))?;
    Ok((version, Change::Text { sent, merged }, content))
}

fn checked_version(update: &Update, edits: &[TextEdit]) -> Result<Version, Error> {
    let count: usize = edits.iter().map(|edit| edit.range.len() + count_characters(edit.text.as_bytes())).sum();
    let least = count.saturating_sub(1);
    let Some(version) = &update.version else { return Ok(format!("{}-{least}", random_name()).into()) };
    match version.rsplit_once('-').filter(|(peer, _)| !peer.is_empty()).map(|(_, counter)| counter.parse::<u64>()) {
        Some(Ok(counter)) if counter >= least as u64 => Ok(version.clone()),
        _ => Err(Error::Malformed(format!(
            "a simpleton version is PEER-N, where N counts from 0 the code points that the peer has inserted and \
            deleted; this update alone makes it {least}, but its version is {version:?}"
        ))),
    }
}

/// The records after a moment that all of them have among their ancestors.
pub struct Window {
    pub start: Position,
    /// The code points of the text at that moment.
    length: usize,
    /// The newest step comes first.
    steps: Vec<Step>,
    weight: usize,
}

struct Step {
    link: Link,
    parents: Vec<Link>,
    edits: Vec<TextEdit>,
}

impl Window {
    /// Reads the log backwards from `end`. The window starts at `base`, or earlier if a record in it needs that.
    pub async fn gather(log: &mut Log, mut base: Position, end: Position) -> Result<Self, Error> {
        let mut window = Self { start: end, length: 0, steps: Vec::new(), weight: 0 };
        let (mut count, mut bytes) = (0, 0);
        while let Some(entry) = log.entry_before(window.start).await? {
            if window.start <= base {
                window.length = entry.characters as usize;
                break;
            }
            let Change::Text { sent: edits, .. } = log.body(&entry).await?.change else { return Err(UNREADABLE) };
            count += edits.len().max(entry.parents.len()).max(1);
            bytes += edits.iter().map(|edit| edit.text.len()).sum::<usize>();
            if count > MAX_WINDOW_EDITS || bytes > MAX_WINDOW_BYTES {
                return Err(Error::TooFarBehind);
            }
            (base, window.start) = (base.min(entry.base), entry.layout.start);
            window.steps.push(Step { link: entry.link(), parents: entry.parents, edits });
        }
        window.weight = bytes + count * EDIT_WEIGHT;
        Ok(window)
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn edits_between(self, from: &[Link], to: &[Link]) -> Result<Vec<TextEdit>, Error> {
        let graph = self.into_graph();
        let (from, to) = (graph.version(from), graph.version(to));
        if graph.union(&from, &to) != to {
            return Err(Error::Malformed("Parents must come before Version".into()));
        }
        graph.edits_between(&from, &to)
    }

    fn into_graph(self) -> Graph {
        let mut graph = Graph { operations: OpLog::new(), versions: HashMap::new(), length: self.length };
        for Step { link, parents, edits } in self.steps.into_iter().rev() {
            let version = graph.add(author(&link.version), &parents, &edits);
            graph.versions.insert(link.at, version);
        }
        graph
    }
}

/// A window as the CRDT has it. The text at its start is the root, which the CRDT need not see.
struct Graph {
    operations: OpLog,
    /// The key is the position where the record starts.
    versions: HashMap<Position, LocalVersion>,
    length: usize,
}

impl Graph {
    fn version(&self, links: &[Link]) -> LocalVersion {
        let within = links.iter().filter_map(|link| self.versions.get(&link.at));
        within.fold(LocalVersion::new(), |union, version| self.union(&union, version))
    }

    fn union(&self, left: &[Time], right: &[Time]) -> LocalVersion {
        match (left, right) {
            ([], only) | (only, []) => only.into(),
            _ => self.operations.version_union(left, right),
        }
    }

    /// The crate checks no bounds and takes no empty operation, so the edits must have been checked.
    fn add(&mut self, author: &str, parents: &[Link], edits: &[TextEdit]) -> LocalVersion {
        // The prefix keeps a peer from taking the name that the crate reserves.
        let (agent, mut version) =
            (self.operations.get_or_create_agent_id(&format!("/{author}")), self.version(parents));
        // From the back, so that no edit moves the next.
        for TextEdit { range, text } in edits.iter().rev() {
            if !range.is_empty() {
                version = [self.operations.add_delete_at(agent, &version, range.clone())][..].into();
            }
            if !text.is_empty() {
                version = [self.operations.add_insert_at(agent, &version, range.start, text)][..].into();
            }
        }
        version
    }

    fn length_at(&self, version: &[Time]) -> usize {
        let operations = self.operations.iter_xf_operations_from(&[], version).filter_map(|(_, operation)| operation);
        operations.fold(self.length, |length, operation| match operation.kind {
            OpKind::Ins => length + operation.end() - operation.start(),
            OpKind::Del => length.saturating_sub(operation.end() - operation.start()),
        })
    }

    /// The crate's operations each refer to the text that the one before has left.
    fn edits_between(&self, from: &[Time], to: &[Time]) -> Result<Vec<TextEdit>, Error> {
        // Longer than any text, so that no length is needed, and something is kept after every edit.
        let mut pieces = Pieces::new(usize::MAX / 4);
        for operation in self.operations.iter_xf_operations_from(from, to).filter_map(|(_, operation)| operation) {
            let (start, text) = (operation.start(), operation.content_as_str().unwrap_or_default());
            match operation.kind {
                OpKind::Ins => pieces.splice(start..start, text.chars()),
                OpKind::Del => pieces.splice(start..operation.end(), []),
            }
            .ok_or(UNREADABLE)?;
        }
        let (mut edits, mut kept_to, mut text) = (Vec::new(), 0, String::new());
        for piece in pieces.pieces() {
            match piece {
                Piece::Inserted(characters) => text.extend(characters),
                Piece::Kept(kept) => {
                    if kept.start > kept_to || !text.is_empty() {
                        edits.push(TextEdit { range: kept_to..kept.start, text: std::mem::take(&mut text) });
                    }
                    kept_to = kept.end;
                }
            }
        }
        Ok(edits)
    }
}
