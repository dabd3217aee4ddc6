//! Reading an archive's streams into a store.

use std::collections::{BTreeSet, VecDeque};
use std::io::BufRead;
use std::ops::Range;
use std::sync::Arc;

use tokio::task::JoinSet;

use super::error::ArchiveError;
use super::format::ArchiveReader;
use crate::protocol::{
    CreateRequest, Description, Existing, Extras, ImportStep, Life, Name, Payload, Position, Refusal,
};
use crate::store::Store;
use crate::store::cache::Stream;
use crate::store::chunk::{Chunk, PreparedChunks};
use crate::store::creation::about_source;
use crate::store::error::Error;
use crate::store::proposal::{Contents, ProposedCreate, ProposedImport};

/// The data of one commit. A stream that has no more is small.
const STEP_BYTES: usize = 1 << 20;
/// Small streams are imported side by side, so that they share syncs.
const SMALL_STREAMS_AT_ONCE: usize = 64;

/// What has become of a stream in the archive.
pub enum Imported {
    New,
    /// The store had it already, with the same tail.
    Present,
    /// It has been left out, for this reason.
    Refused(String),
}

/// A stream whose import has begun.
struct Target {
    description: Arc<Description>,
    stream: Arc<Stream>,
}

type Outcome = Result<(Arc<Description>, Imported), ArchiveError>;

impl Store {
    /// Reports each stream to `on_stream`. One whose name is taken is left out, and the others are still imported.
    pub async fn import<R: BufRead>(
        self: &Arc<Self>,
        archive: &mut ArchiveReader<R>,
        on_stream: &mut dyn FnMut(&Name, Imported),
    ) -> Result<(), ArchiveError> {
        self.backend.allow_imports_and_documents().await?;
        let (mut small, mut unfinished) = (JoinSet::<Outcome>::new(), Vec::new());
        // The sources of the forks that have been left out.
        let mut still_needed = BTreeSet::new();
        let mut report = |outcome: Outcome| {
            let (description, imported) = outcome?;
            if let (Imported::Refused(_), Some(fork)) = (&imported, &description.fork) {
                still_needed.insert(fork.request.source.clone());
            }
            on_stream(&description.name, imported);
            Ok(())
        };
        let read_all = async {
            let mut unfinished_names = BTreeSet::new();
            while let Some(description) = archive.read_stream()?.map(Arc::new) {
                let mut unread: VecDeque<_> = description.data.iter().cloned().collect();
                let first = read_step(archive, &description, &mut unread)?;
                let waits = description.has_forks
                    || is_subscription(&description)
                    || description.attachments().iter().any(|name| unfinished_names.contains(name));
                if unread.is_empty() && !waits && description.owner().is_none() {
                    small.spawn(self.clone().import_small(description, first));
                } else {
                    match self.import_data(&description, first, (archive, &mut unread)).await? {
                        Ok(_) if waits => {
                            unfinished_names.insert(description.name.clone());
                            unfinished.push(description);
                        }
                        Ok(target) => report(self.finish_import(target).await)?,
                        Err(skipped) => report(Ok((description, skipped)))?,
                    }
                }
                if small.len() >= SMALL_STREAMS_AT_ONCE {
                    report(next_outcome(&mut small).await)?;
                }
            }
            Ok(())
        };
        let mut outcome: Result<(), ArchiveError> = read_all.await;
        // Even if the archive is cut off, the streams that have been read in full are finished.
        while !small.is_empty() {
            outcome = outcome.and(report(next_outcome(&mut small).await));
        }
        outcome?;
        unfinished.sort_by_key(|description| is_subscription(description));
        // Nobody can read a deleted stream, so it may as well keep its bytes for another attempt at its forks.
        for description in unfinished.into_iter().filter(|it| !(it.deleted && still_needed.contains(&it.name))) {
            let name = description.name.clone();
            let stream = self.find_even_if_being_imported(&name).await.map_err(ArchiveError::of_stream(&name))?;
            on_stream(&name, self.finish_import(Target { description, stream }).await?.1);
        }
        Ok(())
    }

    async fn import_small(self: Arc<Self>, description: Arc<Description>, chunks: Vec<Chunk>) -> Outcome {
        match self.begin_import(&description).await? {
            Ok(target) => {
                self.add_chunks(&target, chunks).await?;
                self.skip_to_tail(&target).await?;
                self.finish_import(target).await
            }
            Err(skipped) => Ok((description, skipped)),
        }
    }

    /// The data is read to its end even if the stream is left out.
    async fn import_data<R: BufRead>(
        &self,
        description: &Arc<Description>,
        mut chunks: Vec<Chunk>,
        (archive, unread): (&mut ArchiveReader<R>, &mut VecDeque<Range<Position>>),
    ) -> Result<Result<Target, Imported>, ArchiveError> {
        let target = self.begin_import(description).await?;
        while !chunks.is_empty() {
            if let Ok(target) = &target {
                self.add_chunks(target, chunks).await?;
            }
            chunks = read_step(archive, description, unread)?;
        }
        if let Ok(target) = &target {
            self.skip_to_tail(target).await?;
        }
        Ok(target)
    }

    /// Creates the stream, or finds what an earlier import has left of it. The inner error says why there is nothing to do.
    async fn begin_import(&self, description: &Arc<Description>) -> Result<Result<Target, Imported>, ArchiveError> {
        let (name, failed) = (&description.name, ArchiveError::of_stream(&description.name));
        let existing = self.backend.find(name).await.map_err(&failed)?;
        let stream = match existing.filter(|stream| stream.lock().committed.life != Life::Absent) {
            Some(stream) => stream,
            None if !self.has_attachments_of(description).await.map_err(&failed)? => {
                return Ok(Err(Imported::Refused(
                    "a snapshot or the compacted form that it names is not its own, or is missing".into(),
                )));
            }
            None => match self.create_imported(description).await {
                Err(Error::Refused(Refusal::SourceSoftDeleted | Refusal::Trimmed { .. })) => {
                    let advice = "delete that and its other forks, and import them all together";
                    let cause = format!("its source was imported without it, and has dropped its bytes; {advice}");
                    return Ok(Err(Imported::Refused(cause)));
                }
                Err(Error::Refused(refusal)) if description.fork.is_some() => {
                    return Ok(Err(Imported::Refused(format!("it cannot be forked from its source: {refusal}"))));
                }
                created => created.map_err(&failed)?,
            },
        };
        let existing = description.compare(&stream.config, &stream.lock().state);
        Ok(match existing {
            Existing::Unfinished => Ok(Target { description: description.clone(), stream }),
            Existing::Same => Err(Imported::Present),
            Existing::Other => Err(Imported::Refused(
                "the store has another stream of that name, or another state of this one; delete that to import it"
                    .into(),
            )),
        })
    }

    /// A stream deletes its attachments when it goes, so it must not be able to name any other stream as one.
    async fn has_attachments_of(&self, description: &Description) -> Result<bool, Error> {
        for name in description.attachments() {
            let attachment = self.backend.find(&name).await?;
            let owner =
                attachment.and_then(|attachment| Some(attachment.lock().state.extras.owner.as_ref()?.name.clone()));
            if owner.as_ref() != Some(&description.name) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn create_imported(&self, description: &Arc<Description>) -> Result<Arc<Stream>, Error> {
        let source = match &description.fork {
            Some(fork) => {
                let source = self.find_even_if_being_imported(&fork.request.source).await;
                Some((source.map_err(about_source)?, fork.position))
            }
            None => None,
        };
        let contents = Contents {
            payload: Payload::default(),
            chunks: PreparedChunks::default(),
            source,
            extras: Extras::default(),
        };
        let proposal = ProposedCreate {
            request: CreateRequest::default(),
            contents: Ok(contents),
            imported: Some(description.clone()),
        };
        self.backend.create(&description.name, proposal).await?;
        self.find_even_if_being_imported(&description.name).await
    }

    /// Leaves out what an earlier import has added.
    async fn add_chunks(&self, target: &Target, chunks: Vec<Chunk>) -> Result<(), ArchiveError> {
        let tail = target.stream.lock().committed.tail;
        let new = chunks.into_iter().filter(|chunk| chunk.end() > tail);
        let mut new =
            new.map(|chunk| if chunk.start < tail { chunk.view().part(tail..chunk.end()) } else { chunk }).peekable();
        let Some(start) = new.peek().map(|first| first.start) else { return Ok(()) };
        self.submit_step(
            target,
            ImportStep::Data { start, chunks: new.map(|chunk| (chunk.data, chunk.boundaries)).collect() },
        )
        .await
    }

    /// The last bytes of a stream may have been trimmed or deleted.
    async fn skip_to_tail(&self, target: &Target) -> Result<(), ArchiveError> {
        let start = target.description.tail;
        if target.stream.lock().committed.tail == start {
            return Ok(());
        }
        self.submit_step(target, ImportStep::Data { start, chunks: Vec::new() }).await
    }

    async fn finish_import(&self, target: Target) -> Outcome {
        let step = target.description.last_step(&target.stream.config, self.backend.context().clock.moment());
        self.submit_step(&target, step).await.map(|()| (target.description, Imported::New))
    }

    async fn submit_step(&self, Target { stream, .. }: &Target, step: ImportStep) -> Result<(), ArchiveError> {
        let proposal = ProposedImport { stream: stream.config.id, step };
        self.backend.submit(stream, &proposal).await.map_err(ArchiveError::of_stream(&stream.name))
    }
}

/// The next chunks of the first range that is `unread`. There are none once all has been read.
fn read_step<R: BufRead>(
    archive: &mut ArchiveReader<R>,
    description: &Description,
    unread: &mut VecDeque<Range<Position>>,
) -> Result<Vec<Chunk>, ArchiveError> {
    unread.retain(|range| !range.is_empty());
    let (mut chunks, mut bytes) = (Vec::new(), 0);
    while let Some(range) = unread.front_mut().filter(|range| range.start < range.end && bytes < STEP_BYTES) {
        let chunk = archive.read_chunk(range.clone(), description)?;
        (range.start, bytes) = (chunk.end(), bytes + chunk.data.len() + chunk.boundaries.len());
        chunks.push(chunk);
    }
    unread.retain(|range| !range.is_empty());
    Ok(chunks)
}

fn is_subscription(description: &Description) -> bool {
    description.name.as_str().starts_with("__ds/subscriptions/")
}

async fn next_outcome(jobs: &mut JoinSet<Outcome>) -> Outcome {
    jobs.join_next()
        .await
        .and_then(Result::ok)
        .unwrap_or(Err(Error::Internal("a stream's import was interrupted").into()))
}
