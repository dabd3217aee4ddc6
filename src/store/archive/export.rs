//! Writing streams to an archive.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::Arc;

use futures_util::future::try_join_all;

use super::error::ArchiveError;
use super::format::ArchiveWriter;
use crate::protocol::{Description, Life, Name, Refusal};
use crate::store::cache::Stream;
use crate::store::chunk::Chunker;
use crate::store::error::Error;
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
}

impl Store {
    /// Reports the bytes of data so far to `on_bytes`. Each stream is written as of one moment.
    pub async fn export<W: Write>(
        &self,
        scope: &Scope,
        archive: &mut ArchiveWriter<W>,
        on_bytes: &dyn Fn(u64),
    ) -> Result<(), ArchiveError> {
        let mut export = Export { store: self, archive, on_bytes, sources: BTreeSet::new() };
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
        Ok(())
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
    /// Writes a stream after its ancestors, and each of them before its attachments.
    async fn with_relatives(&mut self, stream: Arc<Stream>) -> Result<(), ArchiveError> {
        let mut waiting = vec![stream];
        while let Some(stream) = waiting.pop() {
            let is_written = |stream: &Stream| self.sources.contains(&(stream.name.clone(), stream.config.id));
            match stream.source.clone().filter(|source| !is_written(source)) {
                _ if is_written(&stream) => {}
                Some(source) => {
                    // In a cluster, the cached source may be out of date.
                    self.store.backend.find(&source.name).await?;
                    if self.store.backend.whole_state(&source).tables().claims.distinct() == 0 {
                        return Err(ArchiveError::Changed(stream.name.clone()));
                    }
                    waiting.extend([stream, source]);
                }
                None => waiting.extend(self.stream(&stream).await?),
            }
        }
        Ok(())
    }

    /// Writes one stream, and returns its attachments.
    async fn stream(&mut self, stream: &Arc<Stream>) -> Result<Vec<Arc<Stream>>, ArchiveError> {
        let (name, state) = (&stream.name, self.store.backend.whole_state(stream));
        let failed = |cause| match cause {
            Error::Refused(_) => ArchiveError::Changed(name.clone()),
            cause => ArchiveError::of_stream(name)(cause),
        };
        if Description::is_unfinished(&state) {
            return Err(ArchiveError::of_stream(name)(Error::Busy(
                "its import has not finished; run that again, or delete it",
            )));
        } else if state.view.life == Life::Absent {
            return Err(failed(Refusal::NotFound.into()));
        }
        let attachments =
            try_join_all(state.extras.attachments().map(|name| self.store.find_live(name))).await.map_err(failed)?;
        let description =
            Description::of(name, (&stream.config, &state), stream.source.as_ref().map(|source| &source.config));
        self.archive.write_stream(&description)?;
        if description.has_forks {
            self.sources.insert((name.clone(), stream.config.id));
        }
        let (mut reader, mut joiner) = (Reader::new(self.store.backend.clone(), stream.clone()), Chunker::default());
        for mut range in description.data {
            while !range.is_empty() {
                let (chunk, mut joined) = (reader.read_chunk(range.clone()).await.map_err(failed)?, Vec::new());
                range.start = chunk.end();
                joiner.push_or_pass(chunk, &mut |chunk| joined.push(chunk));
                if range.is_empty() {
                    joiner.seal(&mut |chunk| joined.push(chunk));
                }
                joined.iter().try_for_each(|chunk| self.archive.write_chunk(chunk))?;
                (self.on_bytes)(self.archive.totals.bytes);
            }
        }
        Ok(attachments)
    }
}
