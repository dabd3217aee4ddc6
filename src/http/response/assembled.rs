//! Pages that are assembled message by message: those of records, and those from a compacted form.
//!
//! Such a page is a JSON array, and is made whole in memory before it is sent. A large one takes a share of a budget,
//! and keeps that until its last byte has left. While the budget is spent, pages are shorter.

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;

use super::large_reads::{LargeReads, SMALL_BYTES};
use super::record::{self, RecordWriter};
use crate::http::offload::offload;
use crate::protocol::json;
use crate::store::{Error, Message, Messages, Reader, Selected, Selector, Store};

/// A page ends before it passes this size, unless its first message does.
pub const MAX_BYTES: u64 = 4 << 20;
/// While a large message is encoded, it is in memory about this many times.
const COPIES: usize = 3;
/// How often a page starts again because the compacted form was replaced under it.
const MAX_ATTEMPTS: usize = 4;

#[derive(Default)]
pub struct AssembledPage {
    pub body: Vec<u8>,
    pub messages: u64,
    memory: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for AssembledPage {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl AssembledPage {
    /// Gives back the part of its share of the budget that it has not used.
    pub fn into_bytes(mut self) -> Bytes {
        if let Some(memory) = &mut self.memory {
            self.body.shrink_to_fit();
            memory.split(memory.num_permits().saturating_sub(self.body.len()));
        }
        Bytes::from_owner(self)
    }
}

pub struct Assembler<'a> {
    pub store: &'a Store,
    pub large_reads: &'a LargeReads,
    pub wants_records: bool,
    /// Whether to assemble JSON messages even where their stored bytes would do.
    pub counts_messages: bool,
    pub max_bytes: usize,
}

impl Assembler<'_> {
    /// Selects what there is to read now. If that must be assembled, this also returns the page, and cuts the selected
    /// range to it.
    pub async fn select(
        &self,
        selector: &mut Selector,
        reader: &mut Reader,
    ) -> Result<(Selected, Option<AssembledPage>), Error> {
        for _ in 1..MAX_ATTEMPTS {
            match self.select_once(selector, reader).await {
                Err(error) if error.may_be_from_a_new_form() && reader.has_compacted_form() => reader.refresh().await?,
                outcome => return outcome,
            }
        }
        self.select_once(selector, reader).await
    }

    async fn select_once(
        &self,
        selector: &mut Selector,
        reader: &mut Reader,
    ) -> Result<(Selected, Option<AssembledPage>), Error> {
        let mut selected = selector.select(reader).await?;
        let is_counted = self.counts_messages && reader.config().content_type.is_json();
        if !(self.wants_records || selected.form.is_some() || is_counted) {
            return Ok((selected, None));
        }
        let mut messages = Messages::new(reader, selected.range.clone(), selected.form.as_ref()).await?;
        let mut records = self.wants_records.then(|| RecordWriter::new(reader.config()));
        let [open, close] = json::BRACKETS;
        let (mut page, mut end) = (AssembledPage { body: open.into(), ..Default::default() }, selected.range.start);
        while selected.max_messages != Some(page.messages)
            && let Some(message) = messages.next().await?
            && self.make_room(&mut page, &message).await?
        {
            if page.messages > 0 {
                page.body.push(b',');
            }
            let stored = messages.read(&message).await?;
            (end, page.messages) = (message.range.end, page.messages + 1);
            self.write(message, stored, &mut records, &mut page.body).await?;
        }
        page.body.extend_from_slice(close);
        selected.cut(end, Some(page.messages));
        Ok((selected, Some(page)))
    }

    /// Returns false if the page must end before this message.
    async fn make_room(&self, page: &mut AssembledPage, message: &Message) -> Result<bool, Error> {
        let size = page.body.len() + message.len() + if self.wants_records { record::OVERHEAD_BYTES } else { 1 };
        let is_large = size > SMALL_BYTES as usize;
        if page.messages == 0 {
            if is_large {
                page.memory = Some(self.large_reads.reserve_memory((COPIES * size).max(self.max_bytes)).await?);
            }
            return Ok(true);
        }
        if is_large && page.memory.is_none() {
            page.memory = self.large_reads.try_reserve_memory(self.max_bytes);
        }
        Ok(size <= self.max_bytes && (!is_large || page.memory.is_some()))
    }

    async fn write(
        &self,
        message: Message,
        stored: Bytes,
        records: &mut Option<RecordWriter>,
        body: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let write = move |records: &mut Option<RecordWriter>, body: &mut Vec<u8>, stored: &[u8]| match records {
            Some(records) => records.write(&message, stored, body),
            None => body.extend_from_slice(json::message_text(stored)),
        };
        if stored.len() <= SMALL_BYTES as usize {
            write(records, body, &stored);
            return Ok(());
        }
        let (mut records, mut taken) = (records.clone(), std::mem::take(body));
        let written = offload(self.store, stored.len(), move || {
            write(&mut records, &mut taken, &stored);
            taken
        });
        *body = written.await?;
        Ok(())
    }
}
