//! Opening the store, for the server and for the commands that work on one directly.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bytesize::ByteSize;
use tokio::task::spawn_blocking;

use super::runtime::InPlace;
use crate::protocol::Timestamp;
use crate::store::bucket::BucketError;
use crate::store::disk::{Layout, OsFileSystem};
use crate::store::{Backend, Limits, bucket, nats};

/// Where streams are kept.
pub enum Storage {
    Memory,
    Disk(PathBuf),
    DiskAndBucket(PathBuf, bucket::Settings),
    /// A bucket that is only read, with a scratch directory for its index.
    ReadOnlyBucket(PathBuf, bucket::Settings),
    Cluster(Box<nats::Settings>),
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot open the data directory {path:?}: {cause}")]
    DataDirectory { path: PathBuf, cause: String },
    #[error("cannot use the bucket {name}: {cause}")]
    Bucket { name: String, cause: BucketError },
    #[error("cannot use NATS: {0}")]
    Cluster(String),
}

impl Storage {
    /// With `in_place`, a lone writer's syncs may run on the thread that serves it.
    pub async fn open(self, limits: Limits, in_place: Option<InPlace>) -> Result<Backend, OpenError> {
        let files_in = |path: &Path| {
            let files = OsFileSystem::create(path).map_err(|error| in_directory(path, error))?;
            Ok::<_, OpenError>(Arc::new(match in_place {
                Some(in_place) => files.running_in_place(move |job| in_place.run(job)),
                None => files,
            }))
        };
        match self {
            Self::Memory => {
                let limit = ByteSize(limits.memory as u64);
                tracing::warn!(
                    "streams are held in memory, up to {limit}, and are lost when the server stops; --data-dir DIR keeps them"
                );
                Ok(Backend::in_memory(limits, Box::new(now)))
            }
            Self::Disk(path) => {
                let files = files_in(&path)?;
                let recovered =
                    spawn_blocking(move || Backend::on_disk(files, Layout::random(), limits, Box::new(now))).await;
                let backend = recovered
                    .map_err(|error| in_directory(&path, error))?
                    .map_err(|error| in_directory(&path, error))?;
                tracing::info!("streams are kept in {path:?}");
                Ok(backend)
            }
            Self::DiskAndBucket(path, settings) => {
                let name = settings.name.clone();
                let opened =
                    Backend::on_disk_and_bucket((files_in(&path)?, settings), Layout::random(), limits, Box::new(now));
                let backend = opened.await.map_err(|cause| with_bucket(&path, &name, cause))?;
                tracing::info!("streams are kept in {path:?}, and copied to {name}");
                Ok(backend)
            }
            Self::ReadOnlyBucket(path, settings) => {
                let name = settings.name.clone();
                let opened = Backend::on_bucket_read_only((files_in(&path)?, settings), limits, Box::new(now));
                opened.await.map_err(|cause| with_bucket(&path, &name, cause))
            }
            Self::Cluster(settings) => {
                let backend = Backend::on_nats(*settings, limits, Box::new(now)).await.map_err(OpenError::Cluster)?;
                tracing::info!("streams are kept in JetStream, which must have sync_interval: always to lose nothing");
                Ok(backend)
            }
        }
    }
}

fn in_directory(path: &Path, cause: impl ToString) -> OpenError {
    OpenError::DataDirectory { path: path.into(), cause: cause.to_string() }
}

fn with_bucket(path: &Path, name: &str, cause: BucketError) -> OpenError {
    match cause {
        BucketError::Disk(cause) => in_directory(path, cause),
        cause => OpenError::Bucket { name: name.into(), cause },
    }
}

fn now() -> Timestamp {
    Timestamp(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64)
}
