//! Reading what goes to the bucket.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::bucket_file::BucketFile;
use crate::protocol::StreamId;
use crate::store::disk::data_directory::{Disk, Tiering};
use crate::store::disk::error::DiskError;
use crate::store::disk::format::{LogPosition, SEGMENTS};
use crate::store::disk::index::{ChangeLog, CopyCursor, Counter, Segment};
use crate::store::disk::segment::decode_all;
use crate::store::disk::wal::{read_whole_frames, replay};

/// How far a directory has come, in the terms in which it is compared with its bucket.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub bucket_file: Option<BucketFile>,
    pub log_end: LogPosition,
    pub index_transactions: u64,
    pub last_restore: StreamId,
    pub highest_segment: u64,
}

/// What has happened to the index since its changes were last taken, and how that has left it.
pub struct IndexChanges {
    /// The rows of each transaction.
    pub rows: Vec<Vec<u8>>,
    pub index_transactions: u64,
    /// The position in the log that the index covers.
    pub saved: LogPosition,
    pub segments: Vec<Segment>,
}

impl Disk {
    /// This is for before recovery, and changes nothing.
    pub fn standing(&self) -> Result<Standing, DiskError> {
        let listed = self.segments()?.last().map(|segment| segment.number);
        Ok(Standing {
            highest_segment: listed.max(SEGMENTS.list(&self.directory)?.pop()).unwrap_or(0),
            bucket_file: BucketFile::read(&self.directory)?,
            log_end: replay(&self.log, self.last_checkpoint()?.log, |_, _| Ok(()))?.last_frame.end,
            index_transactions: self.index.read(|index| index.counter(Counter::Transactions))?,
            last_restore: self.last_restore()?,
        })
    }

    /// From now on segments may be missing from the disk, new ones have numbers from `first_segment` on, and the index's
    /// changes are recorded. Those can be taken if the bucket `has_index` as it is now, and else after a full copy.
    pub fn use_bucket(&self, first_segment: u64, has_index: bool) -> Result<(), DiskError> {
        *self.tiering.lock() = Some(Tiering::default());
        *self.index.changes.lock() = ChangeLog { is_recording: true, transactions: has_index.then(Vec::new) };
        let after_last = SEGMENTS.list(&self.directory)?.last().map_or(0, |last| last + 1);
        self.next_segment.fetch_max(first_segment.max(after_last), Relaxed);
        self.remove_unfinished_segment()
    }

    pub fn read_frames(&self, range: Range<LogPosition>, max_bytes: u64) -> Result<Vec<u8>, DiskError> {
        read_whole_frames(&self.log, range, max_bytes)
    }

    pub fn segments(&self) -> Result<Vec<Segment>, DiskError> {
        self.index.read(|index| index.segments())
    }

    pub fn lists_segment(&self, number: u64) -> Result<bool, DiskError> {
        self.index.read(|index| index.lists_segment(number))
    }

    /// Returns `None` if compaction has removed the segment since it was listed. Damage is logged, and is no error, since
    /// the intact runs are still worth having, and each is verified when it is read.
    pub fn read_segment(&self, segment: Segment) -> Result<Option<Bytes>, DiskError> {
        let file = self.directory.open(&SEGMENTS.path(segment.number), false);
        match file.and_then(|file| file.read(0, segment.size as usize)) {
            Err(DiskError::Damaged { .. }) if !self.lists_segment(segment.number)? => Ok(None),
            read => {
                let contents = Bytes::from(read?);
                if let Err(error) = decode_all(&contents, segment.number) {
                    tracing::error!("a segment goes to the bucket as it is, although {error}");
                }
                Ok(Some(contents))
            }
        }
    }

    /// This does not block.
    pub fn has_index_changes(&self) -> bool {
        self.index.changes.lock().transactions.as_ref().is_none_or(|transactions| !transactions.is_empty())
    }

    /// Returns `None` if some changes are missing, so that the bucket needs a full copy.
    pub fn take_index_changes(&self) -> Result<Option<IndexChanges>, DiskError> {
        let _no_transaction = self.maintenance.lock();
        let Some(rows) = self.index.changes.lock().transactions.as_mut().map(std::mem::take) else { return Ok(None) };
        let (index_transactions, saved, segments) = self.index.read(|index| {
            Ok((index.counter(Counter::Transactions)?, index.last_checkpoint()?.log, index.segments()?))
        })?;
        Ok(Some(IndexChanges { rows, index_transactions, saved, segments }))
    }

    /// Forgets the changes so far, since the copy will have them.
    pub fn begin_full_copy(&self) -> Result<CopyCursor, DiskError> {
        let _no_transaction = self.maintenance.lock();
        // The bucket must never get ahead of what this disk would have after a power cut.
        self.index.settle()?;
        self.index.changes.lock().transactions = Some(Vec::new());
        Ok(CopyCursor::default())
    }

    /// The next rows of a full copy, and where to go on, unless those were the last.
    pub fn copy_rows(&self, cursor: &CopyCursor, max_bytes: usize) -> Result<(Vec<u8>, Option<CopyCursor>), DiskError> {
        self.index.read(|index| index.copy_rows(cursor.clone(), max_bytes))
    }
}
