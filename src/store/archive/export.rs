//! Writing streams to an archive.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::Arc;

use futures_util::future::try_join_all;

use super::error::ArchiveError;
use super::format::ArchiveWriter;
use crate::protocol::{Description, Life, Name, State};
use crate::store::cache::Stream;
use crate::store::chunk::Chunker;
use crate::store::error::{BEING_IMPORTED, Error};
use crate::store::read::{Identity, Reader};
use crate::store::{Listed, Store, attachments};

/// Which streams to export. The sources of forks, and attachments, come along.
pub enum Scope {
    /// The server's own streams too, such as its keys and subscriptions.
    Everything,
    Some {
        names: BTreeSet<Name>,
        prefixes: Vec<String>,
    },
}

impl Scope {
    /// The prefixes to list. None starts with another.
    fn prefixes(&self) -> Vec<&str> {
        let Self::Some { prefixes, .. } = self else { return vec![""] };
        let mut prefixes: Vec<&str> = prefixes.iter().map(String::as_str).collect();
        prefixes.sort_unstable();
        prefixes.dedup_by(|later, earlier| later.starts_with(*earlier));
        prefixes
    }

    /// Whether a stream that has been listed under one of the prefixes is wanted.
    fn takes_listed(&self, name: &Name) -> bool {
        let is_asked_for = match self {
            Self::Everything => true,
            Self::Some { names, prefixes } => {
                let is_meant = |prefix: &String| prefix.starts_with("__ds") && name.as_str().starts_with(prefix);
                !names.contains(name) && (!name.is_reserved() || prefixes.iter().any(is_meant))
            }
        };
        is_asked_for && !name.as_str().starts_with(attachments::PREFIX)
    }
}

struct Export<'a, W> {
    store: &'a Store,
    archive: &'a mut ArchiveWriter<W>,
    on_bytes: &'a dyn Fn(u64),
    /// The streams with forks that have been written, since each of their forks leads to them again.
    sources: BTreeSet<Identity>,
    streams: u64,
}

impl Store {
    /// Reports the bytes of data so far to `on_bytes`. Each stream is written as of one moment. Returns how many were
    /// written, apart from the server's own.
    pub async fn export<W: Write>(
        &self,
        scope: &Scope,
        archive: &mut ArchiveWriter<W>,
        on_bytes: &dyn Fn(u64),
    ) -> Result<u64, ArchiveError> {
        let mut export = Export { store: self, archive, on_bytes, sources: BTreeSet::new(), streams: 0 };
        if let Scope::Some { names, .. } = scope {
            for name in names {
                export.with_relatives(self.find_live(name).await.map_err(ArchiveError::of_stream(name))?).await?;
            }
        }
        for prefix in scope.prefixes() {
            let mut listing = self.list(prefix);
            while let Some(page) = listing.next_page().await? {
                let wanted = page.iter().filter(|listed| scope.takes_listed(&listed.name));
                for stream in
                    try_join_all(wanted.map(|listed| self.backend.find(&listed.name))).await?.into_iter().flatten()
                {
                    if stream.lock().committed.life == Life::Live {
                        export.with_relatives(stream).await?;
                    }
                }
            }
        }
        Ok(export.streams)
    }

    /// About how many bytes an export will have, for its progress bar.
    pub async fn estimate_export(&self, scope: &Scope) -> Result<u64, Error> {
        let own_bytes = |listed: Listed| listed.view.tail - listed.view.earliest.max(listed.config.own_start());
        let mut bytes = 0;
        if let Scope::Some { names, .. } = scope {
            for name in names {
                bytes += self.backend.find(name).await?.map_or(0, |stream| own_bytes(Listed::of(&stream)));
            }
        }
        for prefix in scope.prefixes() {
            let mut listing = self.list(prefix);
            while let Some(page) = listing.next_page().await? {
                bytes += page.into_iter().map(own_bytes).sum::<u64>();
            }
        }
        Ok(bytes)
    }
}

impl<W: Write> Export<'_, W> {
    /// Writes a stream after its ancestors, and each of them after its attachments.
    async fn with_relatives(&mut self, stream: Arc<Stream>) -> Result<(), ArchiveError> {
        for stream in self.unwritten_lineage(stream).await? {
            let state = self.store.backend.whole_state(&stream);
            for name in state.extras.attachments() {
                let attachment = self.store.find_live(name).await.map_err(failure_of(&stream.name))?;
                for attachment in self.unwritten_lineage(attachment).await? {
                    self.stream(&attachment, &self.store.backend.whole_state(&attachment)).await?;
                }
            }
            self.stream(&stream, &state).await?;
        }
        Ok(())
    }

    /// A stream and its ancestors, as far as they have not been written, oldest first.
    async fn unwritten_lineage(&self, stream: Arc<Stream>) -> Result<Vec<Arc<Stream>>, ArchiveError> {
        let is_unwritten = |stream: &Arc<Stream>| !self.sources.contains(&(stream.name.clone(), stream.config.id));
        let mut lineage: Vec<_> =
            std::iter::successors(Some(stream), |fork| fork.source.clone()).take_while(is_unwritten).collect();
        for source in lineage.iter().skip(1) {
            // In a cluster, the cached source may be out of date.
            self.store.backend.find(&source.name).await?;
            if self.store.backend.whole_state(source).tables().claims.distinct() == 0 {
                return Err(ArchiveError::Changed(lineage[0].name.clone()));
            }
        }
        lineage.reverse();
        Ok(lineage)
    }

    async fn stream(&mut self, stream: &Arc<Stream>, state: &State) -> Result<(), ArchiveError> {
        let (name, failed) = (&stream.name, failure_of(&stream.name));
        if state.is_being_imported() {
            return Err(failed(BEING_IMPORTED));
        } else if state.view.life == Life::Absent {
            return Err(ArchiveError::Changed(name.clone()));
        }
        self.streams += u64::from(!name.is_reserved());
        let description =
            Description::of(name, (&stream.config, state), stream.source.as_ref().map(|source| &source.config));
        self.archive.write_stream(&description)?;
        if description.has_forks {
            self.sources.insert((name.clone(), stream.config.id));
        }
        let (mut reader, mut joiner) = (Reader::new(self.store.backend.clone(), stream.clone()), Chunker::default());
        for mut range in description.data {
            while !range.is_empty() {
                let (chunk, mut joined) = (reader.read_chunk(range.clone()).await.map_err(&failed)?, Vec::new());
                range.start = chunk.end();
                joiner.push_or_pass(chunk, &mut |chunk| joined.push(chunk));
                if range.is_empty() {
                    joiner.seal(&mut |chunk| joined.push(chunk));
                }
                joined.iter().try_for_each(|chunk| self.archive.write_chunk(chunk))?;
                (self.on_bytes)(self.archive.totals.bytes);
            }
        }
        Ok(())
    }
}

fn failure_of(name: &Name) -> impl Fn(Error) -> ArchiveError {
    |cause| match cause {
        Error::Refused(_) => ArchiveError::Changed(name.clone()),
        cause => ArchiveError::of_stream(name)(cause),
    }
}
