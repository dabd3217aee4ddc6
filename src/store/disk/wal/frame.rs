//! Frames: what one commit writes to the log.
//!
//! ```text
//! position: u64 | length: u64 | crc32 of records: u32 | salted crc32 of all these: u32 | records | padding
//! ```
//!
//! Numbers are little-endian, and frames start at multiples of eight. A frame names its own position, so
//! the old frames in a reused file are not taken for new ones. A header with no records follows each
//! frame as the end marker of the log, until the next frame replaces it. Once the frame is synced, its end
//! marker is rewritten with [`CONFIRMED`] in place of the records' checksum.

use bytes::{Buf, BufMut};

use super::record::Record;
use crate::store::disk::format::LogPosition;

pub const HEADER_BYTES: usize = 24;
pub const ALIGNMENT: usize = 8;
/// The most that a frame allocates on the guess that it will be like the one before.
const MAX_GUESSED_BYTES: usize = 1 << 20;
/// Says that the frame before an end marker has been synced.
const CONFIRMED: u32 = u32::from_le_bytes(*b"SYNC");

#[derive(Clone, Copy)]
pub struct Header {
    pub position: LogPosition,
    pub length: u64,
    records_crc: u32,
}

impl Header {
    fn new(position: LogPosition, records: &[u8]) -> Self {
        Self { position, length: records.len() as u64, records_crc: crc32fast::hash(records) }
    }

    pub fn end_marker(position: LogPosition, salt: u32) -> [u8; HEADER_BYTES] {
        Self::new(position, &[]).encode(salt)
    }

    pub fn confirmed_end_marker(position: LogPosition, salt: u32) -> [u8; HEADER_BYTES] {
        Self { position, length: 0, records_crc: CONFIRMED }.encode(salt)
    }

    /// Whether this header can only have been written after all of the log before it was synced.
    pub fn proves_earlier_sync(self) -> bool {
        self.length > 0 || self.records_crc == CONFIRMED
    }

    /// The header in `bytes`, if it is intact and was written for `position`.
    pub fn decode(bytes: &[u8], position: LogPosition, salt: u32) -> Option<Self> {
        let bytes = bytes.get(..HEADER_BYTES).filter(|bytes| bytes.starts_with(&position.to_le_bytes()))?;
        let mut fields = &bytes[8..];
        let header = Self { position, length: fields.get_u64_le(), records_crc: fields.get_u32_le() };
        (header.encode(salt) == bytes).then_some(header)
    }

    fn encode(self, salt: u32) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        let (fields, checksum) = bytes.split_at_mut(HEADER_BYTES - 4);
        let mut rest = &mut *fields;
        rest.put_u64_le(self.position);
        rest.put_u64_le(self.length);
        rest.put_u32_le(self.records_crc);
        let mut hasher = crc32fast::Hasher::new_with_initial(salt);
        hasher.update(fields);
        checksum.copy_from_slice(&hasher.finalize().to_le_bytes());
        bytes
    }

    pub fn covers(self, records: &[u8]) -> bool {
        crc32fast::hash(records) == self.records_crc
    }

    /// Where the next frame starts.
    pub fn end(self) -> LogPosition {
        end_of(self.position, self.length as usize)
    }
}

fn end_of(position: LogPosition, record_bytes: usize) -> LogPosition {
    position + (HEADER_BYTES + record_bytes.next_multiple_of(ALIGNMENT)) as u64
}

/// A frame that is being filled.
#[derive(Default)]
pub struct Frame {
    position: LogPosition,
    /// The place of the header, and the records after it.
    contents: Record,
    record_bytes: usize,
    changes: usize,
}

impl Frame {
    pub fn at(position: LogPosition) -> Self {
        Self { position, ..Self::default() }
    }

    pub fn successor(&self) -> Self {
        let guess = (self.contents.bytes.len() + 2 * HEADER_BYTES).min(MAX_GUESSED_BYTES);
        Self { contents: Record { bytes: Vec::with_capacity(guess), deferred: Vec::new() }, ..Self::at(self.end()) }
    }

    pub fn push(&mut self, record: &Record) {
        if self.is_empty() {
            self.contents.bytes.resize(HEADER_BYTES, 0);
        }
        // The space for the end marker spares the frame from being copied once more.
        self.contents.bytes.reserve(record.bytes.len() + 2 * HEADER_BYTES);
        self.contents.extend(record);
        self.record_bytes += record.len();
        self.changes += 1;
    }

    pub fn changes(&self) -> usize {
        self.changes
    }

    pub fn is_empty(&self) -> bool {
        self.record_bytes == 0
    }

    pub fn position(&self) -> LogPosition {
        self.position
    }

    pub fn end(&self) -> LogPosition {
        if self.is_empty() { self.position } else { end_of(self.position, self.record_bytes) }
    }

    /// How far writing this frame would reach with a further record of `size` bytes.
    pub fn reach_with(&self, size: usize) -> LogPosition {
        end_of(self.position, self.record_bytes + size) + HEADER_BYTES as u64
    }

    /// The bytes to write: the frame, and the end marker behind it.
    pub(super) fn finish(&mut self, salt: u32) -> &[u8] {
        self.contents.copy_deferred_in(2 * HEADER_BYTES);
        let bytes = &mut self.contents.bytes;
        bytes.resize(HEADER_BYTES + self.record_bytes, 0);
        let header = Header::new(self.position, &bytes[HEADER_BYTES..]);
        bytes[..HEADER_BYTES].copy_from_slice(&header.encode(salt));
        bytes.resize((header.end() - self.position) as usize, 0);
        bytes.extend(Header::end_marker(header.end(), salt));
        bytes
    }
}
