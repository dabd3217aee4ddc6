//! Trimming a stream by request, and changing its settings.

use std::sync::Arc;

use super::Store;
use super::cache::Stream;
use super::error::Error;
use super::proposal::ProposedTrim;
use super::read::Reader;
use crate::protocol::{AmendRequest, AppendEnd, Kind, Name, Offset, Position, Refusal, SettingsUpdate, Start};

impl Store {
    /// Drops the data before an offset, and returns the earliest offset that is kept.
    pub async fn trim(&self, name: &Name, before: Start) -> Result<Offset, Error> {
        let stream = self.find_live(name).await?;
        let before = self.locate_trim(&stream, before).await?;
        self.compact_up_to(&stream, before).await?;
        self.backend.touch(&stream);
        let proposal = ProposedTrim {
            stream: stream.config.id,
            before,
            oldest: AppendEnd::unknown_from(before),
            by_retention: None,
        };
        self.backend.submit(&stream, &proposal).await
    }

    /// Changes settings, and trims in the same commit. Returns the earliest offset that is kept.
    pub async fn change_settings(
        &self,
        name: &Name,
        settings: SettingsUpdate,
        trim: Option<Start>,
    ) -> Result<Offset, Error> {
        let (stream, mut trim_before) = (self.find_live(name).await?, None);
        let reader = Reader::new(self.backend.clone(), stream.clone());
        if settings.compact_by.is_some() {
            reader.view_as_stream()?;
        } else if reader.kind() == Kind::Document && settings.retention_seconds.or(settings.retention_bytes).is_some() {
            self.allow_later_documents().await?;
        }
        if let Some(before) = trim {
            let before = *trim_before.insert(self.locate_trim(&stream, before).await?);
            self.compact_up_to(&stream, before).await?;
        }
        let changes_expiry = settings.expiry.is_some();
        let amended = self.amend(&stream, AmendRequest::ChangeSettings { settings, trim_before }).await?;
        let attachments: Vec<_> = stream.lock().state.extras.attachments().cloned().collect();
        if changes_expiry && !attachments.is_empty() {
            self.replan_checks(name, attachments).await;
        }
        Ok(amended.earliest)
    }

    /// The position that a trim names. One that has been trimmed already becomes the earliest.
    pub(super) async fn locate_trim(&self, stream: &Arc<Stream>, before: Start) -> Result<Position, Error> {
        let mut reader = Reader::new(self.backend.clone(), stream.clone());
        match reader.locate(before, reader.view_as_stream()?).await {
            Err(Error::Refused(Refusal::Trimmed { earliest })) => Ok(earliest.position),
            located => located,
        }
    }
}
