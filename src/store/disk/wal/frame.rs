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

use bytes::{Buf, BufMut, Bytes};
use postcard::ser_flavors::{Flavor, Size};

use crate::protocol::{Change, Name, Payload};
use crate::store::disk::error::DiskError;
use crate::store::disk::format::{LOG, LogPosition, unencodable};

pub const HEADER_BYTES: usize = 24;
pub const ALIGNMENT: usize = 8;
/// The most that a frame allocates on the guess that it will be like the one before.
const MAX_GUESSED_BYTES: usize = 1 << 20;
/// Records are added under a lock that all writers share, so data above this size is only referred to then. It is copied
/// in later, on the commit thread.
const MAX_COPIED_BYTES: usize = 256 << 10;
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
    bytes: Vec<u8>,
    /// The large data that is still missing from `bytes`, each with the index at which it belongs.
    deferred: Vec<(usize, Bytes)>,
    record_bytes: usize,
    changes: usize,
}

impl Frame {
    pub fn at(position: LogPosition) -> Self {
        Self { position, ..Self::default() }
    }

    pub fn successor(&self) -> Self {
        let guess = (self.bytes.len() + 2 * HEADER_BYTES).min(MAX_GUESSED_BYTES);
        Self { position: self.end(), bytes: Vec::with_capacity(guess), ..Self::default() }
    }

    pub fn record_size(name: &Name, change: &Change) -> Result<usize, DiskError> {
        postcard::serialize_with_flavor(&(name, change), Size::default()).map_err(unencodable)
    }

    /// Adds a record, whose `size` is that from [`Self::record_size`].
    pub fn push(&mut self, name: &Name, change: &Change, size: usize) -> Result<(), DiskError> {
        if self.is_empty() {
            self.bytes.resize(HEADER_BYTES, 0);
        }
        // The space for the end marker spares the frame from being copied once more.
        self.bytes.reserve(size.min(MAX_COPIED_BYTES) + 2 * HEADER_BYTES);
        let (bytes, deferred) = (self.bytes.len(), self.deferred.len());
        let writer = RecordWriter { frame: self, payload: change.append().map(|append| &append.payload) };
        if let Err(error) = postcard::serialize_with_flavor(&(name, change), writer) {
            self.bytes.truncate(bytes);
            self.deferred.truncate(deferred);
            return Err(unencodable(error));
        }
        self.record_bytes += size;
        self.changes += 1;
        Ok(())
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
        self.copy_deferred_in();
        self.bytes.resize(HEADER_BYTES + self.record_bytes, 0);
        let header = Header::new(self.position, &self.bytes[HEADER_BYTES..]);
        self.bytes[..HEADER_BYTES].copy_from_slice(&header.encode(salt));
        self.bytes.resize((header.end() - self.position) as usize, 0);
        self.bytes.extend(Header::end_marker(header.end(), salt));
        &self.bytes
    }

    fn copy_deferred_in(&mut self) {
        if self.deferred.is_empty() {
            return;
        }
        let (mut whole, mut copied) = (Vec::with_capacity(self.record_bytes + 3 * HEADER_BYTES), 0);
        for (index, data) in self.deferred.drain(..) {
            whole.extend_from_slice(&self.bytes[copied..index]);
            whole.extend_from_slice(&data);
            copied = index;
        }
        whole.extend_from_slice(&self.bytes[copied..]);
        self.bytes = whole;
    }
}

/// Takes the encoding of one record for a frame.
struct RecordWriter<'a> {
    frame: &'a mut Frame,
    payload: Option<&'a Payload>,
}

impl Flavor for RecordWriter<'_> {
    type Output = ();

    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        // postcard passes the buffers of a payload on as they are, so their addresses identify them.
        let buffers = self.payload.filter(|_| bytes.len() > MAX_COPIED_BYTES).map(|it| [&it.data, &it.leading_lengths]);
        match buffers.into_iter().flatten().find(|buffer| std::ptr::eq(&buffer[..], bytes)) {
            Some(buffer) => self.frame.deferred.push((self.frame.bytes.len(), buffer.clone())),
            None => self.frame.bytes.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.frame.bytes.push(byte);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

/// The records of a frame that has passed its checksum.
pub struct Records<'a>(pub(super) &'a [u8]);

impl Iterator for Records<'_> {
    type Item = Result<(Name, Change), DiskError>;

    fn next(&mut self) -> Option<Self::Item> {
        let bytes = Some(std::mem::take(&mut self.0)).filter(|bytes| !bytes.is_empty())?;
        Some(match postcard::take_from_bytes(bytes) {
            Ok((record, rest)) => {
                self.0 = rest;
                Ok(record)
            }
            Err(error) => Err(DiskError::damaged(LOG.folder, format!("a record cannot be decoded: {error}"))),
        })
    }
}
