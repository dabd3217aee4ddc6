//! Applying an update to a head, which gives the next record and the next head.
//!
//! Nothing here reads or writes the store, so the work for a large document can move off the network threads.

use bytes::Bytes;
use bytesize::ByteSize;

use super::error::Error;
use super::head::Head;
use super::log::{Body, Change, Entry};
use super::placement::Placement;
use super::update::{Edit, Form, MergeType, Update};
use super::version::{self, Version};
use super::{index, merge, patch, splices, text};

/// A record holds the whole state once this many splices have come since the last record that did.
const MAX_SPLICES: u32 = 2048;
/// A record also holds the whole state once the log since then is five times the state's size, and at least this long.
const LEAST_REPLAY_BYTES: u64 = 64 << 10;
const MAX_SIBLINGS: usize = 255;

/// Returns the record for an update, and the head that the document has once that record is appended.
pub fn apply(
    head: &Head,
    form: &Form,
    update: &Update,
    placement: Placement,
    max_bytes: usize,
) -> Result<(Bytes, Head), Error> {
    let Placement { parents, base, window, index_update } = placement;
    let (start, last) = (head.end(), head.last.as_ref());
    let mut siblings = if form.merge_type == MergeType::Simpleton { head.links() } else { Vec::new() };
    siblings.retain(|sibling| !parents.contains(sibling));
    if siblings.len() > MAX_SIBLINGS {
        return Err(Error::TooFarBehind);
    }
    let (version, change, content) = match (form.merge_type, &update.edit) {
        (MergeType::Simpleton, _) => merge::apply(head, update, &parents, window)?,
        (MergeType::Aww, Edit::Patches(_)) => {
            return Err(Error::Unfit("an aww document takes whole snapshots, and no patches".into()));
        }
        (_, Edit::Snapshot(content)) => {
            (version_for(head, form, update), Change::Snapshot, patch::snapshot(form, content)?)
        }
        (_, Edit::Patches(patches)) => {
            let content = patch::apply(form, &head.content, patches, max_bytes)?;
            (version_for(head, form, update), Change::Patches(patches.clone()), content)
        }
    };
    // A document may always shrink, even once the limit has been lowered.
    if content.len() > max_bytes.max(head.content.len()) {
        return Err(Error::TooLarge(ByteSize(max_bytes as u64)));
    }

    let size = content.len() as u64;
    let splices =
        if matches!(change, Change::Snapshot) { None } else { Some(splices::between(&head.content, &content)) };
    // The record holds either splices or the whole state, whichever keeps a later replay cheap.
    let replay = last.zip(splices).and_then(|(last, splices)| {
        let count = last.splices_since + splices.len().max(1) as u32;
        let added: usize = splices.iter().map(|splice| splice.content.len()).sum();
        let is_short = start - last.state_at < (5 * size).max(LEAST_REPLAY_BYTES) && count < MAX_SPLICES;
        (is_short && 2 * added < content.len()).then_some((last.state_at, count, splices))
    });
    let state = if replay.is_some() { &[][..] } else { &content };
    let (state_at, splices_since, splices) = replay.unwrap_or((start, 0, Vec::new()));

    let (index, indexed_to, mut unindexed) = match (&index_update, last) {
        (None, Some(last)) => (last.index, last.indexed_to, head.unindexed.clone()),
        _ => (index_update.as_ref().and_then(|index_update| index_update.root), start, Vec::new()),
    };
    unindexed.push((index::hash(&version), start));
    let merges = form.merge_type == MergeType::Simpleton;
    let mut entry = Entry {
        peer: update.peer.clone().or_else(|| merges.then(|| version::author(&version).into())),
        characters: if merges { text::count_characters(&content) as u64 } else { 0 },
        method: update.method.clone(),
        layout: Default::default(),
        version,
        parents,
        siblings,
        base,
        size,
        state_at,
        splices_since,
        index,
        indexed_to,
    };
    let nodes = index_update.map(|index_update| index_update.nodes).unwrap_or_default();
    let record = entry.encode_record(start, &nodes, &Body { change, splices }, state)?;
    Ok((record, Head { last: Some(entry), content, unindexed }))
}

fn version_for(head: &Head, form: &Form, update: &Update) -> Version {
    update.version.clone().unwrap_or_else(|| match form.merge_type {
        MergeType::Aww => version::winning_version(head.last.as_ref().map(|last| &*last.version)),
        _ => version::random_name().into(),
    })
}
