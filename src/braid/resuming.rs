//! Where a reader of a document goes on, given the versions that it says it has.

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use tokio::time::Instant;

use super::deleted;
use super::fields::BraidFields;
use crate::documents::{Document, Documents, Error, Point, Version, author};
use crate::http::{Exchange, Problem};

/// How long a subscriber has for each of the writes that it must send again.
const RESEND_TIMEOUT: Duration = Duration::from_secs(10);

pub enum Resumption {
    FromSnapshot,
    From(Point),
    Awaiting(AwaitedVersion),
}

/// A subscriber's version, which includes writes of its own that the document does not have yet. The simpleton client sends
/// those again only once it is subscribed, so it must be let in first.
pub struct AwaitedVersion {
    pub versions: Vec<Version>,
    deadline: Instant,
}

impl AwaitedVersion {
    /// Returns `None` unless the unknown versions are all the subscriber's own.
    pub fn of(fields: &BraidFields, unknown: &[Version]) -> Option<Self> {
        let is_own = |version: &Version| fields.peer.as_deref() == Some(author(version));
        let versions = fields.parents.clone().filter(|_| fields.subscribes && unknown.iter().all(is_own))?;
        Some(Self { versions, deadline: Instant::now() + RESEND_TIMEOUT })
    }

    pub fn note_progress(&mut self) {
        self.deadline = Instant::now() + RESEND_TIMEOUT;
    }

    pub fn is_overdue(&self) -> bool {
        Instant::now() >= self.deadline
    }
}

pub fn gone() -> Problem {
    let message = "the document does not have that version, and may have been deleted; subscribe again without Parents";
    Problem::new(StatusCode::GONE, "VERSION_GONE", message)
}

pub async fn resume(
    documents: &Arc<Documents>,
    document: &mut Document,
    Exchange { app, name, .. }: Exchange<'_>,
    fields: &BraidFields,
) -> Result<Resumption, Problem> {
    let (Some(parents), merges) = (&fields.parents, document.form.merge_type.merges()) else {
        return Ok(Resumption::FromSnapshot);
    };
    // A simpleton client would insert a snapshot into its text, so the readers of documents that merge get an error.
    let start_again = || if merges { Err(gone()) } else { Ok(Resumption::FromSnapshot) };
    if fields.subscribes && !parents.is_empty() && deleted::is_marked(&app.store, name, parents).await? {
        return start_again();
    }
    let mut found = document.point(parents).await;
    if let Some(unknown) = found.as_ref().err().and_then(Error::unknown_versions).filter(|_| merges) {
        if let Some(awaited) = AwaitedVersion::of(fields, unknown) {
            return Ok(Resumption::Awaiting(awaited));
        }
        let reader = &*document.reader();
        let attempt = || async { Document::of(documents, reader.another())?.point(parents).await };
        found = documents.once_versions_arrive(name, attempt).await;
    }
    match found {
        Err(Error::UnknownVersions(_)) if fields.subscribes => start_again(),
        Err(Error::UnknownVersions(unknown)) => {
            let current = document.current().await?;
            let have_lost = unknown.iter().all(|version| document.loses_to(version, &current));
            if have_lost { start_again() } else { Err(Error::UnknownVersions(unknown).into()) }
        }
        found => Ok(Resumption::From(found?)),
    }
}
