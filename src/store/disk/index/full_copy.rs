//! Reading every row of the index, a part at a time, so that no transaction stays open while the bucket is slow.

use std::ops::Bound;

use redb::{Key, ReadableTable, TableDefinition, Value};

use super::reading::Lookup;
use super::rows::{Row, RowWriter};
use super::schema::{CLAIMS, DUE, PRODUCERS, RUNS, SEGMENTS, STREAMS};
use crate::store::disk::error::DiskError;
use crate::store::disk::format::damaged_index;

/// How far a full copy has come. The default is its start.
#[derive(Clone, Default)]
pub struct CopyCursor {
    table: u8,
    last_key: Option<Vec<u8>>,
}

struct Part<'a> {
    index: &'a Lookup,
    cursor: CopyCursor,
    rows: RowWriter,
    max_bytes: usize,
}

impl Lookup {
    /// About `max_bytes` of rows, and where to go on, unless those were the last.
    pub fn copy_rows(&self, cursor: CopyCursor, max_bytes: usize) -> Result<(Vec<u8>, Option<CopyCursor>), DiskError> {
        let mut part = Part { index: self, cursor, rows: RowWriter(Some(Vec::new())), max_bytes };
        let mut is_last = false;
        while !is_last && part.rows.len() < max_bytes {
            match part.cursor.table {
                0 => part.copy(STREAMS, |rows, key, value| rows.push(&Row::Stream(key, Some(value))))?,
                1 => part.copy(DUE, |rows, key, ()| rows.push(&Row::Due(key, true)))?,
                2 => part.copy(RUNS, |rows, key, value| rows.push(&Row::Run(key, Some(value))))?,
                3 => part.copy(SEGMENTS, |rows, key, value| rows.push(&Row::Segment(key, Some(value))))?,
                4 => part.copy(PRODUCERS, |rows, key, value| rows.push(&Row::Producer(key, Some(value))))?,
                5 => part.copy(CLAIMS, |rows, key, value| rows.push(&Row::Claim(key, Some(value))))?,
                _ => {
                    part.rows.push(&Row::LastCheckpoint(&self.last_checkpoint()?.encode()?));
                    is_last = true;
                }
            }
        }
        let rows = part.rows.0.ok_or_else(|| damaged_index("a row cannot be encoded"))?;
        Ok((rows, (!is_last).then_some(part.cursor)))
    }
}

impl Part<'_> {
    /// Goes on through one table, until that ends or the part is full.
    fn copy<K: Key + 'static, V: Value + 'static>(
        &mut self,
        table: TableDefinition<K, V>,
        push: impl Fn(&mut RowWriter, K::SelfType<'_>, V::SelfType<'_>),
    ) -> Result<(), DiskError> {
        let last_key = self.cursor.last_key.take();
        if let Some(table) = self.index.open_if_present(table)? {
            let from = last_key.as_deref().map_or(Bound::Unbounded, |key| Bound::Excluded(K::from_bytes(key)));
            for row in table.range((from, Bound::Unbounded))? {
                let (key, value) = row?;
                push(&mut self.rows, key.value(), value.value());
                if self.rows.len() >= self.max_bytes {
                    self.cursor.last_key = Some(K::as_bytes(&key.value()).as_ref().to_vec());
                    return Ok(());
                }
            }
        }
        self.cursor.table += 1;
        Ok(())
    }
}
