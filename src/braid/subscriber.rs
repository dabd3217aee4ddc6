//! The updates that one reader of a document gets.

use std::ops::ControlFlow;

use axum::http::StatusCode;

use super::deleted;
use super::fields::PARENTS;
use super::resuming::{AwaitedVersion, Resumption};
use super::wire::{self, EditBody, GO_ON};
use crate::documents::{Document, Entry, MergeType, Patch, Point, Version};
use crate::http::live::{Flow, Formatter, Outbox, StreamEvent};
use crate::http::{Problem, headers};
use crate::protocol::Position;

/// Clients know only ranges and snapshots. A JSON Patch to a document of up to this size is sent as the latter, which costs
/// no more, and which even the simplest client understands.
const SMALL_DOCUMENT_BYTES: u64 = 1 << 10;

pub struct Subscriber {
    document: Document,
    /// The version that it has once it has applied all that it was sent, and the code points of its text then.
    known: Vec<Version>,
    characters: u64,
    peer: Option<Box<str>>,
    /// Its own writes from here on are not sent back to it.
    live_from: Position,
    /// It is sent nothing until the document has this version.
    pub awaited: Option<AwaitedVersion>,
}

impl Subscriber {
    pub fn new(document: Document, peer: Option<Box<str>>, live_from: Position) -> Self {
        Self { document, known: Vec::new(), characters: 0, peer, live_from, awaited: None }
    }

    /// Brings the reader to a state that the whole document went through, and returns where the records after start.
    /// `current` must have been read before the resumption was decided.
    pub async fn begin(
        &mut self,
        from: Resumption,
        to: Option<Point>,
        current: &Entry,
        outbox: &mut Outbox,
    ) -> Result<Position, Problem> {
        let from = match from {
            Resumption::From(from) => from,
            Resumption::Awaiting(awaited) => {
                self.awaited = Some(awaited);
                return Ok(current.end());
            }
            Resumption::FromSnapshot => {
                let entry = to.as_ref().and_then(Point::last).unwrap_or(current);
                // A simpleton client takes only an update whose parents are its version, which at first is none.
                self.known = if self.document.form.merge_type.merges() { Vec::new() } else { entry.parent_versions() };
                return self.send_whole(entry, None, outbox).await.map(|()| entry.end());
            }
        };
        self.known = from.versions();
        match to {
            Some(to) if to.end() < from.end() => Err(Problem::header(&PARENTS, "must come before Version")),
            Some(to) if !to.is_whole() => {
                let patches = self.document.patches_between(&from, &to).await?;
                self.send(to.versions(), EditBody::of_patches(outbox, patches).await?, outbox);
                Ok(to.end())
            }
            _ => self.rebase(&from, outbox).await.map(|()| from.end()),
        }
    }

    /// Sends what was merged concurrently with the reader's version, if anything was.
    async fn rebase(&mut self, from: &Point, outbox: &mut Outbox) -> Result<(), Problem> {
        (self.known, self.characters) = (from.versions(), from.last().map_or(0, |last| last.characters));
        let Some(last) = from.last().filter(|_| !from.is_whole()) else { return Ok(()) };
        let patches = self.document.patches_to_whole(from).await?;
        self.send_whole(last, Some(patches), outbox).await
    }

    async fn pass_on(&mut self, entry: &Entry, outbox: &mut Outbox) -> Result<(), Problem> {
        outbox.acquire_permit(entry.body_len()).await?;
        let (delta, merges) = (self.document.delta_of(entry).await?, self.document.form.merge_type.merges());
        let is_snapshot_better = delta.typed.is_some() && entry.size <= SMALL_DOCUMENT_BYTES && !merges;
        self.send_whole(entry, delta.ranges.filter(|_| !is_snapshot_better), outbox).await
    }

    /// Brings the reader to the whole document after a record, by patches or else by a snapshot.
    async fn send_whole(
        &mut self,
        entry: &Entry,
        patches: Option<Vec<Patch>>,
        outbox: &mut Outbox,
    ) -> Result<(), Problem> {
        let edit = match patches {
            Some(patches) => EditBody::of_patches(outbox, patches).await?,
            None => {
                outbox.acquire_permit(entry.size).await?;
                EditBody::Snapshot(self.document.content_after(entry).await?)
            }
        };
        self.characters = entry.characters;
        self.send(entry.heads(), edit, outbox);
        Ok(())
    }

    fn send(&mut self, version: Vec<Version>, edit: EditBody, outbox: &mut Outbox) {
        let parents = headers::versions(&std::mem::replace(&mut self.known, version));
        wire::begin(outbox, headers::versions(&self.known).as_bytes(), Some(parents.as_bytes()));
        let form = &self.document.form;
        if form.merge_type != MergeType::None {
            outbox.write(&[b"Merge-Type: ", form.merge_type.as_str().as_bytes(), b"\r\n"]);
        }
        wire::end_with_edit(outbox, &form.content_type, edit);
    }

    async fn appended(&mut self, start: Position, outbox: &mut Outbox) -> Result<(), Problem> {
        let entry = self.document.entry_at(start).await?;
        let is_own = self.peer.is_some() && self.peer == entry.peer;
        if let Some(awaited) = &mut self.awaited {
            if is_own {
                awaited.note_progress();
            }
            if awaited.versions.contains(&entry.version) {
                match self.document.point(&awaited.versions).await {
                    Ok(point) if point.end() == entry.end() => {
                        self.awaited = None;
                        self.rebase(&point, outbox).await?;
                    }
                    Err(error) if error.unknown_versions().is_none() => return Err(error.into()),
                    _ => {}
                }
            }
            return Ok(());
        }
        // Whether it has a write that it made before it subscribed is unknown, so it gets both.
        if !is_own || start < self.live_from {
            self.pass_on(&entry, outbox).await?;
        }
        if is_own {
            self.rebase(&Point::of(entry), outbox).await?;
        }
        Ok(())
    }

    async fn deleted(&mut self, outbox: &mut Outbox) {
        let name = self.document.reader().identity().0;
        let is_simpleton = self.document.form.merge_type == MergeType::Simpleton;
        let of_peer = self.peer.as_deref().filter(|_| is_simpleton).map(deleted::versions_of);
        for versions in [&self.known[..]].into_iter().chain(of_peer.as_ref().map(|versions| &versions[..])) {
            if let Err(error) = deleted::mark(&outbox.live.store, &name, versions).await {
                tracing::warn!("a subscriber of the deleted {name} may resume on a new document of that name: {error}");
            }
        }
        if !is_simpleton || self.known.is_empty() {
            return wire::write_error(outbox, StatusCode::NOT_FOUND);
        }
        // The simpleton client pays no heed to a status. This takes it back to the empty text, from which it starts again.
        outbox.write(&[b"HTTP 404 Not Found\r\nVersion: \r\nParents: ", headers::versions(&self.known).as_bytes()]);
        outbox.write(&[
            format!("\r\nContent-Range: text [0:{}]\r\nContent-Length: 0\r\n\r\n", self.characters).as_bytes()
        ]);
    }
}

impl Formatter for Subscriber {
    async fn write(&mut self, event: StreamEvent<'_>, outbox: &mut Outbox) -> Flow {
        match event {
            StreamEvent::Append(append) => {
                self.appended(append.range.start, outbox).await?;
                self.document.reader().forget_read_ahead();
            }
            StreamEvent::Heartbeat if self.awaited.as_ref().is_some_and(AwaitedVersion::is_overdue) => {
                wire::write_error(outbox, StatusCode::GONE);
                return Ok(ControlFlow::Break(()));
            }
            StreamEvent::Heartbeat => outbox.write(&[wire::HEARTBEAT]),
            StreamEvent::Deleted => self.deleted(outbox).await,
            StreamEvent::Closed | StreamEvent::Trimmed { .. } | StreamEvent::End => {}
        }
        GO_ON
    }
}
