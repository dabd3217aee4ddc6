//! Reading one document: its present, its past states, and the edits between them.

use std::cmp::Ordering;
use std::sync::Arc;

use bytes::Bytes;

use super::error::{Error, UNREADABLE};
use super::head::Head;
use super::log::{Change, Entry, Link, Log};
use super::merge::Window;
use super::splices::Pieces;
use super::text::{TextEdit, edit_text};
use super::update::{Edit, Form, MergeType};
use super::version::{Version, aww_order};
use super::{Documents, index};
use crate::protocol::Position;
use crate::store::Reader;

pub struct Document {
    documents: Arc<Documents>,
    pub(super) log: Log,
    pub form: Form,
}

/// A point in a document's history: a set of versions, in the order of their records. The empty set stands for the
/// empty document, before the first update.
pub struct Point(Vec<Entry>);

impl Point {
    /// The point that an update's writer is at, which leaves out any concurrent updates.
    pub fn of(entry: Entry) -> Self {
        Self(vec![entry])
    }

    pub fn last(&self) -> Option<&Entry> {
        self.0.last()
    }

    pub fn end(&self) -> Position {
        self.last().map_or(0, Entry::end)
    }

    /// Whether it has every record up to its last, and so is a state that the document as a whole went through.
    pub fn is_whole(&self) -> bool {
        self.base() == self.end()
    }

    pub fn versions(&self) -> Vec<Version> {
        match self.last() {
            Some(last) if self.is_whole() => last.heads(),
            _ => super::log::names(&self.links()),
        }
    }

    pub(super) fn links(&self) -> Vec<Link> {
        self.0.iter().map(Entry::link).collect()
    }

    /// Every record before this position is among its ancestors.
    pub(super) fn base(&self) -> Position {
        let is_member = |link: &Link| self.0.iter().any(|entry| entry.layout.start == link.at);
        let base = |entry: &Entry| if entry.siblings.iter().all(is_member) { entry.end() } else { entry.base };
        self.0.iter().map(base).max().unwrap_or(0)
    }
}

impl Document {
    /// Fails if the stream does not hold a document.
    pub fn of(documents: &Arc<Documents>, reader: Reader) -> Result<Self, Error> {
        Ok(Self { documents: documents.clone(), form: Form::stored(&reader)?, log: Log(reader) })
    }

    pub fn reader(&mut self) -> &mut Reader {
        &mut self.log.0
    }

    /// The last record.
    pub async fn current(&mut self) -> Result<Entry, Error> {
        let tail = self.reader().view().live()?.tail;
        self.log.entry_before(tail).await?.ok_or(UNREADABLE)
    }

    pub async fn entry_at(&mut self, start: Position) -> Result<Entry, Error> {
        self.log.entry_at(start).await
    }

    pub async fn point(&mut self, versions: &[Version]) -> Result<Point, Error> {
        let head = self.head().await?;
        self.point_in(&head, versions).await
    }

    /// Whether `version` loses to this record's under the `aww` merge type. Such a version may never have been stored.
    pub fn loses_to(&self, version: &str, entry: &Entry) -> bool {
        self.form.merge_type == MergeType::Aww && aww_order(version, &entry.version) == Ordering::Less
    }

    /// The whole document after a record.
    pub async fn content_after(&mut self, entry: &Entry) -> Result<Bytes, Error> {
        let is_current = entry.end() == self.reader().view().tail;
        let id = &self.reader().identity();
        let known = if is_current { Some(self.head().await?) } else { self.documents.cache.head(id) };
        self.replay(known.as_deref(), entry).await
    }

    pub async fn content_at(&mut self, point: &Point) -> Result<Bytes, Error> {
        match point.last() {
            None => return Ok(Bytes::new()),
            Some(last) if point.is_whole() => return self.content_after(last).await,
            Some(_) => {}
        }
        let (window, to) = (Window::gather(&mut self.log, point.base(), point.end()).await?, point.links());
        let before = match self.log.entry_before(window.start).await? {
            Some(entry) => self.content_after(&entry).await?,
            None => Bytes::new(),
        };
        let weight = before.len() + window.weight();
        self.documents.compute(weight, move || edit_text(&before, &window.edits_between(&[], &to)?)).await
    }

    /// What a record did to the whole document.
    pub async fn edit_of(&mut self, entry: &Entry) -> Result<Edit, Error> {
        Ok(match self.log.body(entry).await?.change {
            Change::Snapshot => Edit::Snapshot(self.log.state(entry).await?),
            Change::Patches(patches) => Edit::Patches(patches),
            Change::Text { sent, merged } => as_patches(merged.unwrap_or(sent)),
        })
    }

    /// For text that merges: the one edit from a point to the whole document after the point's last record.
    pub async fn edit_to_whole(&mut self, from: &Point) -> Result<Edit, Error> {
        self.rebase(from, from.last().map(Entry::links).unwrap_or_default(), from.base(), from.end()).await
    }

    /// For text that merges: the one edit from a point to a later one.
    pub async fn edit_between(&mut self, from: &Point, to: &Point) -> Result<Edit, Error> {
        self.rebase(from, to.links(), from.base().min(to.base()), from.end().max(to.end())).await
    }

    async fn rebase(&mut self, from: &Point, to: Vec<Link>, base: Position, end: Position) -> Result<Edit, Error> {
        let (window, from) = (Window::gather(&mut self.log, base, end).await?, from.links());
        self.documents.compute(window.weight(), move || window.edits_between(&from, &to).map(as_patches)).await
    }

    pub(super) async fn point_in(&mut self, head: &Head, versions: &[Version]) -> Result<Point, Error> {
        let (mut entries, mut unknown) = (Vec::new(), Vec::new());
        for version in versions {
            match self.find(head, version).await? {
                Some(entry) => entries.push(entry),
                None => unknown.push(version.clone()),
            }
        }
        entries.sort_by_key(Entry::end);
        entries.dedup_by_key(|entry| entry.end());
        if unknown.is_empty() { Ok(Point(entries)) } else { Err(Error::UnknownVersions(unknown)) }
    }

    pub(super) async fn find(&mut self, head: &Head, version: &str) -> Result<Option<Entry>, Error> {
        let hash = index::hash(version);
        if let Some(entry) = self.find_among(&head.unindexed, hash, version).await? {
            return Ok(Some(entry));
        }
        let leaf = index::leaf_of(&mut self.log, head.last.as_ref().and_then(|last| last.index), hash).await?;
        self.find_among(&leaf, hash, version).await
    }

    async fn find_among(
        &mut self,
        postings: &[index::Posting],
        hash: index::Hash,
        version: &str,
    ) -> Result<Option<Entry>, Error> {
        for &(candidate, start) in postings {
            if candidate == hash
                && let entry = self.log.entry_at(start).await?
                && *entry.version == *version
            {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    async fn head(&mut self) -> Result<Arc<Head>, Error> {
        let (id, tail) = (&self.reader().identity(), self.reader().view().live()?.tail);
        if let Some(head) = self.documents.cache.head(id).filter(|head| head.end() >= tail) {
            return Ok(head);
        }
        let _guard = self.documents.cache.lock(id).await?;
        self.load_head().await
    }

    /// Brings the cached head up to the tail. The caller must hold the document's lock.
    pub(super) async fn load_head(&mut self) -> Result<Arc<Head>, Error> {
        let (id, tail) = (&self.reader().identity(), self.reader().view().live()?.tail);
        let known = self.documents.cache.head(id);
        if let Some(head) = known.clone().filter(|head| head.end() >= tail) {
            return Ok(head);
        }
        let last = self.log.entry_before(tail).await?.ok_or(UNREADABLE)?;
        let content = self.replay(known.as_deref(), &last).await?;
        let (mut position, mut unindexed) = match known.filter(|known| known.end() > last.indexed_to) {
            Some(known) => (known.end(), known.unindexed.clone()),
            None => (last.indexed_to, Vec::new()),
        };
        while position < tail {
            let entry = self.log.entry_at(position).await?;
            unindexed.push((index::hash(&entry.version), position));
            position = entry.end();
        }
        Ok(self.documents.cache.insert(id, Head { last: Some(last), content, unindexed }))
    }

    /// Rebuilds the content after `target`. It starts from the `known` head if that lies between the target and the
    /// last record with a whole state.
    async fn replay(&mut self, known: Option<&Head>, target: &Entry) -> Result<Bytes, Error> {
        let (mut position, state) =
            match known.filter(|known| (target.state_at + 1..=target.end()).contains(&known.end())) {
                Some(known) => (known.end(), known.content.clone()),
                None => {
                    let entry = self.log.entry_at(target.state_at).await?;
                    (entry.end(), self.log.state(&entry).await?)
                }
            };
        let mut pieces = Pieces::new(state.len());
        while position < target.end() {
            let entry = self.log.entry_at(position).await?;
            for splice in self.log.body(&entry).await?.splices {
                pieces.splice(splice.range, splice.content).ok_or(UNREADABLE)?;
            }
            position = entry.end();
        }
        Ok(pieces.onto(&state))
    }
}

fn as_patches(edits: Vec<TextEdit>) -> Edit {
    Edit::Patches(edits.into_iter().map(TextEdit::into_patch).collect())
}
