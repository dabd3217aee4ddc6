//! The `check` and `backup` commands, which work on a data directory.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytesize::ByteSize;
use clap::Args;
use indicatif::style::TemplateError;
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
        let bar = progress_bar("{wide_bar} {binary_bytes}/{binary_total_bytes}, {eta} left")?;
        let (mut out, mut printed) = (io::stdout().lock(), Ok(()));
        let mut print = |problem| {
            if printed.is_ok() {
                printed = bar.suspend(|| writeln!(out, "{problem}"));
            }
        };
        let report = disk::check(files, &|done, total| advance(&bar, done, total), &mut print);
        bar.finish_and_clear();
        let report = report.map_err(|error| format!("cannot check {path:?}: {error}"))?;
        printed?;
        if let Some(tear) = &report.tear {
            writeln!(out, "at the next start: {tear}")?;
        }
        if report.problems > 0 {
            return Err(format!("{path:?} is damaged; restore a backup, or delete any streams that are listed").into());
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
        let bar = progress_bar("{wide_bar} {percent}%, {eta} left")?;
        let outcome = disk::backup(files, copy, &|done, total| advance(&bar, done, total));
        bar.finish_and_clear();
        match outcome {
            Ok(None) => {}
            Ok(Some(damage)) => {
                return Err(format!("{to:?} holds a copy that can be served, but in it {damage}").into());
            }
            Err(DiskError::Full { .. }) => return Err(format!("the disk of {to:?} is full").into()),
            Err(error) => return Err(format!("cannot back up {path:?} to {to:?}: {error}").into()),
        }
        Ok(writeln!(io::stdout(), "{to:?} holds a verified copy; a server started with it as --data-dir serves it")?)
    }
}

fn existing(path: &Path) -> Result<Arc<OsFileSystem>, String> {
    OsFileSystem::existing(path).map(Arc::new).map_err(|error| format!("cannot open {path:?}: {error}"))
}

/// The bar shows on a terminal only.
fn progress_bar(template: &str) -> Result<ProgressBar, TemplateError> {
    Ok(ProgressBar::no_length().with_style(ProgressStyle::with_template(template)?))
}

fn advance(bar: &ProgressBar, done: u64, total: u64) {
    bar.set_length(total);
    bar.set_position(done);
}
