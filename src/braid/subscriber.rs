//! The updates that one reader of a document gets.

use super::fields::PARENTS;
use super::wire::{self, EditBody, GO_ON};
use crate::documents::{Document, Edit, Entry, MergeType, Point, Version};
use crate::http::live::{Flow, Formatter, Outbox, StreamEvent};
use crate::http::{Problem, headers};
use crate::protocol::Position;

pub struct Subscriber {
    document: Document,
    /// The version that it has once it has applied all that it was sent.
    known: Vec<Version>,
    peer: Option<Box<str>>,
    /// Its own writes from here on are not sent back to it.
    live_from: Position,
}

impl Subscriber {
    pub fn new(document: Document, peer: Option<Box<str>>, live_from: Position) -> Self {
        Self { document, known: Vec::new(), peer, live_from }
    }

    /// Brings the reader to a state that the whole document went through, and returns where the records after start.
    pub async fn begin(
        &mut self,
        from: Option<Point>,
        to: Option<Point>,
        current: &Entry,
        outbox: &mut Outbox,
    ) -> Result<Position, Problem> {
        let Some(from) = from else {
            let entry = to.as_ref().and_then(Point::last).unwrap_or(current);
            // A simpleton client takes only an update whose parents are its version, which at first is none.
            let has_parents = self.document.form.merge_type != MergeType::Simpleton;
            self.known = if has_parents { entry.parent_versions() } else { Vec::new() };
            outbox.acquire_permit(entry.size).await?;
            let snapshot = Edit::Snapshot(self.document.content_after(entry).await?);
            self.send(entry.heads(), snapshot, outbox).await?;
            return Ok(entry.end());
        };
        self.known = from.versions();
        match to {
            Some(to) if to.end() < from.end() => Err(Problem::header(&PARENTS, "must come before Version")),
            Some(to) if !to.is_whole() => {
                let edit = self.document.edit_between(&from, &to).await?;
                self.send_large(to.versions(), edit, outbox).await.map(|()| to.end())
            }
            _ => self.rebase(&from, outbox).await.map(|()| from.end()),
        }
    }

    /// Sends what was merged concurrently with the reader's version, if anything was.
    async fn rebase(&mut self, from: &Point, outbox: &mut Outbox) -> Result<(), Problem> {
        self.known = from.versions();
        let Some(last) = from.last().filter(|_| !from.is_whole()) else { return Ok(()) };
        let edit = self.document.edit_to_whole(from).await?;
        self.send_large(last.heads(), edit, outbox).await
    }

    async fn pass_on(&mut self, entry: &Entry, len: u64, outbox: &mut Outbox) -> Result<(), Problem> {
        outbox.acquire_permit(len).await?;
        let mut edit = self.document.edit_of(entry).await?;
        // Clients know ranges only, and would take a JSON Patch for the new state.
        if edit.has_json_patch() {
            outbox.acquire_permit(entry.size).await?;
            edit = Edit::Snapshot(self.document.content_after(entry).await?);
        }
        self.send(entry.heads(), edit, outbox).await
    }

    async fn send_large(&mut self, version: Vec<Version>, edit: Edit, outbox: &mut Outbox) -> Result<(), Problem> {
        outbox.acquire_permit(edit.len() as u64).await?;
        self.send(version, edit, outbox).await
    }

    async fn send(&mut self, version: Vec<Version>, edit: Edit, outbox: &mut Outbox) -> Result<(), Problem> {
        let edit = EditBody::of(&outbox.live.store, edit).await?;
        let parents = headers::versions(&std::mem::replace(&mut self.known, version));
        wire::begin(outbox, headers::versions(&self.known).as_bytes(), Some(parents.as_bytes()));
        let form = &self.document.form;
        if form.merge_type != MergeType::None {
            outbox.write(&[b"Merge-Type: ", form.merge_type.as_str().as_bytes(), b"\r\n"]);
        }
        wire::end_with_edit(outbox, &form.content_type, edit);
        Ok(())
    }
}

impl Formatter for Subscriber {
    async fn write(&mut self, event: StreamEvent<'_>, outbox: &mut Outbox) -> Flow {
        match event {
            StreamEvent::Append(append) => {
                let entry = self.document.entry_at(append.range.start).await?;
                let is_own = self.peer.is_some() && self.peer == entry.peer;
                // Whether it has a write that it made before it subscribed is unknown, so it gets both.
                if !is_own || append.range.start < self.live_from {
                    self.pass_on(&entry, append.range.end - append.range.start, outbox).await?;
                }
                if is_own {
                    self.rebase(&Point::of(entry), outbox).await?;
                }
                self.document.reader().forget_read_ahead();
            }
            StreamEvent::Heartbeat => outbox.write(&[wire::HEARTBEAT]),
            StreamEvent::Deleted => wire::write_deletion(outbox),
            StreamEvent::Closed | StreamEvent::End => {}
        }
        GO_ON
    }
}
