//! Copying a data directory while a server uses it.
//!
//! Segments that the index lists never change, so most are copied while the server carries on. Its checkpoints then
//! pause for the index, the newest segments and the log. Writes go on meanwhile, until their backlog is full.
//!
//! The copy of a directory that has a bucket does not belong to that bucket, and so must have every segment.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::store::disk::data_directory::wait_for_maintenance_lock;
use crate::store::disk::error::DiskError;
use crate::store::disk::files::{Directory, FileSystem, Handle};
use crate::store::disk::format::{
    Format, INDEX_FILE, LOCK_FILE, LOG, Layout, LogPosition, SEGMENTS, UNFINISHED_BACKUP_FORMAT_FILE,
};
use crate::store::disk::index::{Access, Index};
use crate::store::disk::segment::{Run, SegmentReader};
use crate::store::disk::segment_scan::scan_segment;
use crate::store::disk::transfer::BucketFile;
use crate::store::disk::wal::{Log, Records, replay};

const COPY_BYTES: u64 = 4 << 20;

/// Reports the steps done and the steps in all to `on_step`. Returns the first damage in the copy, if any.
pub fn backup(
    from: Arc<dyn FileSystem>,
    to: Arc<dyn FileSystem>,
    on_step: &dyn Fn(u64, u64),
) -> Result<Option<DiskError>, DiskError> {
    let (from, to) = (Arc::new(Directory::new(from)), Arc::new(Directory::new(to)));
    let layout = Format::read_existing(&from)?.layout;
    if to.list("")?.iter().any(|name| name != "lost+found") {
        return Err(DiskError::Unusable("the destination is not empty; choose a new directory".into()));
    }
    let _lock = to.lock(LOCK_FILE)?.ok_or(DiskError::Locked)?;
    // Without a format file, an interrupted copy is refused rather than taken for a new directory.
    [LOG.folder, SEGMENTS.folder].into_iter().try_for_each(|folder| to.create_folder(folder))?;

    let numbers = SEGMENTS.list(&from)?;
    for (done, &number) in numbers.iter().enumerate() {
        on_step(done as u64, 2 * numbers.len() as u64);
        copy_segment(&from, &to, number)?;
    }

    let paused = wait_for_maintenance_lock(&from)?;
    copy(&from.open(INDEX_FILE, false)?, &to)?;
    let index = Index::open(&to, Access::Read, 0)?;
    let (saved, segments) = index.read(|index| Ok((index.last_checkpoint()?.log, index.segments()?)))?;
    let on_disk = SEGMENTS.list(&from)?;
    if BucketFile::read(&from)?.is_some() && segments.iter().any(|it| on_disk.binary_search(&it.number).is_err()) {
        return Err(DiskError::Unusable("some of its segments are only in its bucket; use `export` instead".into()));
    }
    let mut copied: BTreeSet<u64> = SEGMENTS.list(&to)?.into_iter().collect();
    for segment in &segments {
        let path = SEGMENTS.path(segment.number);
        if !copied.remove(&segment.number) || to.open(&path, false)?.len()? != segment.size {
            copy_segment(&from, &to, segment.number)?;
        }
    }
    let early_runs = copy_log(&from, &to, layout, saved)?;
    for number in early_runs.iter().map(|run| run.segment).collect::<BTreeSet<_>>() {
        copied.remove(&number);
        copy_segment(&from, &to, number)?;
    }
    // The server may have upgraded the format since it was first read.
    let format = Format::read_existing(&from)?;
    drop(paused);

    copied.into_iter().try_for_each(|unlisted| to.remove(&SEGMENTS.path(unlisted)))?;
    index.verify()?;
    let mut reader = SegmentReader::new(&to);
    let mut damage = early_runs.iter().find_map(|run| reader.read(run).err());
    for (done, segment) in segments.iter().enumerate() {
        on_step((numbers.len() + done) as u64, (numbers.len() + segments.len()) as u64);
        damage = damage.or(scan_segment(&to, &index, segment)?.cause);
    }
    // A copy of what is left is better than none.
    format.complete(&to, UNFINISHED_BACKUP_FORMAT_FILE)?;
    Ok(damage)
}

/// Since it was listed, compaction may have removed it, or a checkpoint may have cut its unused end off. If it is
/// missing and needed, verifying the copy says so.
fn copy_segment(from: &Directory, to: &Directory, number: u64) -> Result<(), DiskError> {
    let file = match from.open(&SEGMENTS.path(number), false) {
        Err(DiskError::Damaged { .. }) => return Ok(()),
        file => file?,
    };
    match copy(&file, to) {
        Err(DiskError::Damaged { .. }) => copy(&file, to),
        copied => copied,
    }
}

fn copy(file: &Handle, to: &Directory) -> Result<(), DiskError> {
    let (copy, len) = (to.create(&file.path)?, file.len()?);
    for offset in (0..len).step_by(COPY_BYTES as usize) {
        copy.write(offset, &file.read(offset, COPY_BYTES.min(len - offset) as usize)?)?;
    }
    copy.sync()
}

/// Copies whole frames only, since the one being written would look like damage beside its successor. Returns the
/// early runs that they refer to.
fn copy_log(
    from: &Arc<Directory>,
    to: &Arc<Directory>,
    layout: Layout,
    saved: LogPosition,
) -> Result<Vec<Run>, DiskError> {
    let source = Log::open_files(from, layout, LOG.list(from)?, false)?;
    let mut early_runs = Vec::new();
    let collect =
        |mut records: Records, _| records.try_for_each(|record| record.map(|it| early_runs.extend(it.early_runs)));
    let end = replay(&source, saved, collect)?.last_frame.end;
    let copy = Log::open(to, layout)?;
    (saved / layout.log_file_bytes..=end / layout.log_file_bytes)
        .try_for_each(|number| copy.add_file_numbered(number))?;
    for position in (saved..end).step_by(COPY_BYTES as usize) {
        copy.write_and_sync(position, &source.read(position, COPY_BYTES.min(end - position) as usize)?)?;
    }
    copy.resume(saved, end..end).map(|()| early_runs)
}
