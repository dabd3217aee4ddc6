//! Storing and loading a stream's producers and forks.
//!
//! A few entries are in every record. With more, a record lists only its own changes, and every so often one has the whole
//! tables again. Loading then reads the chain of records since that one. The chain may have half as many records as the
//! tables have entries, so each commit pays for about two entries, however many there are.

use tokio::time::Instant;

use super::address::Address;
use super::bookkeeping::TableChain;
use super::node::Node;
use super::record::{self, Head, Record, StoredTables};
use super::reply::Seq;
use crate::protocol::table::changes;
use crate::store::error::Error;

const ENTRIES_IN_EVERY_RECORD: usize = 4;
const LEAST_CHAIN_RECORDS: u64 = 64;
/// The chain's data is read along with its changes, so that is limited too.
const LEAST_CHAIN_BYTES: u64 = 1 << 20;
const CHAIN_BYTES_PER_ENTRY: u64 = 256;
/// Larger tables go into a blob, with parts of the second size.
const MAX_INLINE_BYTES: usize = 128 << 10;
const PART_BYTES: usize = 512 << 10;
const RECORDS_AT_ONCE: usize = 2000;

impl Node {
    /// Puts `tables` into a record that follows `head`, and has `bytes` of data itself.
    pub(super) async fn store_tables(
        &self,
        (address, head): (&Address<'_>, &Head),
        (record, bytes): (&mut Record, u64),
        (tables, wants_whole): (&StoredTables, bool),
        deadline: Instant,
    ) -> Result<(), Error> {
        let chain = head.record.bookkeeping.table_chain.unwrap_or(TableChain { whole: head.seq, records: 0, bytes: 0 });
        let (chain, entries) =
            (TableChain { records: chain.records + 1, bytes: chain.bytes + bytes, ..chain }, tables.entries());
        let is_short = chain.records <= LEAST_CHAIN_RECORDS.max(entries as u64 / 2)
            && chain.bytes <= LEAST_CHAIN_BYTES.max(CHAIN_BYTES_PER_ENTRY * entries as u64);
        let list_changes = |record: &mut Record, old: &StoredTables| {
            (record.producers, record.forks) =
                (changes(&old.producers, &tables.producers), changes(&old.forks, &tables.forks));
        };
        if entries > ENTRIES_IN_EVERY_RECORD && is_short && !wants_whole && record.first.is_some() {
            list_changes(record, &head.tables);
            // An import or a deletion changes all entries at once.
            if record::encode(&(&record.producers, &record.forks))?.len() <= MAX_INLINE_BYTES {
                (record.bookkeeping.table_chain, record.tables_blob) = (Some(chain), head.record.tables_blob.clone());
                return Ok(());
            }
        }
        (record.bookkeeping.table_chain, record.producers, record.forks) = Default::default();
        if let Some(old) = &head.record.tables_blob {
            Box::pin(self.plan_blob_search(address, (old.id, Seq::MAX), deadline)).await?;
        }
        match (entries > ENTRIES_IN_EVERY_RECORD).then(|| record::encode(tables)).transpose()? {
            Some(whole) if whole.len() > MAX_INLINE_BYTES => {
                let parts: Vec<_> =
                    whole.chunks(PART_BYTES).map(|part| Ok((whole.slice_ref(part), part.len()))).collect();
                record.tables_blob = Some(Box::pin(self.store_blob((address, head), parts, deadline)).await?.0);
            }
            _ => list_changes(record, &StoredTables::default()),
        }
        Ok(())
    }

    /// The tables after the record `seq`. Returns `None` if some of what they follow from has been purged since.
    pub(super) async fn load_tables(
        &self,
        address: &Address<'_>,
        (seq, record): (Seq, &Record),
        deadline: Instant,
    ) -> Result<Option<StoredTables>, Error> {
        let known = self.cached(address.name).map(|known| known.head);
        if let Some(known) = known.as_ref().filter(|known| known.seq == seq) {
            return Ok(Some(known.tables.clone()));
        }
        let Some(chain) = record.bookkeeping.table_chain else {
            return self.whole_tables(address, record, deadline).await;
        };
        let (mut tables, mut last) = match known.filter(|known| (chain.whole..seq).contains(&known.seq)) {
            Some(known) => (known.tables.clone(), known.seq),
            None => {
                let found = address.shard.read(&address.records(), chain.whole, 1, deadline).await?.pop();
                let Some(whole) = found.filter(|found| found.seq == chain.whole) else { return Ok(None) };
                let Some(tables) = self.whole_tables(address, &Record::decode(&whole.payload)?, deadline).await? else {
                    return Ok(None);
                };
                (tables, chain.whole)
            }
        };
        while last != record.previous {
            let found = address.shard.read(&address.records(), last + 1, RECORDS_AT_ONCE, deadline).await?;
            if found.first().is_none_or(|first| first.seq > record.previous) {
                return Ok(None);
            }
            for stored in found.iter().take_while(|stored| stored.seq <= record.previous) {
                let between = Record::decode(&stored.payload)?;
                if std::mem::replace(&mut last, stored.seq) != between.previous {
                    return Ok(None);
                }
                tables.apply(&between);
            }
        }
        tables.apply(record);
        Ok(Some(tables))
    }

    async fn whole_tables(
        &self,
        address: &Address<'_>,
        record: &Record,
        deadline: Instant,
    ) -> Result<Option<StoredTables>, Error> {
        let mut tables = StoredTables::default();
        if let Some(blob) = &record.tables_blob {
            let Some(parts) = self.parts(address, blob, 0..blob.parts.len(), deadline).await? else { return Ok(None) };
            tables = StoredTables::decode(&parts.concat())?;
        }
        tables.apply(record);
        Ok(Some(tables))
    }
}
