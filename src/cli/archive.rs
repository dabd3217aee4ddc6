//! The `export` and `import` commands, which open a store themselves.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytesize::ByteSize;
use clap::Args;
use indicatif::ProgressBar;
use indicatif::style::TemplateError;
use tempfile::TempDir;
use tokio::runtime::Runtime;
use unicode_normalization::UnicodeNormalization;

use super::bucket::BucketUrl;
use super::cluster::ClusterFlags;
use super::maintenance::progress_bar;
use super::{Outcome, memory_limit, scratch};
use crate::protocol::Name;
use crate::server::{Storage, raise_descriptor_limit};
use crate::store::archive::{ArchiveReader, ArchiveWriter, Imported, Scope};
use crate::store::disk::{DiskError, LockedDirectory, OsFileSystem};
use crate::store::{Limits, Store, nats};

const BUFFER_BYTES: usize = 256 << 10;
const BAR: &str = "{wide_bar} {binary_bytes}/{binary_total_bytes}, {eta} left";
const BAR_WITHOUT_TOTAL: &str = "{spinner} {binary_bytes}, {binary_bytes_per_sec}";
/// A store makes keys of its own as soon as it needs any, so this name is often taken.
const KEYS: &str = "__ds/keys";

#[derive(Args)]
#[command(after_help = "\
Examples:
  durable-streams export --data-dir data --to all.archive
  durable-streams export --object-store s3://bucket/prefix --prefix chat/ | zstd > chats.archive.zst
  durable-streams export --data-dir data | durable-streams import --quiet --nats-url nats://a:4222")]
pub struct Export {
    /// The streams to export; without any, and without --prefix, all of them, with subscriptions and keys
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Export the streams whose names start with this; repeatable
    #[arg(long, value_name = "TEXT")]
    prefix: Vec<String>,
    /// A new file for the archive; without it, standard output
    #[arg(long, value_name = "FILE")]
    to: Option<PathBuf>,
    #[command(flatten)]
    store: StoreFlags,
}

#[derive(Args)]
#[command(after_help = "\
Examples:
  durable-streams import all.archive --data-dir data
  zstd -dc chats.archive.zst | durable-streams import --nats-url nats://a:4222")]
pub struct Import {
    /// The archive; without it, standard input
    #[arg(value_name = "FILE")]
    file: Option<PathBuf>,
    #[command(flatten)]
    store: StoreFlags,
}

#[derive(Args)]
struct StoreFlags {
    /// A data directory that no server is using
    #[arg(long, env = "DS_DATA_DIR", value_name = "DIR")]
    data_dir: Option<OsString>,
    /// Show no progress bar
    #[arg(long)]
    quiet: bool,
    #[command(flatten)]
    bucket: BucketUrl,
    #[command(flatten)]
    cluster: ClusterFlags,
}

impl StoreFlags {
    fn progress_bar(&self, template: &str) -> Result<ProgressBar, TemplateError> {
        if self.quiet { Ok(ProgressBar::hidden()) } else { progress_bar(template) }
    }

    /// Also returns the scratch directory, if the store needs one.
    fn resolve(self, is_export: bool) -> Result<(Storage, Option<TempDir>), String> {
        // The container image sets the variable, and an empty flag overrides that.
        let path = self.data_dir.filter(|path| !path.is_empty()).map(PathBuf::from);
        if let Some(path) = path.as_ref().filter(|_| is_export) {
            // Opening a directory with its bucket takes that over, which reading must never do.
            if self.bucket.is_given() {
                return Err("export reads a directory or a bucket; for a directory that has a bucket, stop its server, and give --object-store with --data-dir ''".into());
            }
            check_is_data_directory(path)?;
        }
        let cluster = self.cluster.resolve()?;
        if cluster.is_some() && (path.is_some() || self.bucket.is_given()) {
            return Err(
                "--nats-url goes with neither --data-dir nor --object-store; leave those out, or make them empty"
                    .into(),
            );
        }
        Ok(match (self.bucket.resolve(path.as_deref(), !is_export)?, path, cluster) {
            (_, _, Some(cluster)) => {
                (Storage::Cluster(Box::new(nats::Settings { may_upgrade: false, ..cluster })), None)
            }
            (None, Some(path), _) => (Storage::Disk(path), None),
            (Some(bucket), Some(path), _) => (Storage::DiskAndBucket(path, bucket), None),
            (Some(bucket), None, _) if is_export => {
                let scratch = scratch::directory()?;
                (Storage::ReadOnlyBucket(scratch.path().into(), bucket), Some(scratch))
            }
            (Some(_), None, _) => return Err("an import into a bucket needs --data-dir too, which may be new".into()),
            (None, None, _) => return Err("name the store with --data-dir, --object-store or --nats-url".into()),
        })
    }

    /// Runs `work` on the store, and closes that whatever the outcome.
    fn with_store(self, is_export: bool, work: impl AsyncFnOnce(&Arc<Store>) -> Outcome) -> Outcome {
        let (storage, scratch) = self.resolve(is_export)?;
        let memory = (memory_limit::bytes().unwrap_or(usize::MAX) / 4).min(256 << 20);
        raise_descriptor_limit();
        Runtime::new()?.block_on(async {
            let limits = Limits { memory, producers_per_stream: usize::MAX };
            let store = Store::start_without_upkeep(storage.open(limits, None).await?);
            let outcome = work(&store).await;
            if scratch.is_some() {
                return outcome;
            }
            let (flushed, closed) = (store.flush().await, store.close().await);
            outcome.and(flushed.and(closed).map_err(|error| format!("cannot close the store: {error}").into()))
        })
    }
}

/// An export must not make a directory.
fn check_is_data_directory(path: &Path) -> Result<(), String> {
    let files = OsFileSystem::existing(path).map_err(|error| format!("cannot open {path:?}: {error}"))?;
    match LockedDirectory::new(Arc::new(files)).and_then(|locked| Ok((locked.is_new()?, locked.bucket_file()?))) {
        Ok((_, Some(_))) => {
            Err(format!("{path:?} belongs to a bucket; export that, with --object-store and --data-dir ''"))
        }
        Ok((false, _)) => Ok(()),
        Ok((true, _)) => Err(format!("{path:?} is not a data directory")),
        Err(DiskError::Locked) => {
            Err(format!("a server is using {path:?}; stop it, or export from its bucket or from a `backup`"))
        }
        Err(error) => Err(format!("cannot open {path:?}: {error}")),
    }
}

impl Export {
    pub fn run(self) -> Outcome {
        let Self { names, prefix, to, store } = self;
        let names = names.iter().map(|name| Name::new(name)).collect::<Result<_, _>>()?;
        let scope = match (Scope::Some { names, prefixes: prefix.iter().map(|it| it.nfc().collect()).collect() }) {
            Scope::Some { names, prefixes } if names.is_empty() && prefixes.is_empty() => Scope::Everything,
            scope => scope,
        };
        let Some(path) = to.filter(|path| path != "-") else {
            if io::stdout().is_terminal() {
                return Err("an archive is binary; give --to FILE, or pipe it".into());
            }
            return report_export(export(store, &scope, io::stdout().lock())?);
        };
        let cannot_write = |error: io::Error| format!("cannot write {path:?}: {error}");
        if path.symlink_metadata().is_ok() {
            return Err(format!("{path:?} exists; choose a new file, or redirect standard output").into());
        }
        // It gets its name only once it is whole. Only its owner can read it, since it may hold the server's keys.
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let unfinished = scratch::file_for(&path, folder).map_err(cannot_write)?;
        let totals = export(store, &scope, unfinished.as_file())?;
        unfinished.as_file().sync_all().map_err(cannot_write)?;
        unfinished.persist_noclobber(&path).map_err(|failure| cannot_write(failure.error))?;
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(cannot_write)?;
        report_export(totals)
    }
}

/// Returns how many streams and bytes it has written.
fn export(store: StoreFlags, scope: &Scope, output: impl Write) -> Result<(u64, u64), Box<dyn std::error::Error>> {
    let (bar, mut written) = (store.progress_bar(BAR)?, (0, 0));
    let outcome = store.with_store(true, async |store| {
        if !bar.is_hidden() {
            bar.set_length(store.estimate_export(scope).await?);
        }
        let mut archive = ArchiveWriter::new(BufWriter::with_capacity(BUFFER_BYTES, output))?;
        let streams = store.export(scope, &mut archive, &|bytes| bar.set_position(bytes)).await;
        if archive.totals.streams == 0 && streams.is_ok() && !matches!(scope, Scope::Everything) {
            return Err("no stream's name starts with that --prefix; names have no slash at their start".into());
        }
        let finished = streams.and_then(|streams| Ok((streams, archive.finish()?.bytes)));
        written = finished.map_err(|error| format!("cannot export: {error}"))?;
        Ok(())
    });
    bar.finish_and_clear();
    outcome.map(|()| written)
}

/// Standard output may hold the archive.
fn report_export((streams, bytes): (u64, u64)) -> Outcome {
    Ok(writeln!(io::stderr(), "exported {streams} streams, and {} of data", ByteSize(bytes))?)
}

impl Import {
    pub fn run(self) -> Outcome {
        let (name, input, size): (_, Box<dyn Read>, _) = match self.file.filter(|path| path != "-") {
            Some(path) => {
                let file = File::open(&path).map_err(|error| format!("cannot open {path:?}: {error}"))?;
                let size = file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
                (format!("{path:?}"), Box::new(file), size)
            }
            None if io::stdin().is_terminal() => return Err("name an archive, or pipe one in".into()),
            None => ("standard input".into(), Box::new(io::stdin().lock()), None),
        };
        let bar = self.store.progress_bar(if size.is_some() { BAR } else { BAR_WITHOUT_TOTAL })?;
        bar.set_length(size.unwrap_or(u64::MAX));
        let cannot_import = |error| format!("cannot import {name}: {error}");
        // The archive is looked at first, so that a wrong file leaves no new directory behind.
        let mut archive =
            ArchiveReader::new(BufReader::with_capacity(BUFFER_BYTES, bar.wrap_read(input))).map_err(cannot_import)?;
        let mut tally = Tally::default();
        let outcome = self.store.with_store(false, async |store| {
            let imported = store.import(&mut archive, &mut |name, imported| tally.add(&bar, name, imported)).await;
            imported.map_err(|error| {
                format!("{}; what has been imported stays, and another import goes on from there", cannot_import(error))
                    .into()
            })
        });
        bar.finish_and_clear();
        outcome?;
        let Tally { new, present, refused } = tally;
        writeln!(io::stderr(), "imported {new} streams, and {present} were there already")?;
        if refused > 0 { Err(format!("{refused} streams were left out").into()) } else { Ok(()) }
    }
}

#[derive(Default)]
struct Tally {
    new: u64,
    present: u64,
    refused: u64,
}

impl Tally {
    fn add(&mut self, bar: &ProgressBar, name: &Name, imported: Imported) {
        // A line that cannot be printed must not stop the import, and the exit code still tells.
        let say = |line: String| drop(bar.suspend(|| writeln!(io::stderr(), "{line}")));
        match imported {
            Imported::New | Imported::Present if name.is_reserved() => {}
            Imported::New => self.new += 1,
            Imported::Present => self.present += 1,
            Imported::Refused(_) if name.as_str() == KEYS => {
                say("the store keeps its own signing keys, so URLs and tokens that the old one signed are not valid"
                    .into());
            }
            Imported::Refused(cause) => {
                self.refused += 1;
                say(format!("stream {name} is left out, since {cause}"));
            }
        }
    }
}
