//! Copying a data directory while a server uses it.
//!
//! Segments never change, so most are copied while the server carries on. Its checkpoints then pause for
//! the index, the newest segments and the log. Writes go on meanwhile, until their backlog is full.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::store::disk::data_directory::wait_for_maintenance_lock;
use crate::store::disk::error::DiskError;
use crate::store::disk::files::{Directory, FileSystem, Handle};
use crate::store::disk::format::{
    Format, INDEX_FILE, LOCK_FILE, LOG, Layout, LogPosition, SEGMENTS, UNFINISHED_BACKUP_FORMAT_FILE,
};
use crate::store::disk::index::{Access, Index};
use crate::store::disk::segment_scan::scan_segment;
use crate::store::disk::wal::{Log, replay};

const COPY_BYTES: u64 = 4 << 20;

/// Reports the steps done and the steps in all to `on_step`. Returns the first damage in the copy, if any.
pub fn backup(
    from: Arc<dyn FileSystem>,
    to: Arc<dyn FileSystem>,
    on_step: &dyn Fn(u64, u64),
) -> Result<Option<DiskError>, DiskError> {
    let (from, to) = (Arc::new(Directory::new(from)), Arc::new(Directory::new(to)));
    Format::read_existing(&from)?;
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
    // A checkpoint may have upgraded the format since it was first read.
    let format = Format::read_existing(&from)?;
    copy(&from.open(INDEX_FILE, false)?, &to)?;
    let index = Index::open(&to, Access::Read, 0)?;
    let (saved, segments) = index.read(|index| Ok((index.last_checkpoint()?.log, index.segments()?)))?;
    let mut copied: BTreeSet<u64> = SEGMENTS.list(&to)?.into_iter().collect();
    for segment in &segments {
        let path = SEGMENTS.path(segment.number);
        if !copied.remove(&segment.number) || to.open(&path, false)?.len()? != segment.size {
            copy_segment(&from, &to, segment.number)?;
        }
    }
    copy_log(&from, &to, format.layout, saved)?;
    drop(paused);

    copied.into_iter().try_for_each(|unlisted| to.remove(&SEGMENTS.path(unlisted)))?;
    index.verify()?;
    let mut damage = None;
    for (done, segment) in segments.iter().enumerate() {
        on_step((numbers.len() + done) as u64, (numbers.len() + segments.len()) as u64);
        damage = damage.or(scan_segment(&to, &index, segment)?.cause);
    }
    // A copy of what is left is better than none.
    format.complete(&to, UNFINISHED_BACKUP_FORMAT_FILE)?;
    Ok(damage)
}

/// Compaction may have removed it since it was listed. If it is needed, verifying the copy says so.
fn copy_segment(from: &Directory, to: &Directory, number: u64) -> Result<(), DiskError> {
    match from.open(&SEGMENTS.path(number), false) {
        Err(DiskError::Damaged { .. }) => Ok(()),
        file => copy(&file?, to),
    }
}

fn copy(file: &Handle, to: &Directory) -> Result<(), DiskError> {
    let (copy, len) = (to.create(&file.path)?, file.len()?);
    for offset in (0..len).step_by(COPY_BYTES as usize) {
        copy.write(offset, &file.read(offset, COPY_BYTES.min(len - offset) as usize)?)?;
    }
    copy.sync()
}

/// Copies whole frames only, since the one being written would look like damage beside its successor.
fn copy_log(from: &Arc<Directory>, to: &Arc<Directory>, layout: Layout, saved: LogPosition) -> Result<(), DiskError> {
    let source = Log::open_files(from, layout, LOG.list(from)?, false)?;
    let end = replay(&source, saved, |_, _| Ok(()))?.last_frame.end;
    let copy = Log::open(to, layout)?;
    (saved / layout.log_file_bytes..=end / layout.log_file_bytes)
        .try_for_each(|number| copy.add_file_numbered(number))?;
    for position in (saved..end).step_by(COPY_BYTES as usize) {
        copy.write_and_sync(position, &source.read(position, COPY_BYTES.min(end - position) as usize)?)?;
    }
    copy.resume(saved, end..end)
}
