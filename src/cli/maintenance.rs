//! The `check` and `backup` commands, which work on a data directory or its bucket.

use std::error::Error;
use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytesize::ByteSize;
use clap::Args;
use indicatif::style::TemplateError;
use indicatif::{ProgressBar, ProgressStyle};
use tokio::runtime::Runtime;

use super::bucket::BucketUrl;
use super::{Outcome, scratch};
use crate::store::bucket;
use crate::store::disk::{self, DiskError, OsFileSystem, Report};

#[derive(Args)]
pub struct Check {
    /// The directory to verify
    #[arg(long, env = "DS_DATA_DIR", value_name = "DIR", required_unless_present = "object_store")]
    data_dir: Option<OsString>,
    #[command(flatten)]
    bucket: BucketUrl,
}

impl Check {
    pub fn run(self) -> Outcome {
        // The container image sets the variable, and an empty flag overrides that.
        let path = self.data_dir.as_deref().filter(|path| !path.is_empty() || !self.bucket.is_given()).map(Path::new);
        let settings = self.bucket.resolve(path, false)?;
        if path.is_none() && settings.is_none() {
            return Err("give --data-dir, --object-store, or both".into());
        }
        let of_bucket = settings.map_or(Ok(()), |settings| check_bucket(&settings));
        let of_directory = path.map_or(Ok(()), check_directory);
        match (of_bucket, of_directory) {
            (Err(first), Err(second)) => Err(format!("{first}; and {second}").into()),
            (first, second) => first.and(second),
        }
    }
}

fn check_directory(path: &Path) -> Outcome {
    let (files, name) = (existing(path)?, format!("{path:?}"));
    let report = run_check(&name, |on_step, on_problem| disk::check(files, None, on_step, on_problem))?;
    if let Some(tear) = &report.tear {
        writeln!(io::stdout(), "at the next start: {tear}")?;
    }
    if report.problems > 0 {
        return Err(format!("{name} is damaged; restore a backup, or delete any streams that are listed").into());
    }
    print_summary(&name, &report, "are only in its bucket, and --object-store checks those")
}

fn check_bucket(settings: &bucket::Settings) -> Outcome {
    let (runtime, scratch, name) = (Runtime::new()?, scratch::directory()?, &settings.name);
    let files = existing(scratch.path())?;
    let report =
        run_check(name, |on_step, on_problem| bucket::check(runtime.handle(), settings, files, on_step, on_problem))?;
    if report.problems > 0 {
        let advice = "bring back earlier versions of the objects that are listed, or delete any streams that are";
        return Err(format!("{name} is damaged; {advice}").into());
    }
    print_summary(name, &report, "were replaced by its server during the check, and their successors were not read")
}

/// Shows a check's progress, and prints each problem as it is found.
fn run_check<E: Display>(
    name: &str,
    check: impl FnOnce(&dyn Fn(u64, u64), &mut dyn FnMut(String)) -> Result<Report, E>,
) -> Result<Report, Box<dyn Error>> {
    let bar = progress_bar("{wide_bar} {binary_bytes}/{binary_total_bytes}, {eta} left")?;
    let mut printed = Ok(());
    let mut print = |problem| {
        if printed.is_ok() {
            printed = bar.suspend(|| writeln!(io::stdout(), "{problem}"));
        }
    };
    let report = check(&|done, total| advance(&bar, done, total), &mut print);
    bar.finish_and_clear();
    let report = report.map_err(|error| format!("cannot check {name}: {error}"))?;
    Ok(printed.map(|()| report)?)
}

fn print_summary(name: &str, report: &Report, why_skipped: &str) -> Outcome {
    let Report { streams, segments, log_records, skipped_segments, .. } = report;
    let (bytes, mut out) = (ByteSize(report.segment_bytes), io::stdout());
    writeln!(
        out,
        "{name} is intact: {streams} streams and {bytes} in {segments} segments, and {log_records} later changes in the log"
    )?;
    if *skipped_segments > 0 {
        writeln!(out, "{skipped_segments} of those segments {why_skipped}")?;
    }
    Ok(())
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
pub fn progress_bar(template: &str) -> Result<ProgressBar, TemplateError> {
    Ok(ProgressBar::no_length().with_style(ProgressStyle::with_template(template)?))
}

fn advance(bar: &ProgressBar, done: u64, total: u64) {
    bar.set_length(total);
    bar.set_position(done);
}
