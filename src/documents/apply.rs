//! Applying an update to a head, which gives the next content and the change that leads there.
//!
//! Nothing here reads or writes the store, so the work for a large document can move off the network threads.

use bytes::Bytes;
use ropey::Rope;

use super::content::{Content, Effect, utf8};
use super::error::{Error, UNREADABLE};
use super::head::Head;
use super::log::{Change, Edits, Link, SentJson};
use super::merge::Merger;
use super::text::{self, TextEdit};
use super::update::{Edit, Form, MergeType, Update};
use super::version::{self, Version};
use super::{patch, splices};

/// A smaller snapshot is stored whole, which costs little and is quicker to read.
const LEAST_DIFFERENCE_BYTES: usize = 4 << 10;

pub struct Applied {
    pub version: Version,
    pub change: Change,
    pub content: Content,
    /// `None` if the record must hold the whole content.
    pub effect: Option<Effect>,
}

/// What an update needs if others were concurrent with it.
pub struct Concurrent<'a> {
    pub merger: &'a mut Merger,
    pub parents: &'a [Link],
    /// What its writer had. Only patches of text, without a digest, can do without that.
    pub content: Option<Content>,
}

pub fn apply(
    head: &Head,
    form: &Form,
    update: &Update,
    concurrent: Option<Concurrent>,
    max_bytes: usize,
) -> Result<Applied, Error> {
    let version = update.version.clone().unwrap_or_else(|| match form.merge_type {
        MergeType::Aww => version::winning_version(head.last.as_ref().map(|last| &*last.version)),
        _ => version::random_name().into(),
    });
    match (form.merge_type, &update.edit) {
        (MergeType::Simpleton, _) => merge_text(head, update, concurrent),
        (MergeType::Json, Edit::Snapshot(content)) => {
            let edit = Edit::Snapshot(patch::snapshot(form, content)?);
            merge_json(head, (update, &edit, version), concurrent, max_bytes)
        }
        (MergeType::Json, edit) => merge_json(head, (update, edit, version), concurrent, max_bytes),
        (_, Edit::Snapshot(content)) => {
            let content = patch::snapshot(form, content)?;
            let is_large = content.len() >= LEAST_DIFFERENCE_BYTES;
            let effect = is_large.then(|| Effect::Splices(splices::between(&head.content.to_bytes(), &content)));
            Ok(Applied { version, change: Change::Snapshot, content: Content::Bytes(content), effect })
        }
        (MergeType::Aww, _) => Err(Error::Unfit("an aww document takes whole snapshots, and no patches".into())),
        (_, edit) => {
            let (content, effect) = patch::apply(form, &head.content, edit, max_bytes)?;
            check_digest(update, || content.to_bytes())?;
            let change = match (&effect, as_sent(edit)) {
                (Effect::Splices(_), SentJson::Patches(patches)) => Change::Patches(patches),
                (Effect::Json(edits), sent) => Change::Json { sent, edits: edits.clone(), merged: None },
                (Effect::Splices(_), _) => return Err(UNREADABLE),
            };
            Ok(Applied { version, change, content, effect: Some(effect) })
        }
    }
}

fn merge_text(head: &Head, update: &Update, mut concurrent: Option<Concurrent>) -> Result<Applied, Error> {
    let mut whole = head.content.to_text()?;
    let (mut own, length): (Option<Rope>, _) = match &mut concurrent {
        None => (Some(whole.clone()), whole.len_chars()),
        Some(it) => (it.content.as_ref().map(Content::to_text).transpose()?, it.merger.length_at(it.parents)?),
    };
    let sent = match &update.edit {
        Edit::Snapshot(content) => text::edits_between(own.as_ref().ok_or(UNREADABLE)?, utf8(content, "the body")?),
        Edit::Patches(patches) => patch::text_edits(patches, length)?,
        Edit::MergePatch(_) => return Err(patch::only_text()),
    };
    let version = simpleton_version(update, &sent)?;
    if let Some(own) = own.as_mut().filter(|_| update.digest.is_some() || concurrent.is_some()) {
        text::edit_text(own, &sent)?;
        check_digest(update, || String::from(&*own).into())?;
    }
    let merged = match concurrent.map(|it| it.merge(head, &version, Edits::Text(sent.clone()), own.map(Content::Text)))
    {
        None => None,
        Some(Ok(Edits::Text(merged))) => Some(merged),
        Some(other) => return other.and(Err(UNREADABLE)),
    };
    let effect = Effect::Splices(text::edit_text(&mut whole, merged.as_ref().unwrap_or(&sent))?);
    Ok(Applied { version, change: Change::Text { sent, merged }, content: Content::Text(whole), effect: Some(effect) })
}

fn merge_json(
    head: &Head,
    (update, edit, version): (&Update, &Edit, Version),
    concurrent: Option<Concurrent>,
    max_bytes: usize,
) -> Result<Applied, Error> {
    let before = concurrent.as_ref().map_or(Some(&head.content), |it| it.content.as_ref()).ok_or(UNREADABLE)?;
    let (mut json, edits) = patch::json_edits(before.to_json()?, edit, max_bytes)?;
    // Writers who have the same version can have its keys in different orders, so they may sort them for the digest.
    check_digest(update, || json.to_bytes()).or_else(|_| {
        let mut sorted = json.to_value()?;
        sorted.sort_all_objects();
        check_digest(update, || sorted.to_string().into())
    })?;
    let own = Some(Content::Json(json.clone()));
    let merged = match concurrent.map(|it| it.merge(head, &version, Edits::Json(edits.clone()), own)) {
        None => None,
        Some(Ok(Edits::Json(merged))) => Some(merged),
        Some(other) => return other.and(Err(UNREADABLE)),
    };
    if let Some(merged) = &merged {
        json = head.content.to_json()?.with_edits(merged)?;
    }
    let effect = Some(Effect::Json(merged.as_ref().unwrap_or(&edits).clone()));
    Ok(Applied {
        version,
        change: Change::Json { sent: as_sent(edit), edits, merged },
        content: Content::Json(json),
        effect,
    })
}

impl Concurrent<'_> {
    /// What the edits do to the whole document. `own` is the writer's content after them, on which it may write again.
    fn merge(self, head: &Head, version: &str, edits: Edits, own: Option<Content>) -> Result<Edits, Error> {
        let (node, merged) = self.merger.merge(version, self.parents, edits, &head.links())?;
        self.merger.last_content = own.map(|own| (node, own));
        Ok(merged)
    }
}

fn as_sent(edit: &Edit) -> SentJson {
    match edit {
        Edit::Snapshot(_) => SentJson::Snapshot,
        Edit::Patches(patches) => SentJson::Patches(patches.clone()),
        Edit::MergePatch(patch) => SentJson::MergePatch(patch.clone()),
    }
}

fn check_digest(update: &Update, content: impl FnOnce() -> Bytes) -> Result<(), Error> {
    if update.digest.as_ref().is_none_or(|digest| digest.matches(&content())) {
        Ok(())
    } else {
        Err(Error::WrongDigest)
    }
}

fn simpleton_version(update: &Update, edits: &[TextEdit]) -> Result<Version, Error> {
    let count: usize = edits.iter().map(|edit| edit.range.len() + edit.text.chars().count()).sum();
    let least = count.saturating_sub(1);
    let Some(version) = &update.version else { return Ok(format!("{}-{least}", version::random_name()).into()) };
    // The writer of a whole body may have found fewer edits in it than the server has.
    let is_enough = |counter: u64| counter >= least as u64 || matches!(update.edit, Edit::Snapshot(_));
    match version.rsplit_once('-').filter(|(peer, _)| !peer.is_empty()).map(|(_, counter)| counter.parse()) {
        Some(Ok(counter)) if is_enough(counter) => Ok(version.clone()),
        _ => Err(Error::Malformed(format!(
            "a simpleton version is PEER-N, where N counts from 0 the code points that the peer has inserted and \
            deleted; this update alone makes it {least}, but its version is {version:?}"
        ))),
    }
}
