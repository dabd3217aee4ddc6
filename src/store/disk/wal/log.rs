//! The log's files: one sequence of bytes, cut into files of equal size.
//!
//! A file is written in full before it is used, so that a commit's sync has no metadata to update and
//! cannot find the disk full. Files behind the last checkpoint are renamed to serve again.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::frame::{Frame, HEADER_BYTES, Header};
use crate::store::disk::error::DiskError;
use crate::store::disk::files::{Directory, Handle};
use crate::store::disk::format::{LOG, Layout, LogPosition, UNFINISHED_LOG_FILE};

/// Zeros are written in small pieces, since the kernel sizes its cache's pages by the write that makes them,
/// and a small commit should dirty a small page.
const ZEROS: &[u8] = &[0; 16 << 10];

pub struct Log {
    directory: Arc<Directory>,
    folder: Handle,
    pub layout: Layout,
    /// Kept open, so that a commit never needs a new descriptor.
    files: Mutex<BTreeMap<u64, Handle>>,
}

impl Log {
    pub fn open(directory: &Arc<Directory>, layout: Layout) -> Result<Self, DiskError> {
        Self::open_files(directory, layout, LOG.list(directory)?, true)
    }

    pub fn open_files(
        directory: &Arc<Directory>,
        layout: Layout,
        numbers: Vec<u64>,
        writable: bool,
    ) -> Result<Self, DiskError> {
        let mut files = BTreeMap::new();
        for number in numbers {
            match directory.open(&LOG.path(number), writable) {
                // A running server may have recycled it since it was listed. If it matters, replay says so.
                Err(DiskError::Damaged { .. }) => {}
                file => drop(files.insert(number, file?)),
            }
        }
        Ok(Self {
            directory: directory.clone(),
            folder: directory.folder(LOG.folder)?,
            layout,
            files: Mutex::new(files),
        })
    }

    /// The end of the last file.
    pub fn prepared(&self) -> LogPosition {
        self.files.lock().last_key_value().map_or(0, |(number, _)| (number + 1) * self.layout.log_file_bytes)
    }

    pub fn bytes(&self) -> u64 {
        self.files.lock().len() as u64 * self.layout.log_file_bytes
    }

    pub fn path_at(&self, position: LogPosition) -> String {
        LOG.path(position / self.layout.log_file_bytes)
    }

    pub fn describe(&self, position: LogPosition) -> String {
        format!("byte {} of {}", position % self.layout.log_file_bytes, self.path_at(position))
    }

    pub fn has_file_at(&self, position: LogPosition) -> bool {
        self.files.lock().contains_key(&(position / self.layout.log_file_bytes))
    }

    /// Commits a frame. Once this has succeeded, the frame survives a crash.
    pub fn commit(&self, frame: &mut Frame) -> Result<(), DiskError> {
        self.write_and_sync(frame.position(), frame.finish(self.layout.salt))?;
        self.confirm(frame.end());
        Ok(())
    }

    /// Notes that all before `end` is synced, so that a replay can tell later damage there from a torn write. The note
    /// is not worth a sync of its own. Without it nothing is lost, so a failure to write it does not fail the commit.
    fn confirm(&self, end: LogPosition) {
        if let Err(error) = self.write(end, &Header::confirmed_end_marker(end, self.layout.salt), |_| Ok(())) {
            tracing::warn!("the log's end marker could not be confirmed: {error}");
        }
    }

    pub fn write_and_sync(&self, position: LogPosition, bytes: &[u8]) -> Result<(), DiskError> {
        self.write(position, bytes, Handle::sync)
    }

    fn write(
        &self,
        position: LogPosition,
        bytes: &[u8],
        after_each_file: impl Fn(&Handle) -> Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        for (file, offset, part) in self.parts(position, bytes.len()) {
            let missing = || DiskError::damaged(&self.path_at(position + part.start as u64), "it is missing");
            let file = file.ok_or_else(missing)?;
            file.write(offset, &bytes[part])?;
            after_each_file(&file)?;
        }
        Ok(())
    }

    /// What is missing reads as zeros, and so fails its checksum like any other damage.
    pub fn read(&self, position: LogPosition, len: usize) -> Result<Vec<u8>, DiskError> {
        let mut bytes = vec![0; len];
        for (file, offset, part) in self.parts(position, len) {
            let Some(file) = file else { continue };
            let present = (file.len()?.saturating_sub(offset) as usize).min(part.len());
            file.read_into(offset, &mut bytes[part.start..part.start + present])?;
        }
        Ok(bytes)
    }

    /// Where the first file of a range that is missing or too short ends.
    pub fn first_absent(&self, range: Range<LogPosition>) -> Result<Option<LogPosition>, DiskError> {
        for (file, offset, part) in self.parts(range.start, (range.end - range.start) as usize) {
            let len = file.map_or(Ok(0), |file| file.len())?;
            if len < offset + part.len() as u64 {
                return Ok(Some(range.start + part.start as u64 - offset + len));
            }
        }
        Ok(None)
    }

    /// Cuts a range at the ends of files, into each file, the offset in it, and the part of the range.
    fn parts(&self, position: LogPosition, len: usize) -> impl Iterator<Item = (Option<Handle>, u64, Range<usize>)> {
        let (size, mut done) = (self.layout.log_file_bytes, 0);
        std::iter::from_fn(move || {
            let at = position + done as u64;
            let part = done..len.min(done + (size - at % size) as usize);
            done = part.end;
            (!part.is_empty()).then(|| (self.files.lock().get(&(at / size)).cloned(), at % size, part))
        })
    }

    /// Gets ready to write behind `last_frame`, which is empty if no frame follows the checkpoint.
    pub fn resume(&self, saved: LogPosition, last_frame: Range<LogPosition>) -> Result<(), DiskError> {
        let size = self.layout.log_file_bytes;
        let first_missing = (saved / size..).find(|&number| !self.has_file_at(number * size));
        self.remove_from(first_missing.unwrap_or(u64::MAX))?;
        for file in self.files.lock().values() {
            let len = file.len()?;
            if len < size {
                self.fill(file, len)?;
            }
        }
        while self.prepared() < last_frame.end + HEADER_BYTES as u64 {
            self.add_file()?;
        }
        self.folder.sync()?;
        // The last frame may have been read from the kernel's cache after its sync failed or never ran.
        let mut bytes = self.read(last_frame.start, (last_frame.end - last_frame.start) as usize)?;
        bytes.extend(Header::end_marker(last_frame.end, self.layout.salt));
        self.write_and_sync(last_frame.start, &bytes)?;
        self.confirm(last_frame.end);
        Ok(())
    }

    pub fn add_file(&self) -> Result<(), DiskError> {
        self.add_file_numbered(self.prepared() / self.layout.log_file_bytes)
    }

    pub fn add_file_numbered(&self, number: u64) -> Result<(), DiskError> {
        let file = self.directory.create(UNFINISHED_LOG_FILE)?;
        if let Err(error) = self.fill(&file, 0) {
            self.directory.remove(UNFINISHED_LOG_FILE)?;
            return Err(error);
        }
        let file = self.directory.rename(&file, &LOG.path(number))?;
        self.folder.sync()?;
        self.files.lock().insert(number, file);
        Ok(())
    }

    fn fill(&self, file: &Handle, from: u64) -> Result<(), DiskError> {
        for offset in (from..self.layout.log_file_bytes).step_by(ZEROS.len()) {
            file.write(offset, &ZEROS[..ZEROS.len().min((self.layout.log_file_bytes - offset) as usize)])?;
        }
        file.sync()
    }

    /// Reuses the files before `saved` by renaming them to the log's end, until that reaches `keep`. Removes the old
    /// files that are left, and any beyond `keep`.
    pub fn recycle(&self, saved: LogPosition, keep: LogPosition) -> Result<(), DiskError> {
        let size = self.layout.log_file_bytes;
        self.remove_from(keep.div_ceil(size))?;
        let old: Vec<_> =
            self.files.lock().range(..saved / size).map(|(number, file)| (*number, file.clone())).collect();
        let outcome = old.iter().try_for_each(|(number, file)| {
            let next = self.prepared() / size;
            if next * size < keep {
                let file = self.directory.rename(file, &LOG.path(next))?;
                self.files.lock().insert(next, file);
            } else {
                self.directory.remove(&file.path)?;
            }
            self.files.lock().remove(number);
            Ok(())
        });
        if !old.is_empty() {
            self.folder.sync()?;
        }
        outcome
    }

    fn remove_from(&self, first: u64) -> Result<(), DiskError> {
        let numbers: Vec<u64> = self.files.lock().range(first..).map(|(number, _)| *number).collect();
        for number in numbers.into_iter().rev() {
            self.directory.remove(&LOG.path(number))?;
            self.files.lock().remove(&number);
        }
        Ok(())
    }
}
