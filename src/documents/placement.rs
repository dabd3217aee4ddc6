//! Where an update belongs in a document's history, if anywhere.

use super::error::Error;
use super::head::Head;
use super::history::Document;
use super::index::{self, IndexUpdate};
use super::log::{HEADER_BYTES, Link};
use super::merge::Merger;
use super::merging::EarlierContent;
use super::update::{Edit, Form, MergeType, Update};
use super::version::{Version, aww_order};
use crate::protocol::Position;

/// A write under `aww` is compared with at most this many of the versions since its parents.
const MAX_AWW_VERSIONS_COMPARED: usize = 256;
/// Some clients never name parents, so each of their writes goes back this far, in search of a child that has overtaken it.
const MAX_AWW_VERSIONS_WITHOUT_PARENTS: usize = 8;

/// All that must be read from the log before an update can be applied.
#[derive(Default)]
pub struct Placement {
    pub parents: Vec<Link>,
    pub base: Position,
    /// If this is set, the document's merger has the history that the update is concurrent with.
    pub is_concurrent: bool,
    pub earlier_content: Option<EarlierContent>,
    pub index_update: Option<IndexUpdate>,
}

pub enum Decision {
    Apply(Placement),
    /// This version has been applied before, or has lost to the current one. One that has lost may yet win, if it has
    /// overtaken its parent.
    Ignore {
        version: Version,
        may_yet_win: bool,
    },
}

impl Placement {
    pub fn first(form: &Form, update: &Update) -> Result<Self, Error> {
        match update.parents.as_ref().filter(|parents| !parents.is_empty()) {
            Some(_) if form.merge_type == MergeType::None => Err(Error::Stale(Vec::new())),
            Some(parents) if form.merge_type.merges() => Err(Error::UnknownVersions(parents.clone())),
            _ => form.admit(update).map(|()| Self::default()),
        }
    }

    pub async fn find(
        document: &mut Document,
        (head, merger): (&Head, &mut Option<Merger>),
        update: &Update,
    ) -> Result<Decision, Error> {
        let (merge_type, current) = (document.form.merge_type, head.versions());
        if let Some(version) = &update.version {
            let ignore = |may_yet_win| Ok(Decision::Ignore { version: version.clone(), may_yet_win });
            if document.find(head, version).await?.is_some() {
                return ignore(false);
            }
            let parents = update.parents.as_deref().unwrap_or_default();
            if merge_type == MergeType::Aww && loses(document, head, version, update.parents.as_deref()).await? {
                return match document.point_in(head, parents).await {
                    Err(error) if error.unknown_versions().is_none() => Err(error),
                    found => ignore(found.is_err()),
                };
            }
        }
        let mut placement = Self { parents: head.links(), base: head.end(), ..Self::default() };
        let is_current = |parents: &&Vec<Version>| {
            parents.iter().all(|parent| current.contains(parent)) && current.iter().all(|head| parents.contains(head))
        };
        match (update.parents.as_ref().filter(|parents| !is_current(parents)), merge_type) {
            (None, _) | (_, MergeType::Aww) => {}
            (Some(_), MergeType::None) => return Err(Error::Stale(current)),
            (Some(parents), MergeType::Simpleton | MergeType::Json) => {
                let parents = document.point_in(head, parents).await?;
                document.check_kept(&parents).await?;
                (placement.parents, placement.base, placement.is_concurrent) = (parents.links(), parents.base(), true);
                document.prepare_merger((head, merger), placement.base, head.end()).await?;
                let are_patches = matches!(update.edit, Edit::Patches(_));
                if merge_type == MergeType::Json || update.digest.is_some() || !are_patches {
                    placement.earlier_content = Some(document.content_near(head, merger.as_ref(), &parents).await?);
                }
            }
        }
        if let Some(last) = head.last.as_ref().filter(|_| head.unindexed.len() >= index::MAX_UNINDEXED) {
            let (postings, start) = (head.unindexed.clone(), head.end() + HEADER_BYTES);
            placement.index_update = Some(IndexUpdate::adding(&mut document.log, last.index, postings, start).await?);
        }
        Ok(Decision::Apply(placement))
    }
}

/// Under `aww` a child beats its parent, whichever arrives first. Otherwise a version must have a greater name than each
/// that has been current since its parents, or else one that has lost could win when it is sent again.
async fn loses(
    document: &mut Document,
    head: &Head,
    version: &str,
    parents: Option<&[Version]>,
) -> Result<bool, Error> {
    let most = if parents.is_some() { MAX_AWW_VERSIONS_COMPARED } else { MAX_AWW_VERSIONS_WITHOUT_PARENTS };
    let mut next = head.last.clone();
    for number in 0..most {
        let Some(entry) = next.filter(|entry| !parents.is_some_and(|parents| parents.contains(&entry.version))) else {
            break;
        };
        // Without parents, every earlier version may be its own ancestor, so only the current one's name counts.
        let is_beaten = (parents.is_some() || number == 0) && aww_order(version, &entry.version).is_le();
        if is_beaten || entry.supplement.named_parents.iter().any(|parent| **parent == *version) {
            return Ok(true);
        }
        next = match document.log.entry_before(entry.layout.start).await {
            Err(Error::Pruned) => None,
            earlier => earlier?,
        };
    }
    Ok(false)
}
