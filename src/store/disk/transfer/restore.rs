//! Filling a new data directory with a bucket's index and log. Its segments stay in the bucket.
//!
//! The format file is written last, so a restore that is interrupted leaves a new directory, and starts again.

use super::bucket_file::BucketFile;
use crate::protocol::StreamId;
use crate::store::disk::error::DiskError;
use crate::store::disk::format::{Format, Layout, LogPosition, Version};
use crate::store::disk::index::{Access, Counter, Index};
use crate::store::disk::recovery::LockedDirectory;
use crate::store::disk::wal::Log;

pub struct Restore {
    locked: LockedDirectory,
    index: Index,
    log: Log,
}

impl Restore {
    pub fn begin(
        locked: LockedDirectory,
        layout: Layout,
        bucket_file: BucketFile,
        index_cache_bytes: usize,
    ) -> Result<Self, DiskError> {
        let directory = &locked.directory;
        // With this file there, a server without the bucket refuses what is left, and does not take it for an empty store.
        bucket_file.write(directory)?;
        Format::begin_set_up(directory)?;
        Index::create(directory)?;
        let (index, log) = (Index::open(directory, Access::Write, index_cache_bytes)?, Log::open(directory, layout)?);
        Ok(Self { locked, index, log })
    }

    pub fn apply_rows(&self, rows: &[u8]) -> Result<(), DiskError> {
        self.index.write(|index| index.apply_rows(rows))
    }

    pub fn write_frames(&self, position: LogPosition, frames: &[u8]) -> Result<(), DiskError> {
        let size = self.log.layout.log_file_bytes;
        let mut numbers = position / size..=(position + frames.len() as u64) / size;
        numbers.try_for_each(|number| match self.log.has_file_at(number * size) {
            true => Ok(()),
            false => self.log.add_file_numbered(number),
        })?;
        self.log.write_and_sync(position, frames)
    }

    pub fn finish(
        &self,
        log_end: LogPosition,
        index_transactions: u64,
        last_restore: StreamId,
    ) -> Result<(), DiskError> {
        self.index.write(|index| {
            index.set_counter(Counter::Transactions, index_transactions)?;
            index.set_counter(Counter::LastRestore, last_restore.0)
        })?;
        let saved = self.index.read(|index| index.last_checkpoint())?.log;
        self.index.close()?;
        self.write_frames(log_end, &[])?;
        self.log.resume(saved, log_end..log_end)?;
        Format { version: Version::TransfersAndDocuments, layout: self.log.layout }
            .finish_set_up(&self.locked.directory)
    }
}
