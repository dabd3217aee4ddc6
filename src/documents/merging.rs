//! What only a document that merges can be asked: its content at a point that it never had as a whole, and the edits
//! between two points. All of it is done with the document's [`Merger`].

use super::content::Content;
use super::error::{Error, UNREADABLE};
use super::head::Head;
use super::history::{Document, Point};
use super::log::{Edits, Entry, Link};
use super::merge::{Merger, Window};
use super::text::edit_text;
use super::update::{MergeType, Patch};
use crate::protocol::Position;

/// A merger takes in this much of the log in which nothing was concurrent, rather than giving way to a new one.
const CATCH_UP_BYTES: u64 = 256 << 10;

/// The content at some version, from which that at a later one is quick to find.
pub struct EarlierContent {
    version: Vec<Link>,
    content: Content,
}

impl EarlierContent {
    pub fn advance(self, merger: &mut Merger, to: &[Link]) -> Result<Content, Error> {
        if self.version == to {
            return Ok(self.content);
        }
        Ok(match merger.edits_between(&self.version, to)? {
            Edits::Json(edits) => Content::Json(self.content.to_json()?.with_edits(&edits)?),
            Edits::Text(edits) => {
                let mut text = self.content.to_text()?;
                edit_text(&mut text, &edits).map(|_| Content::Text(text))?
            }
        })
    }
}

impl Document {
    /// The patches from a point to the whole document after the point's last record.
    pub async fn patches_to_whole(&mut self, from: &Point) -> Result<Vec<Patch>, Error> {
        self.patches(from, from.last().map(Entry::links).unwrap_or_default(), from.base(), from.end()).await
    }

    /// The patches from a point to a later one.
    pub async fn patches_between(&mut self, from: &Point, to: &Point) -> Result<Vec<Patch>, Error> {
        self.patches(from, to.links(), from.base().min(to.base()), from.end().max(to.end())).await
    }

    async fn patches(
        &mut self,
        from: &Point,
        to: Vec<Link>,
        base: Position,
        end: Position,
    ) -> Result<Vec<Patch>, Error> {
        let (mut merger, head) = self.lock().await?;
        self.prepare_merger((&head, &mut merger), base, end).await?;
        let from = from.links();
        self.run_merger(&mut merger, move |merger| merger.edits_between(&from, &to).map(Edits::into_patches)).await
    }

    pub(super) async fn merged_content_at(&mut self, point: &Point) -> Result<bytes::Bytes, Error> {
        let (mut merger, head) = self.lock().await?;
        self.prepare_merger((&head, &mut merger), point.base(), point.end()).await?;
        let (earlier, to) = (self.content_near(&head, merger.as_ref(), point).await?, point.links());
        self.run_merger(&mut merger, move |merger| Ok(earlier.advance(merger, &to)?.to_bytes())).await
    }

    pub(super) async fn content_near(
        &mut self,
        head: &Head,
        merger: Option<&Merger>,
        point: &Point,
    ) -> Result<EarlierContent, Error> {
        if let Some(content) = merger.and_then(|merger| merger.known_content(&point.links())) {
            return Ok(EarlierContent { version: point.links(), content });
        }
        let before = self.log.entry_before(point.base()).await?;
        let content = self.replay(Some(head), before.as_ref()).await?;
        Ok(EarlierContent { version: before.as_ref().map(Entry::links).unwrap_or_default(), content })
    }

    /// Makes sure that there is a merger, which has the log from `base` to `end`.
    pub(super) async fn prepare_merger(
        &mut self,
        (head, merger): (&Head, &mut Option<Merger>),
        base: Position,
        end: Position,
    ) -> Result<(), Error> {
        self.extend_or_replace_merger((head, merger), base, end).await?;
        // The records that it has just taken in may show a later cut.
        if merger.as_ref().is_some_and(|merger| merger.is_worth_restarting(base)) {
            self.extend_or_replace_merger((head, merger), base, end).await?;
        }
        Ok(())
    }

    async fn extend_or_replace_merger(
        &mut self,
        (head, merger): (&Head, &mut Option<Merger>),
        base: Position,
        end: Position,
    ) -> Result<(), Error> {
        let earliest = self.reader().view().earliest;
        let known = merger.as_ref().filter(|merger| !merger.is_worth_restarting(base)).map(Merger::range);
        let known =
            known.filter(|known| earliest <= known.end && (known.start..known.end + CATCH_UP_BYTES).contains(&base));
        if known.as_ref().is_some_and(|known| known.end >= end) {
            return Ok(());
        }
        let known_end = known.as_ref().map(|known| known.end);
        let window = Window::gather(&mut self.log, known_end.map_or(base, |it| it.min(base)), end, known).await?;
        if known_end != Some(window.start) {
            let before = self.log.entry_before(window.start).await?;
            *merger = Some(if self.form.merge_type == MergeType::Json {
                let content = self.replay(Some(head), before.as_ref()).await?;
                Merger::for_json(window.start, self.documents.compute(content.len(), move || content.to_json()).await?)
            } else {
                Merger::for_text(window.start, before.map_or(0, |before| before.characters as usize))
            });
        }
        self.run_merger(merger, |merger| merger.take_in(window)).await
    }

    /// Even a small edit can make a merger go through much of its history, so this never runs on a network thread.
    pub(super) async fn run_merger<T: Send + 'static>(
        &mut self,
        slot: &mut Option<Merger>,
        work: impl FnOnce(&mut Merger) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let mut merger = slot.take().ok_or(UNREADABLE)?;
        let (outcome, merger) = self.documents.store.cores.run(move || (work(&mut merger), merger)).await?;
        // After such an error it may be half changed.
        *slot = Some(merger).filter(|_| !matches!(outcome, Err(Error::Store(_))));
        self.documents.cache.set_merger_bytes(&self.log.0.identity(), slot.as_ref().map_or(0, Merger::heap_bytes));
        outcome
    }
}
