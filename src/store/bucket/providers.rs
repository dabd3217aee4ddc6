//! Real buckets, through the `object_store` crate.
//!
//! Their requests run on threads of their own, since signing and encrypting a segment would hold a network thread up for
//! tens of milliseconds.

use std::error::Error as _;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{Error, GetOptions, ObjectStore, ObjectStoreExt, PutMode, RetryConfig};
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::objects::{Failure, Objects, Put, Reply};

const PAGE_TIMEOUT: Duration = Duration::from_secs(10);
/// A temporary file in a folder that stands in for a bucket is taken for the leftover of a crash at this age.
const LEFTOVER_AGE: Duration = Duration::from_secs(600);
/// Error pages can be long, and a message is one line.
const MAX_CAUSE_CHARACTERS: usize = 400;

/// Where a bucket is.
pub enum Location {
    Folder(PathBuf),
    /// `options` are the `object_store` crate's, by their names in lower case.
    Cloud {
        cloud: Cloud,
        bucket: String,
        prefix: String,
        options: Vec<(String, String)>,
    },
}

#[derive(Clone, Copy)]
pub enum Cloud {
    Amazon,
    Google,
    Azure,
}

struct Remote {
    store: Arc<dyn ObjectStore>,
    folder: Option<PathBuf>,
    /// It is taken out only to be shut down.
    threads: Option<Runtime>,
}

impl Location {
    /// This makes no request yet.
    pub fn connect(self) -> Result<Arc<dyn Objects>, String> {
        let folder = if let Self::Folder(path) = &self { Some(path.clone()) } else { None };
        let store = self.build().map_err(|error| one_line(&error))?;
        let threads = Builder::new_multi_thread().worker_threads(2).thread_name("bucket").enable_all().build();
        Ok(Arc::new(Remote { store, folder, threads: Some(threads.map_err(|error| error.to_string())?) }))
    }

    fn build(self) -> Result<Arc<dyn ObjectStore>, Error> {
        let (cloud, bucket, prefix, options) = match self {
            Self::Folder(path) => return Ok(Arc::new(LocalFileSystem::new_with_prefix(path)?.with_fsync(true))),
            Self::Cloud { cloud, bucket, prefix, options } => (cloud, bucket, Path::parse(prefix)?, options),
        };
        // The client's own timeouts and retries follow the size of each request and what it is for.
        let (no_retries, no_timeout) = (RetryConfig { max_retries: 0, ..RetryConfig::default() }, ("timeout", "1day"));
        macro_rules! build {
            ($builder:expr, $with_bucket:ident) => {{
                let options = options.iter().map(|(key, value)| (key.as_str(), value.as_str())).chain([no_timeout]);
                let known = options.filter_map(|(key, value)| Some((key.parse().ok()?, value)));
                let builder = known.fold($builder, |builder, (key, value)| builder.with_config(key, value));
                Arc::new(PrefixStore::new(builder.$with_bucket(bucket).with_retry(no_retries).build()?, prefix))
            }};
        }
        Ok(match cloud {
            Cloud::Amazon => build!(AmazonS3Builder::new(), with_bucket_name),
            Cloud::Google => build!(GoogleCloudStorageBuilder::new(), with_bucket_name),
            Cloud::Azure => build!(MicrosoftAzureBuilder::new(), with_container_name),
        })
    }
}

impl Remote {
    fn run<T: Send + 'static>(&self, request: impl Future<Output = Result<T, Failure>> + Send + 'static) -> Reply<T> {
        let task = self.threads.as_ref().map(|threads| AbortOnDropHandle::new(threads.spawn(request)));
        // The library panics on settings that make no valid request.
        let interrupted = || Failure::Refused("the request could not be made; check the cloud's variables".into());
        async move { task.ok_or_else(interrupted)?.await.map_err(|_| interrupted())? }.boxed()
    }
}

impl Drop for Remote {
    /// Waiting for the threads is not allowed in async code.
    fn drop(&mut self) {
        self.threads.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Objects for Remote {
    /// No object comes near the 5 GiB that one request may have, so none is uploaded in parts.
    fn put(&self, key: &str, parts: Vec<Bytes>, mode: Put) -> Reply<()> {
        let (store, key) = (self.store.clone(), Path::from(key));
        let mode = if mode == Put::IfAbsent { PutMode::Create } else { PutMode::Overwrite };
        self.run(async move { Ok(store.put_opts(&key, parts.into_iter().collect(), mode.into()).await.map(drop)?) })
    }

    fn get(&self, key: &str, range: Option<Range<u64>>) -> Reply<Bytes> {
        let (store, key) = (self.store.clone(), Path::from(key));
        self.run(async move {
            let options = GetOptions { range: range.clone().map(Into::into), ..GetOptions::default() };
            match (store.get_opts(&key, options).await, range) {
                // A range that starts beyond the object's end has no error of its own.
                (Err(Error::Generic { .. }), Some(range))
                    if store.head(&key).await.is_ok_and(|object| object.size <= range.start) =>
                {
                    Ok(Bytes::new())
                }
                (got, _) => Ok(got?.bytes().await?),
            }
        })
    }

    fn list(&self, folder: &str) -> Reply<Vec<(String, u64)>> {
        let (store, prefix) = (self.store.clone(), Path::from(folder));
        let on_disk = self.folder.as_ref().map(|root| root.join(folder));
        self.run(async move {
            on_disk.inspect(remove_leftovers);
            let (mut listing, mut objects) = (store.list(Some(&prefix)), Vec::new());
            let too_slow = |_| Failure::Other(format!("a page did not come within {} s", PAGE_TIMEOUT.as_secs()));
            while let Some(object) = timeout(PAGE_TIMEOUT, listing.try_next()).await.map_err(too_slow)?? {
                objects.push((object.location.into(), object.size));
            }
            Ok(objects)
        })
    }

    fn delete(&self, keys: Vec<String>) -> Reply<()> {
        let store = self.store.clone();
        self.run(async move {
            let mut outcomes = store.delete_stream(stream::iter(keys).map(|key| Ok(key.into())).boxed());
            while let Some(outcome) = outcomes.next().await {
                match outcome {
                    Ok(_) | Err(Error::NotFound { .. }) => {}
                    Err(error) => return Err(error.into()),
                }
            }
            Ok(())
        })
    }
}

/// The crate writes a file as `NAME#N` first, and neither lists nor deletes such names.
fn remove_leftovers(folder: &PathBuf) {
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
        let is_temporary =
            entry.file_name().to_string_lossy().split_once('#').is_some_and(|(_, n)| n.parse::<u32>().is_ok());
        let age = || entry.metadata().ok()?.modified().ok()?.elapsed().ok();
        if is_temporary
            && age().is_some_and(|age| age >= LEFTOVER_AGE)
            && let Err(error) = std::fs::remove_file(entry.path())
        {
            tracing::warn!("the leftover {:?} cannot be removed: {error}", entry.path());
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let cause = one_line(&error);
        // The crate has no variant for a listing's errors, or for a request that can never succeed.
        let is_final = ["403 Forbidden", "501 Not Implemented", "NoSuchBucket", "without LOCATION"];
        match error {
            Error::NotFound { .. } if !cause.contains("NoSuchBucket") => Self::NotFound,
            Error::AlreadyExists { .. } | Error::Precondition { .. } => Self::Exists,
            Error::Generic { .. } | Error::JoinError { .. } if !is_final.iter().any(|it| cause.contains(it)) => {
                Self::Other(cause)
            }
            _ => Self::Refused(cause),
        }
    }
}

/// An error with the causes that its own text leaves out, such as a refused connection.
fn one_line(error: &Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()).map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    // A URL's query can hold a signature.
    let words = text
        .split_whitespace()
        .map(|word| if word.contains("://") { word.split('?').next().unwrap_or(word) } else { word });
    words.collect::<Vec<_>>().join(" ").chars().filter(|it| !it.is_control()).take(MAX_CAUSE_CHARACTERS).collect()
}
