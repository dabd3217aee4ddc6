//! The index as a series of rows, which is the form in which a bucket holds it.
//!
//! A row says what one key of one table holds from now on. A full copy has a row for every key, and the changes of a
//! transaction have one for each key that it set or removed. Applying a row twice does no harm. So a full copy may be
//! read while the index changes, as long as all changes since it began are applied too, in their order.
//!
//! Rows are `postcard` encodings, one after another, so the order of the variants and their fields is a stored format.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::schema::{ClaimKey, RunKey, RunValue};
use crate::store::disk::error::DiskError;
use crate::store::disk::format::damaged_index;

/// Changes that the bucket does not take in time are dropped beyond this size. It then needs a full copy.
const MAX_KEPT_BYTES: usize = 64 << 20;

/// A value of `None` or `false` means that the key has been removed.
#[derive(Serialize, Deserialize)]
pub enum Row<'a> {
    Stream(&'a str, Option<(Option<u64>, &'a [u8])>),
    Due((u64, &'a str), bool),
    Run(RunKey, Option<RunValue>),
    Segment(u64, Option<(u64, u64)>),
    LastCheckpoint(&'a [u8]),
    Producer((u64, &'a [u8]), Option<&'a [u8]>),
    Claim(ClaimKey, Option<u64>),
}

/// Collects rows. The default is switched off, and drops them.
#[derive(Default)]
pub struct RowWriter(pub Option<Vec<u8>>);

impl RowWriter {
    pub fn push(&mut self, row: &Row) {
        self.0.take_if(|bytes| postcard::to_io(row, bytes).is_err());
    }

    pub fn len(&self) -> usize {
        self.0.as_ref().map_or(0, Vec::len)
    }
}

pub fn decode_rows(mut bytes: &[u8]) -> impl Iterator<Item = Result<Row<'_>, DiskError>> {
    std::iter::from_fn(move || {
        let decoded = postcard::take_from_bytes(Some(std::mem::take(&mut bytes)).filter(|rest| !rest.is_empty())?);
        let row = decoded.map(|(row, rest)| {
            bytes = rest;
            row
        });
        Some(row.map_err(|error| damaged_index(format!("a row from the bucket cannot be decoded: {error}"))))
    })
}

/// Applies those of the rows that concern segments to a set of their numbers.
pub fn apply_segment_rows(rows: &[u8], listed: &mut BTreeSet<u64>) -> Result<(), DiskError> {
    decode_rows(rows).try_for_each(|row| {
        match row? {
            Row::Segment(number, Some(_)) => listed.insert(number),
            Row::Segment(number, None) => listed.remove(&number),
            _ => false,
        };
        Ok(())
    })
}

/// The transactions that the bucket has yet to get.
#[derive(Default)]
pub struct ChangeLog {
    pub is_recording: bool,
    /// The rows of each, or `None` if some are missing.
    pub transactions: Option<Vec<Vec<u8>>>,
}

impl ChangeLog {
    /// `rows` is `None` for a transaction that failed, since it may have taken effect all the same.
    pub fn add(&mut self, rows: Option<Vec<u8>>) {
        let is_full = self.bytes() > MAX_KEPT_BYTES;
        match self.transactions.as_mut().zip(rows).filter(|_| !is_full) {
            Some((transactions, rows)) => transactions.push(rows),
            None => self.transactions = None,
        }
    }

    pub fn bytes(&self) -> usize {
        self.transactions.iter().flatten().map(Vec::len).sum()
    }
}
