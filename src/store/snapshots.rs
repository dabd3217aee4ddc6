//! Storing and finding snapshots. Each body is an attachment, so it is held in memory no more than any other data.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bytes::Bytes;

use super::error::Error;
use super::read::Reader;
use super::{LARGE_BODY_BYTES, Store};
use crate::protocol::{AmendRequest, ContentType, Name, Offset, Refusal, Snapshot, Start};

#[derive(Clone, Debug)]
pub struct NewSnapshot {
    pub offset: Offset,
    pub content_type: ContentType,
    pub body: Bytes,
    /// A trim that commits as one with the snapshot.
    pub trim_before: Option<Start>,
}

impl Store {
    /// Returns whether the snapshot is new, and the earliest offset that is kept.
    pub async fn put_snapshot(&self, name: &Name, new: NewSnapshot) -> Result<(bool, Offset), Error> {
        let NewSnapshot { offset, content_type, body, trim_before: trim } = new;
        let stream = self.find_live(name).await?;
        let mut reader = Reader::new(self.backend.clone(), stream.clone());
        let position = reader.locate_boundary(offset, reader.view_as_stream()?).await?;
        let mut trim_before = None;
        if let Some(before) = trim {
            let before = *trim_before.insert(self.locate_trim(&stream, before).await?);
            if before > position {
                return Err(Refusal::InvalidOffset("a trim beyond the snapshot would make it useless").into());
            }
            self.compact_up_to(&stream, before).await?;
        }
        let hash = {
            let body = body.clone();
            move || STANDARD_NO_PAD.encode(&digest(&SHA256, &body).as_ref()[..16]).into()
        };
        let digest = if body.len() > LARGE_BODY_BYTES { self.cores.run(hash).await? } else { hash() };
        self.backend.touch(&stream);

        let attachment = self.create_attachment(&stream, body).await?;
        let snapshot = Snapshot { position, content_type, digest, body: attachment.name };
        let request = AmendRequest::AddSnapshot { snapshot, lease: attachment.lease, trim_before };
        self.amend(&stream, request).await.map(|amended| (amended.has_adopted, amended.earliest))
    }

    /// The snapshot of a stream at an offset, and a reader of its body.
    pub async fn open_snapshot(&self, stream: &Reader, offset: Offset) -> Result<(Snapshot, Reader), Error> {
        let (view, extras) = stream.view_with_extras();
        let position = stream.config().position(Start::At(offset), view.live()?)?;
        stream.config().check_kept(position, view)?;
        let snapshot = extras.snapshots(view).iter().find(|snapshot| snapshot.position == position);
        let snapshot = snapshot.ok_or(Refusal::SnapshotNotFound)?;
        match self.open(&snapshot.body).await {
            Err(Error::Refused(_)) => Err(Refusal::SnapshotNotFound.into()),
            body => Ok((snapshot.clone(), body?)),
        }
    }
}
