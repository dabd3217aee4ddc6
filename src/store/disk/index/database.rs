//! The index's database: opening it, reopening it after an error, and replacing it with a smaller copy.

use parking_lot::{Mutex, RwLock, RwLockWriteGuard};
use redb::{CompactionMode, Database, ReadableDatabase, WriteTransaction};

use super::pages::Pages;
use super::reading::Lookup;
use super::rows::{ChangeLog, RowWriter};
use super::writing::Update;
use crate::store::disk::error::DiskError;
use crate::store::disk::files::{Directory, Handle};
use crate::store::disk::format::{CheckpointInfo, INDEX_FILE, UNFINISHED_INDEX_FILE, damaged_index};

const MIN_CACHE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Leaves the file as it is, and so works on a disk that is full or has failed.
    Read,
    Write,
}

pub struct Index {
    cache_bytes: usize,
    /// Transactions share this lock. It is taken exclusively only to open or replace the database.
    current: RwLock<IndexFile>,
    pub changes: Mutex<ChangeLog>,
}

struct IndexFile {
    file: Handle,
    /// redb refuses all work after an error, so the database is then dropped, and opened again when it is needed.
    opened: Option<(Database, Access)>,
}

impl IndexFile {
    fn database(&self, access: Access) -> Option<&Database> {
        self.opened.as_ref().filter(|(_, granted)| *granted >= access).map(|(database, _)| database)
    }

    fn open(&mut self, access: Access, cache_bytes: usize) -> Result<&mut Database, DiskError> {
        let opened = match self.opened.take().filter(|(_, granted)| *granted >= access) {
            Some(opened) => opened,
            None => {
                let pages = Pages::new(self.file.clone(), access == Access::Write)?;
                let cache_bytes = cache_bytes.max(MIN_CACHE_BYTES);
                (Database::builder().set_cache_size(cache_bytes).create_with_backend(pages)?, access)
            }
        };
        Ok(&mut self.opened.insert(opened).0)
    }
}

impl Index {
    fn new(file: Handle, cache_bytes: usize) -> Self {
        Self { cache_bytes, current: RwLock::new(IndexFile { file, opened: None }), changes: Mutex::default() }
    }

    pub fn create(directory: &Directory) -> Result<(), DiskError> {
        let index = Self::new(directory.create(INDEX_FILE)?, 0);
        index.write(|update| update.set_last_checkpoint(CheckpointInfo::default()))?;
        index.close()
    }

    pub fn open(directory: &Directory, access: Access, cache_bytes: usize) -> Result<Self, DiskError> {
        let file = directory.open(INDEX_FILE, access == Access::Write)?;
        // redb would take a file without pages for a new database.
        file.read(0, 8192)?;
        let index = Self::new(file, cache_bytes);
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
        let mut rows = RowWriter(self.changes.lock().is_recording.then(Vec::new));
        let outcome = self.transact(|transaction| Update::within(transaction, &mut rows, write));
        self.changes.lock().add(rows.0.filter(|_| outcome.is_ok()));
        outcome
    }

    fn transact<T>(&self, write: impl FnOnce(&WriteTransaction) -> Result<T, DiskError>) -> Result<T, DiskError> {
        self.with(Access::Write, |database| {
            let mut transaction = database.begin_write()?;
            // Otherwise a restart after a crash walks the whole file.
            transaction.set_quick_repair(true);
            let outcome = write(&transaction)?;
            transaction.commit()?;
            Ok(outcome)
        })
    }

    /// Makes what the file shows durable, which it need not be after a commit that reported an error.
    pub fn settle(&self) -> Result<(), DiskError> {
        let file = self.current.read().file.clone();
        self.with(Access::Write, |_| file.sync())
    }

    pub fn file_bytes(&self) -> Result<u64, DiskError> {
        self.current.read().file.len()
    }

    /// Gives free pages back to the file system. Nobody else may write meanwhile.
    ///
    /// redb compacts a database only while nobody reads it. So this compacts a copy, and renames that over the index,
    /// while lookups go on in the old file. Both hold the same rows, so it does not matter which one a crash leaves.
    pub fn shrink(&self, directory: &Directory) -> Result<(), DiskError> {
        let (folder, copy) = (directory.folder("")?, directory.create(UNFINISHED_INDEX_FILE)?);
        let file = match self.write_compact_copy(&copy).and_then(|()| directory.rename(&copy, INDEX_FILE)) {
            Ok(file) => file,
            Err(error) => return directory.remove(UNFINISHED_INDEX_FILE).and(Err(error)),
        };
        // Once the rename is done, every later commit must go to the new file, whatever else fails.
        let mut new = IndexFile { file, opened: None };
        let outcome = folder.sync().and_then(|()| new.open(Access::Write, self.cache_bytes).map(drop));
        let old = std::mem::replace(&mut *self.current.write(), new);
        drop(old);
        outcome
    }

    fn write_compact_copy(&self, file: &Handle) -> Result<(), DiskError> {
        let copy = Self::new(file.clone(), self.cache_bytes / 4);
        self.read_once(|index| Ok(copy.transact(|transaction| index.copy_to(transaction))))??;
        copy.exclusively(Access::Write, |database| Ok(database.compact(CompactionMode::Balanced).map(drop)?))?;
        copy.transact(|_| Ok(()))?;
        copy.close()
    }

    /// Reads every page that is in use.
    pub fn verify(&self) -> Result<(), DiskError> {
        let is_intact = self.exclusively(Access::Read, |database| Ok(database.check_integrity()?))?;
        if is_intact { Ok(()) } else { Err(damaged_index("its pages do not fit together")) }
    }

    pub fn close(&self) -> Result<(), DiskError> {
        self.current.write().opened.take().map_or(Ok(()), |(database, _)| Ok(database.close()?))
    }

    fn with<T>(&self, access: Access, work: impl FnOnce(&Database) -> Result<T, DiskError>) -> Result<T, DiskError> {
        let mut current = self.current.read();
        if current.database(access).is_none() {
            drop(current);
            let mut exclusive = self.current.write();
            exclusive.open(access, self.cache_bytes)?;
            current = RwLockWriteGuard::downgrade(exclusive);
        }
        let outcome = current.database(access).map_or(Err(DiskError::Interrupted), work);
        drop(current);
        if outcome.is_err() {
            self.current.write().opened = None;
        }
        outcome
    }

    fn exclusively<T>(
        &self,
        access: Access,
        work: impl FnOnce(&mut Database) -> Result<T, DiskError>,
    ) -> Result<T, DiskError> {
        let mut current = self.current.write();
        work(current.open(access, self.cache_bytes)?).inspect_err(|_| current.opened = None)
    }
}

impl From<redb::Error> for DiskError {
    fn from(error: redb::Error) -> Self {
        match error {
            redb::Error::Backend(cause) => {
                cause.downcast_ref().cloned().unwrap_or_else(|| damaged_index(cause.to_string()))
            }
            redb::Error::PreviousIo | redb::Error::DatabaseClosed => Self::Interrupted,
            other => damaged_index(other.to_string()),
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
