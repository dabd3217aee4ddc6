//! The seam between what every store shares and where its changes are kept.
//!
//! Code above the seam never matches on the backend. Where it matters, it asks about a property, such as `is_shared`.
//! Code below the seam commits changes without knowing the rules that decided them. The main difference between the
//! backends is who writes. The local one is the only writer, so it decides each change on top of those that are not
//! committed yet, and never meets a conflict. JetStream has many writers and may answer "conflict", so that backend
//! reloads the stream and decides again.
//!
//! This is an enum and not a trait, since a trait object would cost an allocation for each append. For the same reason
//! the futures of the cluster are boxed, so that a local append does not pay for their size.

use std::ops::{Bound, Range};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use tokio::task::JoinSet;

use super::bucket::{self, Bucket, BucketError};
use super::cache::{Reuse, Stream};
use super::chunk::Chunk;
use super::clock::WallClock;
use super::context::{Context, Limits, Upkeep};
use super::disk::{Disk, DiskError, FileRange, FileSystem, Layout, LockedDirectory, Pool, Version};
use super::error::Error;
use super::listed::ExaminedNames;
use super::local::Local;
use super::nats::{self, Node};
use super::proposal::{Created, Proposal, ProposedCreate};
use super::usage::StoredBytes;
use crate::protocol::{Name, Position, State};

#[derive(Clone)]
pub enum Backend {
    /// This process decides every change, and keeps it in memory or in a data directory.
    Local(Arc<Local>),
    /// This process is one of many nodes that share a NATS JetStream cluster.
    Nats(Node),
}

impl Backend {
    pub fn in_memory(limits: Limits, clock: WallClock) -> Self {
        Self::Local(Arc::new(Local::new(limits, clock, None)))
    }

    /// Blocks until the directory is recovered. `layout` applies only if the directory is new.
    pub fn on_disk(
        files: Arc<dyn FileSystem>,
        layout: Layout,
        limits: Limits,
        clock: WallClock,
    ) -> Result<Self, DiskError> {
        let locked = LockedDirectory::new(files)?;
        if locked.bucket_file()?.is_some() {
            let cause =
                "it belongs to a bucket, as its file BUCKET says, and may lack data without it; give --object-store";
            return Err(DiskError::Unusable(cause.into()));
        }
        let disk = Arc::new(Disk::open(locked, layout, limits.index_cache())?);
        Ok(Self::Local(Arc::new(Local::recover(disk, None, limits, clock)?)))
    }

    /// Takes the bucket over, and restores the directory from it if that is new.
    pub async fn on_disk_and_bucket(
        (files, settings): (Arc<dyn FileSystem>, bucket::Settings),
        layout: Layout,
        limits: Limits,
        clock: WallClock,
    ) -> Result<Self, BucketError> {
        let bucket =
            bucket::start(settings, LockedDirectory::new(files)?, (layout, limits.index_cache()), clock()).await?;
        Self::recover_with(bucket, limits, clock).await
    }

    /// Reads a bucket, whose server may be running. Changes go no further than the new directory `scratch`.
    pub async fn on_bucket_read_only(
        (scratch, settings): (Arc<dyn FileSystem>, bucket::Settings),
        limits: Limits,
        clock: WallClock,
    ) -> Result<Self, BucketError> {
        Self::recover_with(bucket::open_read_only(settings, LockedDirectory::new(scratch)?).await?, limits, clock).await
    }

    async fn recover_with(bucket: Arc<Bucket>, limits: Limits, clock: WallClock) -> Result<Self, BucketError> {
        let disk = bucket.disk.clone();
        let recover = move |_: &Disk| Local::recover(bucket.disk.clone(), Some(bucket), limits, clock);
        let local = disk.run(Pool::Maintenance, recover).await?;
        local.upload_recovered_log().await?;
        Ok(Self::Local(Arc::new(local)))
    }

    /// Fails only for what waiting cannot cure, such as wrong credentials.
    pub async fn on_nats(settings: nats::Settings, limits: Limits, clock: WallClock) -> Result<Self, String> {
        Ok(Self::Nats(Node::connect(settings, limits, clock).await?))
    }

    pub(super) fn context(&self) -> &Context {
        match self {
            Self::Local(local) => &local.context,
            Self::Nats(node) => &node.context,
        }
    }
}

/// Loading, changing, reading and listing streams.
impl Backend {
    /// The stream that has or last had this name, as of some moment during the call. If its time has come, it has been
    /// expired.
    pub(super) async fn find(&self, name: &Name) -> Result<Option<Arc<Stream>>, Error> {
        match self {
            Self::Local(local) => local.find(name).await,
            Self::Nats(node) => Box::pin(node.find(name)).await,
        }
    }

    /// A live stream that probably has this name, where that is cheaper to tell than [`Self::find`]. It is good enough
    /// for [`Self::submit`], which decides on the true state in any case.
    pub(super) fn guess(&self, name: &Name) -> Option<Arc<Stream>> {
        match self {
            Self::Local(_) => None,
            Self::Nats(node) => node.guess(name),
        }
    }

    /// Decides a proposal in order with the stream's other changes. It answers once its change, and everything that it
    /// was decided on, is committed. That holds for a refusal too. The commit goes on if the caller leaves.
    pub(super) async fn submit<P: Proposal>(&self, stream: &Arc<Stream>, proposal: &P) -> Result<P::Answer, Error> {
        match self {
            Self::Local(local) => local.submit(stream, proposal).await,
            Self::Nats(node) => Box::pin(node.submit(&stream.name, proposal.clone())).await,
        }
    }

    /// Decides and commits a creation, and gives the stream its id. In a cluster that takes several steps, and those
    /// not yet begun are left out if the caller leaves.
    pub(super) async fn create(&self, name: &Name, proposal: ProposedCreate) -> Result<Created, Error> {
        match self {
            Self::Local(local) => local.create(name, &proposal).await,
            Self::Nats(node) => Box::pin(node.create(name, Arc::new(proposal))).await,
        }
    }

    /// Must succeed before any extras are stored, so that earlier releases refuse the storage by its format's number.
    pub(super) async fn allow_extras(&self) -> Result<(), Error> {
        self.require_version(Version::Extras).await
    }

    /// The same for imported streams, and for what earlier releases do not know in documents.
    pub(super) async fn allow_imports_and_documents(&self) -> Result<(), Error> {
        self.require_version(Version::TransfersAndDocuments).await
    }

    /// A cluster has the latest format from its start on.
    async fn require_version(&self, version: Version) -> Result<(), Error> {
        OptionFuture::from(self.local().map(|local| local.require_version(version))).await.unwrap_or(Ok(()))
    }

    /// A stream's state with its producers and claims. This is for a process that makes no changes to it meanwhile.
    pub(super) fn whole_state(&self, stream: &Stream) -> State {
        match self {
            Self::Local(_) => stream.lock().state.clone(),
            Self::Nats(_) => Node::whole_state(stream).unwrap_or_else(State::absent),
        }
    }

    /// Restarts a sliding TTL. This waits for nothing, and the backend saves it when that is cheap.
    pub(super) fn touch(&self, stream: &Arc<Stream>) {
        match self {
            _ if !stream.lock().state.lifetime(&stream.config).slides() => {}
            Self::Local(local) => local.touch(stream),
            Self::Nats(node) => node.touch(stream),
        }
    }

    /// The chunks that hold the start of a range that is not in the cache. There are none if that is gone.
    pub(super) async fn read(
        &self,
        stream: &Stream,
        range: Range<Position>,
        reuse: Reuse,
    ) -> Result<Vec<Chunk>, Error> {
        match self {
            Self::Local(local) => local.read(stream, range, reuse).await,
            Self::Nats(node) => node.read(stream, range).await,
        }
    }

    /// The start of a range as a part of a file, if the backend has it so and knows it to be intact.
    pub(super) fn file_range(
        &self,
        stream: &Stream,
        range: Range<Position>,
        previous: Option<&FileRange>,
    ) -> Option<FileRange> {
        match self {
            Self::Local(local) => local.file_range(stream, range, previous),
            Self::Nats(_) => None,
        }
    }

    pub(super) async fn read_file_range(&self, range: FileRange) -> Result<Bytes, Error> {
        match self {
            Self::Local(local) => local.read_file_range(range).await,
            Self::Nats(_) => Err(Error::Internal("a cluster has no files")),
        }
    }

    /// The error for a byte that [`Self::read`] did not find, although it has been neither trimmed nor deleted.
    pub(super) fn missing_byte(&self, name: &Name, position: Position) -> Error {
        match self {
            Self::Local(_) => Local::missing_byte(name, position),
            Self::Nats(_) => Node::missing_byte(name, position),
        }
    }

    /// Whether a read can find that bytes have been damaged since they were stored.
    pub(super) fn detects_damage(&self) -> bool {
        matches!(self, Self::Local(local) if local.is_durable())
    }

    /// At least the first `most` names with the prefix, starting at `from`, if there are that many.
    pub(super) async fn list(&self, from: Bound<Name>, prefix: &str, most: usize) -> Result<ExaminedNames, Error> {
        match self {
            Self::Local(local) => local.list(from, prefix, most).await,
            Self::Nats(node) => node.list(from.as_ref(), prefix, most).await,
        }
    }
}

/// Hearing of the changes that other processes make. A local backend has none.
impl Backend {
    pub(super) fn is_shared(&self) -> bool {
        matches!(self, Self::Nats(_))
    }

    /// Keeps a cached stream up to date while it has live readers.
    pub(super) fn follow(&self, stream: &Arc<Stream>) {
        if let Self::Nats(node) = self {
            node.follow(stream);
        }
    }

    pub(super) async fn observe_remote_changes(&self, prefix: &str) -> Result<(), Error> {
        match self {
            Self::Local(_) => Ok(()),
            Self::Nats(node) => node.observe_remote_changes(prefix).await,
        }
    }

    pub(super) async fn missed_remote_changes(&self) {
        match self {
            Self::Local(_) => std::future::pending().await,
            Self::Nats(node) => node.missed_remote_changes().await,
        }
    }
}

/// Starting, stopping and health.
impl Backend {
    /// Without `upkeep`, nothing expires or is trimmed by itself.
    pub(super) fn spawn_tasks(&self, tasks: &mut JoinSet<()>, upkeep: Option<Upkeep>) {
        match self {
            Self::Local(local) => local.spawn_tasks(tasks, upkeep),
            Self::Nats(node) => drop(tasks.spawn(node.clone().run(upkeep))),
        }
    }

    /// Finishes the changes under way, refuses further ones, and saves everything.
    pub(super) async fn close(&self) -> Result<(), Error> {
        match self {
            Self::Local(local) => local.close().await,
            Self::Nats(node) => {
                node.close().await;
                Ok(())
            }
        }
    }

    pub(super) async fn stored_bytes(&self) -> Result<StoredBytes, Error> {
        match self {
            Self::Local(local) => local.stored_bytes().await,
            Self::Nats(_) => Ok(StoredBytes::default()),
        }
    }

    pub(super) fn check_writable(&self) -> Result<(), Error> {
        match self {
            Self::Local(local) => local.check_writable(),
            Self::Nats(node) => node.check_reachable(),
        }
    }

    pub(super) fn check_reachable(&self) -> Result<(), Error> {
        match self {
            Self::Local(_) => Ok(()),
            Self::Nats(node) => node.check_ready(),
        }
    }

    pub(super) fn failure(&self) -> Option<Error> {
        self.local()?.failure()
    }

    pub(super) async fn flush(&self) -> Result<(), Error> {
        match self {
            Self::Local(local) => local.flush().await,
            Self::Nats(_) => Ok(()),
        }
    }

    pub(super) fn bucket(&self) -> Option<&Bucket> {
        self.local()?.bucket()
    }

    fn local(&self) -> Option<&Local> {
        if let Self::Local(local) = self { Some(local) } else { None }
    }
}
