//! Creating a stream or a fork.

use std::sync::Arc;

use super::cache::Stream;
use super::chunk::PreparedChunks;
use super::error::Error;
use super::proposal::{Contents, Created, ProposedCreate};
use super::read::Reader;
use super::{LARGE_BODY_BYTES, Store, with_chunks};
use crate::protocol::{CreateRequest, Extras, ForkRequest, Name, Position, Refusal, Start};

/// How often a fork starts again because its source replaced an attachment, or was trimmed, meanwhile.
const MAX_INHERITING_ATTEMPTS: usize = 8;

impl Store {
    /// Creates a stream or a fork, or confirms that it exists as it is asked for.
    pub async fn create(&self, name: &Name, request: CreateRequest) -> Result<Created, Error> {
        if request.fork.is_none() && request.compact_by.is_none() {
            return self.create_with(name, request, Extras::default()).await;
        }
        let is_at_tail = request.fork.as_ref().is_some_and(|fork| fork.offset.is_none_or(|at| at == Start::Now));
        for _ in 1..MAX_INHERITING_ATTEMPTS {
            match Box::pin(self.create_inheriting(name, request.clone())).await {
                // The source has been trimmed since the fork looked at it.
                Err(Error::Refused(Refusal::ForkWithinCompactedForm { .. } | Refusal::Trimmed { .. }))
                    if is_at_tail => {}
                outcome => return outcome,
            }
        }
        Box::pin(self.create_inheriting(name, request)).await
    }

    /// Creates a stream that starts with these extras, and inherits none.
    pub(super) async fn create_with(
        &self,
        name: &Name,
        request: CreateRequest,
        extras: Extras,
    ) -> Result<Created, Error> {
        let contents = self.prepare_contents(&request, extras).await;
        self.backend.create(name, ProposedCreate { request, contents, imported: None }).await
    }

    async fn create_inheriting(&self, name: &Name, request: CreateRequest) -> Result<Created, Error> {
        let (mut contents, lease) = (self.prepare_contents(&request, Extras::default()).await, self.new_lease());
        if request.compact_by.is_some() {
            self.backend.allow_extras().await?;
        }
        let mut attachments = Vec::new();
        if let Ok(Contents { source: Some((source, at)), extras, .. }) = &mut contents {
            match self.inherit(name, source, *at).await {
                Ok(inherited) => (attachments, *extras) = (inherited.attachments().cloned().collect(), inherited),
                Err(error) => contents = Err(error),
            }
        }
        if let Err(late) = lease.check(self.backend.context().clock.moment())
            && !attachments.is_empty()
        {
            contents = Err(late.into());
        }
        let created = self.backend.create(name, ProposedCreate { request, contents, imported: None }).await;
        match &created {
            _ if attachments.is_empty() => {}
            Ok(Created { is_new: true, .. }) => self.replan_checks(name, attachments).await,
            Ok(_) | Err(Error::Refused(_)) => self.delete_attachments(attachments).await,
            // The fork may exist, so its attachments are left to their checks.
            Err(_) => {}
        }
        created
    }

    /// The extras of a fork at `position`. It gets forks of its source's attachments, which copies no data, and lets
    /// each of the two streams delete its own.
    async fn inherit(&self, fork: &Name, source: &Arc<Stream>, position: Position) -> Result<Extras, Error> {
        let reader = Reader::new(self.backend.clone(), source.clone());
        for _ in 0..MAX_INHERITING_ATTEMPTS {
            let (view, extras) = reader.view_with_extras();
            view.live().map_err(Refusal::about_source)?;
            let (mut inherited, mut forked) = (extras.up_to(position, view), Vec::new());
            let fork_all = async {
                for attachment in inherited.attachments_mut() {
                    *attachment = self.fork_attachment(attachment, fork).await?;
                    forked.push(attachment.clone());
                }
                Ok(())
            };
            let Err(error) = fork_all.await else { return Ok(inherited) };
            self.delete_attachments(forked).await;
            if !matches!(error, Error::Refused(Refusal::SourceNotFound | Refusal::SourceSoftDeleted)) {
                return Err(error);
            }
            reader.refresh().await.map_err(about_source)?;
        }
        Err(Error::Overloaded)
    }

    async fn prepare_contents(&self, request: &CreateRequest, extras: Extras) -> Result<Contents, Error> {
        let source = match &request.fork {
            Some(fork) => Some(Box::pin(self.fork_point(fork)).await.map_err(about_source)?),
            None => None,
        };
        let source_config = source.as_ref().map(|(source, _)| &source.config);
        let (payload, chunks) = if request.body.len() > LARGE_BODY_BYTES {
            let (request, config) = (request.clone(), source_config.cloned());
            self.cores.run(move || with_chunks(request.payload(config.as_ref()))).await?
        } else {
            (request.payload(source_config), PreparedChunks::default())
        };
        Ok(Contents { payload: payload?, chunks, source, extras })
    }

    async fn fork_point(&self, fork: &ForkRequest) -> Result<(Arc<Stream>, Position), Error> {
        let source = self.find_live(&fork.source).await?;
        let mut reader = Reader::new(self.backend.clone(), source.clone());
        let view = reader.view_as_stream()?;
        let anchor = reader.locate(fork.offset.unwrap_or(Start::Now), view).await?;
        Ok((source, reader.advance_within_append(anchor, fork.sub_offset, view.tail).await?))
    }
}

pub fn about_source(error: Error) -> Error {
    match error {
        Error::Refused(refusal) => refusal.about_source().into(),
        other => other,
    }
}
