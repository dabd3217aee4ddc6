//! Reading one document: its present, its past states, and what each update did.

use std::cmp::Ordering;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OwnedMutexGuard;

use super::content::Content;
use super::delta::Delta;
use super::error::{Error, UNREADABLE};
use super::head::Head;
use super::log::{Entry, Link, Log};
use super::merge::Merger;
use super::update::{Form, MergeType, Revision};
use super::version::{Version, aww_order};
use super::{Documents, index};
use crate::protocol::Position;
use crate::store::Reader;

pub struct Document {
    pub(super) documents: Arc<Documents>,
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

    pub async fn start_of_record_before(&mut self, end: Position) -> Result<Position, Error> {
        Ok(self.log.entry_before(end).await?.map_or(0, |entry| entry.layout.start))
    }

    /// Fails if it has been pruned.
    pub async fn point(&mut self, versions: &[Version]) -> Result<Point, Error> {
        let head = self.head().await?;
        let point = self.point_in(&head, versions).await?;
        self.check_kept(&point).await.map(|()| point)
    }

    pub(super) async fn check_kept(&mut self, point: &Point) -> Result<(), Error> {
        if self.reader().has_released(point.base()).await? { Err(Error::Pruned) } else { Ok(()) }
    }

    pub fn revision_at(&self, end: Position) -> Revision {
        (self.log.0.config().content_id(end), end)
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
        let Some(head) = known.clone().filter(|head| head.end() == entry.end()) else {
            let content = self.replay(known.as_deref(), Some(entry)).await?;
            return self.documents.compute(content.len(), move || Ok(content.to_bytes())).await;
        };
        let weight = if head.bytes.get().is_some() { 0 } else { head.content.len() };
        self.documents.compute(weight, move || Ok(head.bytes.get_or_init(|| head.content.to_bytes()).clone())).await
    }

    pub async fn content_at(&mut self, point: &Point) -> Result<Bytes, Error> {
        match point.last() {
            None => Ok(self.form.merge_type.first_content()),
            Some(last) if point.is_whole() => self.content_after(last).await,
            Some(_) => self.merged_content_at(point).await,
        }
    }

    pub async fn delta_of(&mut self, entry: &Entry) -> Result<Delta, Error> {
        let change = self.log.body(entry).await?.change;
        self.documents.compute(entry.body_len() as usize, move || Ok(Delta::of(change))).await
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
        match self.reader().view().earliest {
            _ if unknown.is_empty() => Ok(Point(entries)),
            0 => Err(Error::UnknownVersions(unknown)),
            _ => Err(Error::UnknownOrPruned(unknown)),
        }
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
        for &(_, start) in postings.iter().filter(|(candidate, _)| *candidate == hash) {
            match self.log.entry_at(start).await {
                Ok(entry) if *entry.version == *version => return Ok(Some(entry)),
                Ok(_) | Err(Error::Pruned) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    async fn head(&mut self) -> Result<Arc<Head>, Error> {
        let (id, tail) = (&self.reader().identity(), self.reader().view().live()?.tail);
        if let Some(head) = self.documents.cache.head(id).filter(|head| head.end() >= tail) {
            return Ok(head);
        }
        Ok(self.lock().await?.1)
    }

    /// Takes the document's lock, which guards its merger, and brings the cached head up to the tail.
    pub(super) async fn lock(&mut self) -> Result<(OwnedMutexGuard<Option<Merger>>, Arc<Head>), Error> {
        let id = &self.reader().identity();
        let guard = self.documents.cache.lock(id).await?;
        loop {
            let earliest = self.reader().view().earliest;
            match self.load_head().await {
                // Pruning has overtaken the loading, and has left all that the next attempt needs.
                Err(Error::Pruned) if self.reader().view().earliest > earliest => {}
                loaded => return Ok((guard, loaded?)),
            }
        }
    }

    async fn load_head(&mut self) -> Result<Arc<Head>, Error> {
        let (id, view) = (&self.reader().identity(), self.reader().view().live()?);
        let known = self.documents.cache.head(id);
        if let Some(head) = known.clone().filter(|head| head.end() >= view.tail) {
            return Ok(head);
        }
        let last = self.log.entry_before(view.tail).await?.ok_or(UNREADABLE)?;
        let content = self.replay(known.as_deref(), Some(&last)).await?;
        let earlier =
            known.iter().filter(|_| self.form.merge_type.merges()).flat_map(|it| it.recent_contents()).collect();
        let (position, mut unindexed) = match known.filter(|known| known.end() > last.indexed_to) {
            Some(known) => (known.end(), known.unindexed.clone()),
            None => (last.indexed_to, Vec::new()),
        };
        let mut position = position.max(view.earliest);
        while position < view.tail {
            let entry = self.log.entry_at(position).await?;
            unindexed.push((index::hash(&entry.version), position));
            position = entry.end();
        }
        let head = Head { last: Some(last), content, bytes: Default::default(), earlier, unindexed };
        Ok(self.documents.cache.insert(id, head))
    }

    /// Rebuilds the content after `target`, or before the first record. It starts from a content that the `known` head
    /// has, if one lies between the target and the last record with a whole state.
    pub(super) async fn replay(&mut self, known: Option<&Head>, target: Option<&Entry>) -> Result<Content, Error> {
        let Some(target) = target else { return Ok(Content::Bytes(self.form.merge_type.first_content())) };
        let is_on_the_way = |(end, _): &(Position, _)| (target.state_at + 1..=target.end()).contains(end);
        let (mut position, content) = match known.and_then(|known| known.known_contents().rfind(is_on_the_way)) {
            Some((end, content)) => (end, content.clone()),
            None => {
                let entry = self.log.entry_at(target.state_at).await?;
                (entry.end(), Content::Bytes(self.log.state(&entry).await?))
            }
        };
        let (weight, mut effects) = (content.len() + (target.end() - position) as usize, Vec::new());
        while position < target.end() {
            let entry = self.log.entry_at(position).await?;
            effects.push(self.log.body(&entry).await?.into_effect());
            position = entry.end();
        }
        self.documents.compute(if effects.is_empty() { 0 } else { weight }, move || content.replay(&effects)).await
    }
}
