//! Making the record for an update, and the head that the document has once that record is appended.

use bytes::Bytes;
use bytesize::ByteSize;

use super::apply::{Applied, Concurrent, apply};
use super::content::{Content, Effect};
use super::error::Error;
use super::head::Head;
use super::json::Json;
use super::log::{Body, Change, Entry, Supplement};
use super::merge::Merger;
use super::placement::Placement;
use super::update::{Form, MergeType, Update};
use super::{index, version};

/// A record holds the whole state once this many splices or edits have come since the last record that did.
const MAX_SPLICES: u32 = 2048;
/// A record also holds the whole state once the log since then is five times the state's size, and at least this long.
const LEAST_REPLAY_BYTES: u64 = 64 << 10;
const MAX_SIBLINGS: usize = 255;

pub struct Record {
    pub bytes: Bytes,
    pub head: Head,
    pub is_known_to_earlier_releases: bool,
}

/// `merger` is given if other updates were concurrent with this one.
pub fn make(
    (head, form): (&Head, &Form),
    update: &Update,
    placement: Placement,
    merger: Option<&mut Merger>,
    max_bytes: usize,
) -> Result<Record, Error> {
    let Placement { parents, mut base, earlier_content, index_update, .. } = placement;
    let (start, last, merges) = (head.end(), head.last.as_ref(), form.merge_type.merges());
    let mut siblings = if merges { head.links() } else { Vec::new() };
    siblings.retain(|sibling| !parents.contains(sibling));
    if siblings.len() > MAX_SIBLINGS {
        return Err(Error::TooFarBehind);
    }
    let (mut merged_from, mut concurrent) = (None, None);
    if let Some(merger) = merger {
        // The entries alone show the exact base only for a single parent.
        if parents.len() > 1 {
            base = merger.first_missing(&parents, &head.links()).unwrap_or(base);
        }
        merged_from = Some(merger.cut_before(base));
        let content = earlier_content.map(|earlier| earlier.advance(merger, &parents)).transpose()?;
        concurrent = Some(Concurrent { merger, parents: &parents, content });
    }
    // A document may always shrink, even once the limit has been lowered.
    let limit = max_bytes.max(head.content.len());
    let Applied { version, mut change, mut content, effect } = apply(head, form, update, concurrent, limit)?;
    if content.len() > limit {
        return Err(Error::TooLarge(ByteSize(max_bytes as u64)));
    }

    // The record holds either the effect or the whole state, whichever keeps a later replay cheap.
    let size = content.len() as u64;
    let replay = last.zip(effect).and_then(|(last, effect)| {
        let (count, added) = effect.size();
        let count = last.splices_since.saturating_add(count.max(1) as u32);
        let is_short = start - last.state_at < (5 * size).max(LEAST_REPLAY_BYTES) && count < MAX_SPLICES;
        (is_short && 2 * added < content.len()).then_some((last, count, effect))
    });
    let (mut state, mut splices, mut state_at, mut splices_since) = (Bytes::new(), Vec::new(), start, 0);
    if let Some((last, count, effect)) = replay {
        (state_at, splices_since) = (last.state_at, count);
        merged_from = merged_from.into_iter().chain(last.supplement.merged_from).min();
        if let Effect::Splices(made) = effect {
            splices = made;
        }
        if matches!(change, Change::Snapshot) {
            change = Change::Difference;
        }
    } else {
        state = content.to_bytes();
        // This frees the texts that the tree has kept alive for the sake of some part.
        if let Content::Json(json) = &mut content {
            *json = Json::Unparsed(state.clone());
        }
    }

    let (index, indexed_to, mut unindexed) = match (&index_update, last) {
        (None, Some(last)) => (last.index, last.indexed_to, head.unindexed.clone()),
        _ => (index_update.as_ref().and_then(|index_update| index_update.root), start, Vec::new()),
    };
    unindexed.push((index::hash(&version), start));
    let is_simpleton = form.merge_type == MergeType::Simpleton;
    let named_parents = update.parents.clone().filter(|_| form.merge_type == MergeType::Aww).unwrap_or_default();
    let mut entry = Entry {
        peer: update.peer.clone().or_else(|| is_simpleton.then(|| version::author(&version).into())),
        characters: if is_simpleton { content.to_text()?.len_chars() as u64 } else { 0 },
        method: update.method.clone(),
        supplement: Supplement { merged_from, named_parents },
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
    let is_known_to_earlier_releases = change.is_known_to_earlier_releases();
    let bytes = entry.encode_record(start, &nodes, &Body { change, splices }, &state)?;
    let earlier = if merges { head.recent_contents() } else { Vec::new() };
    let head = Head { last: Some(entry), content, bytes: Default::default(), earlier, unindexed };
    Ok(Record { bytes, head, is_known_to_earlier_releases })
}
