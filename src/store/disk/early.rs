//! Early runs: the fast path on which a large append's bytes are written once.
//!
//! They go straight into a segment, and the log's record only says where. The next checkpoint then lists that segment
//! in the index as it is, instead of writing the bytes again. The segment is a spare one, whose space was taken and whose
//! name was synced beforehand. While there is no spare, an append goes through the log like any other.
//!
//! # Invariants
//!
//! - Early runs are synced before the frame that refers to them is written.
//! - A segment's early runs lie side by side in the order of the log, and all belong to one checkpoint.
//! - Until that checkpoint has succeeded, the segment is pending, and is not taken for an orphan.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::data_directory::Disk;
use super::error::DiskError;
use super::files::{Handle, Pool};
use super::format::{SEGMENTS, Version};
use super::segment::{Run, SegmentReader, encode};
use super::wal::Frame;
use crate::protocol::Payload;
use crate::store::chunk::{self, Chunk};

/// An empty segment that is ready for early runs.
#[derive(Clone)]
pub struct Spare {
    pub number: u64,
    /// Its runs must take less than this, so that a backup can tell a finished segment by its length.
    pub capacity: u64,
    file: Handle,
}

/// The early runs of one append, on their way to the disk.
pub struct EarlyWrite {
    parts: Vec<(Run, Chunk, Spare)>,
    is_written: Mutex<bool>,
}

impl EarlyWrite {
    pub fn new(parts: Vec<(Run, Chunk, Spare)>) -> Arc<Self> {
        Arc::new(Self { parts, is_written: Mutex::new(false) })
    }

    pub fn runs(&self) -> Vec<Run> {
        self.parts.iter().map(|(run, ..)| run.clone()).collect()
    }

    fn write_once(&self) -> Result<(), DiskError> {
        let (mut is_written, mut buffer) = (self.is_written.lock(), Vec::new());
        for (run, chunk, spare) in self.parts.iter().filter(|_| !*is_written) {
            buffer.clear();
            encode(&mut buffer, run.id, chunk);
            spare.file.write(run.offset.into(), &buffer)?;
        }
        *is_written = true;
        Ok(())
    }
}

impl Disk {
    /// Starts to write early runs, so that copying them overlaps with the sync of the batch before. If that fails, the
    /// commit tries again and reports the error. The journal's backlog bounds these jobs.
    pub fn begin_early_write(&self, write: Arc<EarlyWrite>) {
        self.directory.offload(Pool::EarlyWrite, Box::new(move || drop(write.write_once())));
    }

    /// Commits a frame, after the early runs that it refers to.
    pub fn commit(&self, frame: &mut Frame, early: &[Arc<EarlyWrite>]) -> Result<(), DiskError> {
        self.reserve.lend_if_full(|| {
            early.iter().try_for_each(|write| write.write_once())?;
            let mut segments: Vec<&Spare> = early.iter().flat_map(|write| &write.parts).map(|part| &part.2).collect();
            segments.dedup_by_key(|segment| segment.number);
            segments.iter().try_for_each(|segment| segment.file.sync())?;
            self.log.commit(frame)
        })
    }

    pub fn add_spare(&self) -> Result<Spare, DiskError> {
        self.require_version(Version::EarlyRuns)?;
        // Space that is lent to a checkpoint must not be taken from it.
        let _not_lent = self.reserve.file.lock();
        let (number, capacity) = (self.next_segment.fetch_add(1, Relaxed), self.layout.segment_bytes());
        self.pending_segments.lock().insert(number);
        let file = self.directory.create(&SEGMENTS.path(number)).and_then(|file| {
            file.allocate(capacity)?;
            // A file system that cannot allocate has left the length as it was.
            file.set_len(capacity)?;
            self.directory.folder(SEGMENTS.folder)?.sync().map(|()| file)
        });
        file.map(|file| Spare { number, capacity, file }).or_else(|error| self.remove_spare(number).and(Err(error)))
    }

    pub fn remove_spare(&self, number: u64) -> Result<(), DiskError> {
        self.pending_segments.lock().remove(&number);
        match self.directory.remove(&SEGMENTS.path(number)) {
            Err(DiskError::Damaged { .. }) => Ok(()),
            removed => removed,
        }
    }

    /// For recovery: the data of a logged append. Its segments are then pending again.
    pub fn recover_early_runs(&self, runs: &[Run]) -> Result<Payload, DiskError> {
        self.pending_segments.lock().extend(runs.iter().map(|run| run.segment));
        let mut segments = SegmentReader::new(&self.directory);
        Ok(chunk::payload_of(&runs.iter().map(|run| segments.read(run)).collect::<Result<Vec<_>, _>>()?))
    }
}
