//! Where an update belongs in a document's history, if anywhere.

use super::error::Error;
use super::head::Head;
use super::history::Document;
use super::index::{self, IndexUpdate};
use super::log::{HEADER_BYTES, Link};
use super::merge::Window;
use super::update::{Form, MergeType, Update};
use super::version::{Version, aww_order};
use crate::protocol::Position;

/// All that must be read from the log before an update can be applied.
#[derive(Default)]
pub struct Placement {
    pub parents: Vec<Link>,
    pub base: Position,
    /// The history that the update is concurrent with.
    pub window: Option<Window>,
    pub index_update: Option<IndexUpdate>,
}

pub enum Decision {
    Apply(Placement),
    /// This version has been applied before, or has lost to the current one.
    Ignore(Version),
}

impl Placement {
    pub fn first(form: &Form, update: &Update) -> Result<Self, Error> {
        match (update.parents.as_ref().filter(|parents| !parents.is_empty()), form.merge_type) {
            (Some(_), MergeType::None) => Err(Error::Stale(Vec::new())),
            (Some(parents), MergeType::Simpleton) => Err(Error::UnknownVersions(parents.clone())),
            _ => form.admit(update).map(|()| Self::default()),
        }
    }

    pub async fn find(document: &mut Document, head: &Head, update: &Update) -> Result<Decision, Error> {
        let (merge_type, current) = (document.form.merge_type, head.versions());
        if let Some(version) = &update.version {
            let is_ignored = match merge_type {
                MergeType::Aww => current.iter().any(|current| aww_order(version, current).is_le()),
                _ => document.find(head, version).await?.is_some(),
            };
            if is_ignored {
                return Ok(Decision::Ignore(version.clone()));
            }
        }
        let mut placement = Self { parents: head.links(), base: head.end(), window: None, index_update: None };
        let is_current = |parents: &&Vec<Version>| {
            parents.iter().all(|parent| current.contains(parent)) && current.iter().all(|head| parents.contains(head))
        };
        match (update.parents.as_ref().filter(|parents| !is_current(parents)), merge_type) {
            (None, _) | (_, MergeType::Aww) => {}
            (Some(_), MergeType::None) => return Err(Error::Stale(current)),
            (Some(parents), MergeType::Simpleton) => {
                let parents = document.point_in(head, parents).await?;
                (placement.parents, placement.base) = (parents.links(), parents.base());
                placement.window = Some(Window::gather(&mut document.log, placement.base, head.end()).await?);
            }
        }
        if let Some(last) = head.last.as_ref().filter(|_| head.unindexed.len() >= index::MAX_UNINDEXED) {
            let (postings, start) = (head.unindexed.clone(), head.end() + HEADER_BYTES);
            placement.index_update = Some(IndexUpdate::adding(&mut document.log, last.index, postings, start).await?);
        }
        Ok(Decision::Apply(placement))
    }
}
