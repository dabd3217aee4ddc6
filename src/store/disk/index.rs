//! The index: a redb database, and its life across errors.

use std::sync::Arc;

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use redb::{CompactionMode, Database, ReadableDatabase};

use super::DiskError;
use super::directory::{Directory, Handle};
use super::format::{INDEX_FILE, Progress};
use super::pages::Pages;
use super::tables::{Lookup, Update};

const MIN_CACHE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Leaves the file as it is, and so works on a disk that is full or has failed.
    Read,
    Write,
}

pub struct Index {
    file: Handle,
    cache_bytes: usize,
    /// redb refuses all work after an error, so it is then dropped, and opened again when needed.
    database: RwLock<Option<Opened>>,
}

struct Opened {
    database: Database,
    access: Access,
}

impl Index {
    pub fn create(directory: &Arc<Directory>) -> Result<(), DiskError> {
        let index = Self { file: directory.create(INDEX_FILE)?, cache_bytes: 0, database: RwLock::new(None) };
        index.write(|update| update.set_progress(Progress::default()))?;
        index.close()
    }

    pub fn open(directory: &Directory, access: Access, cache_bytes: usize) -> Result<Self, DiskError> {
        let file = directory.open(INDEX_FILE, access == Access::Write)?;
        // redb would take a file without pages for a new database.
        file.read(0, 8192)?;
        let index = Self { file, cache_bytes, database: RwLock::new(None) };
        index.with(access, |_| Ok(()))?;
        Ok(index)
    }

    pub fn read<T>(&self, read: impl Fn(&Lookup) -> Result<T, DiskError>) -> Result<T, DiskError> {
        // The first attempt may meet the database just as somebody else's error ends it.
        self.read_once(&read).or_else(|_| self.read_once(&read))
    }

    pub fn read_once<T>(&self, read: impl FnOnce(&Lookup) -> Result<T, DiskError>) -> Result<T, DiskError> {
        self.with(Access::Read, |database| read(&Lookup(database.begin_read()?)))
    }

    /// Commits all that `write` does, or nothing.
    pub fn write<T>(&self, write: impl FnOnce(&mut Update) -> Result<T, DiskError>) -> Result<T, DiskError> {
        self.with(Access::Write, |database| {
            let mut transaction = database.begin_write()?;
            // Otherwise a restart after a crash walks the whole file.
            transaction.set_quick_repair(true);
            let outcome = Update::within(&transaction, write)?;
            transaction.commit()?;
            Ok(outcome)
        })
    }

    /// Makes what the file shows durable, which it need not be after a commit that reported an error.
    pub fn settle(&self) -> Result<(), DiskError> {
        self.with(Access::Write, |_| self.file.sync())
    }

    pub fn file_bytes(&self) -> Result<u64, DiskError> {
        self.file.len()
    }

    /// Gives free pages back to the file system. Lookups wait meanwhile.
    pub fn shrink(&self) -> Result<(), DiskError> {
        self.exclusively(Access::Write, |database| Ok(database.compact(CompactionMode::Balanced).map(drop)?))?;
        self.write(|_| Ok(()))
    }

    /// Reads every page that is in use.
    pub fn verify(&self) -> Result<(), DiskError> {
        let is_intact = self.exclusively(Access::Read, |database| Ok(database.check_integrity()?))?;
        if is_intact { Ok(()) } else { Err(DiskError::in_index("its pages do not fit together")) }
    }

    pub fn close(&self) -> Result<(), DiskError> {
        self.database.write().take().map_or(Ok(()), |opened| Ok(opened.database.close()?))
    }

    fn with<T>(&self, access: Access, work: impl FnOnce(&Database) -> Result<T, DiskError>) -> Result<T, DiskError> {
        let mut slot: RwLockReadGuard<_> = self.database.read();
        if slot.as_ref().is_none_or(|opened| opened.access < access) {
            drop(slot);
            slot = RwLockWriteGuard::downgrade(self.opened(access)?);
        }
        let outcome = slot.as_ref().map_or(Err(DiskError::Interrupted), |opened| work(&opened.database));
        drop(slot);
        if outcome.is_err() {
            *self.database.write() = None;
        }
        outcome
    }

    fn exclusively<T>(
        &self,
        access: Access,
        work: impl FnOnce(&mut Database) -> Result<T, DiskError>,
    ) -> Result<T, DiskError> {
        let mut slot = self.opened(access)?;
        let outcome = slot.as_mut().map_or(Err(DiskError::Interrupted), |opened| work(&mut opened.database));
        if outcome.is_err() {
            *slot = None;
        }
        outcome
    }

    fn opened(&self, access: Access) -> Result<RwLockWriteGuard<'_, Option<Opened>>, DiskError> {
        let mut slot = self.database.write();
        if slot.as_ref().is_none_or(|opened| opened.access < access) {
            *slot = None;
            let pages = Pages::new(self.file.clone(), access == Access::Write)?;
            let database =
                Database::builder().set_cache_size(self.cache_bytes.max(MIN_CACHE_BYTES)).create_with_backend(pages)?;
            *slot = Some(Opened { database, access });
        }
        Ok(slot)
    }
}

impl From<redb::Error> for DiskError {
    fn from(error: redb::Error) -> Self {
        match error {
            redb::Error::Backend(cause) => {
                cause.downcast_ref().cloned().unwrap_or_else(|| Self::in_index(cause.to_string()))
            }
            redb::Error::PreviousIo | redb::Error::DatabaseClosed => Self::Interrupted,
            other => Self::in_index(other.to_string()),
        }
    }
}

macro_rules! from_redb {
    ($($error:ident),*) => {$(
        impl From<redb::$error> for DiskError {
            fn from(error: redb::$error) -> Self {
                redb::Error::from(error).into()
            }
        }
    )*};
}

from_redb!(CommitError, CompactionError, DatabaseError, StorageError, TableError, TransactionError);
