//! `check` and `backup`.

use std::error::Error;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytesize::ByteSize;
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use super::Outcome;
use crate::store::disk::{self, DiskError, OsFileSystem};

#[derive(Args)]
pub struct Check {
    /// The directory to verify
    #[arg(long, env = "DS_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
}

impl Check {
    pub fn run(self) -> Outcome {
        let path = &self.data_dir;
        let files = existing(path)?;
        let report = with_progress("{wide_bar} {binary_bytes}/{binary_total_bytes}, {eta} left", |progress| {
            disk::check(files, progress)
        })?;
        let report = report.map_err(|error| format!("cannot check {path:?}: {error}"))?;
        let mut out = io::stdout().lock();
        report.problems.iter().try_for_each(|problem| writeln!(out, "{problem}"))?;
        if let Some(place) = &report.torn_at {
            writeln!(
                out,
                "The log's last write is incomplete, as after a crash. The next start cuts it off at {place}."
            )?;
        }
        if !report.problems.is_empty() {
            return Err(format!("{path:?} is damaged; restore a backup, or delete the streams listed").into());
        }
        let (streams, segments, bytes, changes) =
            (report.streams, report.segments, ByteSize(report.segment_bytes), report.log_records);
        Ok(writeln!(
            out,
            "{path:?} is intact: {streams} streams and {bytes} in {segments} segments, and {changes} later changes in the log"
        )?)
    }
}

#[derive(Args)]
pub struct Backup {
    /// The directory to copy
    #[arg(long, env = "DS_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
    /// A new or empty directory for the copy
    #[arg(long, env = "DS_TO", value_name = "DIR")]
    to: PathBuf,
}

impl Backup {
    pub fn run(self) -> Outcome {
        let (path, to) = (&self.data_dir, &self.to);
        let files = existing(path)?;
        let copy = Arc::new(OsFileSystem::create(to).map_err(|error| format!("cannot create {to:?}: {error}"))?);
        let outcome = with_progress("{wide_bar} {pos}/{len} segments, {eta} left", |progress| {
            disk::backup(files, copy, progress)
        })?;
        outcome.map_err(|error| format!("cannot back up {path:?} to {to:?}: {error}"))?;
        Ok(writeln!(io::stdout(), "{to:?} holds a verified copy; a server started with it as --data-dir serves it")?)
    }
}

fn existing(path: &Path) -> Result<Arc<OsFileSystem>, String> {
    OsFileSystem::existing(path).map(Arc::new).map_err(|error| format!("cannot open {path:?}: {error}"))
}

/// The bar shows on a terminal only.
fn with_progress<T>(
    template: &str,
    work: impl FnOnce(&dyn Fn(u64, u64)) -> Result<T, DiskError>,
) -> Result<Result<T, DiskError>, Box<dyn Error>> {
    let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(template)?);
    let outcome = work(&|done, total| {
        bar.set_length(total);
        bar.set_position(done);
    });
    bar.finish_and_clear();
    Ok(outcome)
}
