//! The index's file as redb sees it, with a checksum on every page.
//!
//! redb checks its own checksums only when it repairs, and trusts the pages that it reads in between. So
//! each of its pages is stored behind a CRC-32 of its number and bytes. redb's header fits in the first
//! sector together with that checksum, so a crash leaves both old or both new.
//!
//! Some of redb's own commits write the header along with the pages, and count on spotting torn ones later.
//! Here those would pass for damage, so the header is held back until the pages before it are synced.

use std::collections::HashMap;
use std::fmt;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use crate::store::disk::error::DiskError;
use crate::store::disk::files::Handle;
use crate::store::disk::format::damaged_index;

const PAGE_BYTES: usize = 4096;
const STORED_BYTES: usize = 4 + PAGE_BYTES;

pub struct Pages {
    file: Handle,
    /// If present, this takes the writes. redb writes even to open a file that it only reads.
    scratch: Option<Mutex<Scratch>>,
    held_header: Mutex<Option<Vec<u8>>>,
}

struct Scratch {
    len: u64,
    pages: HashMap<u64, Vec<u8>>,
}

impl Pages {
    pub fn new(file: Handle, writable: bool) -> Result<Self, DiskError> {
        let scratch = Scratch { len: logical_len(&file)?, pages: HashMap::new() };
        Ok(Self { file, scratch: (!writable).then(|| Mutex::new(scratch)), held_header: Mutex::default() })
    }

    fn read_page(&self, number: u64, out: &mut [u8]) -> Result<(), DiskError> {
        let in_scratch = self.scratch.as_ref().and_then(|scratch| scratch.lock().pages.get(&number).cloned());
        let held = if number == 0 { self.held_header.lock().clone() } else { None };
        let mut stored = [0; STORED_BYTES];
        match in_scratch.or(held) {
            Some(page) => stored.copy_from_slice(&page),
            None => self.file.read_into(number * STORED_BYTES as u64, &mut stored)?,
        }
        let (crc, page) = stored.split_at(4);
        if crc != checksum(number, page) {
            return Err(damaged_index(format!("page {number} fails its checksum")));
        }
        out.copy_from_slice(&page[..out.len()]);
        Ok(())
    }
}

impl StorageBackend for Pages {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.scratch.as_ref().map_or_else(|| logical_len(&self.file), |scratch| Ok(scratch.lock().len))?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut pages = (page_at(offset)?..).zip(out.chunks_mut(PAGE_BYTES));
        Ok(pages.try_for_each(|(number, page)| self.read_page(number, page))?)
    }

    /// redb writes whole pages, except for its header, which has the first page to itself.
    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let first = page_at(offset)?;
        let mut stored = vec![0; data.len().div_ceil(PAGE_BYTES) * STORED_BYTES];
        for ((number, page), stored) in (first..).zip(data.chunks(PAGE_BYTES)).zip(stored.chunks_mut(STORED_BYTES)) {
            let (crc, stored_page) = stored.split_at_mut(4);
            stored_page[..page.len()].copy_from_slice(page);
            crc.copy_from_slice(&checksum(number, stored_page));
        }
        match &self.scratch {
            Some(scratch) => scratch.lock().pages.extend((first..).zip(stored.chunks(STORED_BYTES).map(Vec::from))),
            None if first == 0 => *self.held_header.lock() = Some(stored),
            None => self.file.write(first * STORED_BYTES as u64, &stored)?,
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        match &self.scratch {
            Some(scratch) => scratch.lock().len = len,
            None => self.file.set_len(page_at(len)? * STORED_BYTES as u64)?,
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if self.scratch.is_some() {
            return Ok(());
        }
        self.file.sync()?;
        if let Some(header) = self.held_header.lock().take() {
            self.file.write(0, &header)?;
            self.file.sync()?;
        }
        Ok(())
    }
}

impl fmt::Debug for Pages {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.file.path)
    }
}

impl From<DiskError> for BackendError {
    fn from(error: DiskError) -> Self {
        Self::Other(Box::new(error))
    }
}

fn logical_len(file: &Handle) -> Result<u64, DiskError> {
    Ok(file.len()? / STORED_BYTES as u64 * PAGE_BYTES as u64)
}

fn page_at(offset: u64) -> Result<u64, DiskError> {
    let number = offset.is_multiple_of(PAGE_BYTES as u64).then_some(offset / PAGE_BYTES as u64);
    number.ok_or_else(|| damaged_index(format!("byte {offset} does not start a page")))
}

fn checksum(number: u64, page: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&number.to_le_bytes());
    hasher.update(page);
    hasher.finalize().to_le_bytes()
}
