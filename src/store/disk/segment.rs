//! Segments: immutable files of runs, each run being one chunk of one stream.
//!
//! ```text
//! crc32 of the rest: u32 | stream id: u64 | start: u64 | data length: u32 | boundaries length: u32 | data | boundaries
//! ```
//!
//! Numbers are little-endian. A run says whose it is, so compaction can ask the index if it is still live.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use super::error::DiskError;
use super::files::{Directory, Handle};
use super::format::SEGMENTS;
use crate::protocol::{Position, StreamId};
use crate::store::chunk::Chunk;

const HEADER_BYTES: usize = 28;
/// Runs are written once this much has gathered, while it is still in the processor's cache.
const BUFFER_BYTES: usize = 64 << 10;

/// Where a chunk is stored. The log holds these for early runs, so the fields cannot change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub id: StreamId,
    pub range: Range<Position>,
    pub segment: u64,
    pub offset: u32,
    pub size: u32,
}

impl Run {
    pub fn of(id: StreamId, chunk: &Chunk, segment: u64, offset: u32) -> Self {
        Self { id, range: chunk.start..chunk.end(), segment, offset, size: Self::size_for(chunk) as u32 }
    }

    pub fn size_for(chunk: &Chunk) -> usize {
        HEADER_BYTES + chunk.data.len() + chunk.boundaries.len()
    }

    /// Where in the segment the stream's bytes start.
    pub fn data_offset(&self) -> u64 {
        u64::from(self.offset) + HEADER_BYTES as u64
    }

    /// Reads the run from its segment, and verifies it.
    pub fn read_from(&self, file: &Handle) -> Result<Chunk, DiskError> {
        let bytes = file.read(self.offset.into(), self.size as usize)?;
        self.verify(bytes.into()).ok_or_else(|| broken_run(self.segment, self.offset))
    }

    /// The run's chunk, if `bytes` are this run, and intact.
    pub fn verify(&self, bytes: Bytes) -> Option<Chunk> {
        decode(bytes, self.segment, self.offset).filter(|(found, _)| found == self).map(|(_, chunk)| chunk)
    }
}

/// Fills one new segment after another.
pub struct SegmentWriter<'a> {
    directory: &'a Directory,
    segment_bytes: u64,
    next_number: &'a AtomicU64,
    /// The segment being filled, and how much of it has been written.
    open: Option<(u64, Handle)>,
    written: usize,
    buffer: Vec<u8>,
    runs: Vec<Run>,
}

impl<'a> SegmentWriter<'a> {
    pub fn new(directory: &'a Directory, segment_bytes: u64, next_number: &'a AtomicU64) -> Self {
        Self { directory, segment_bytes, next_number, open: None, written: 0, buffer: Vec::new(), runs: Vec::new() }
    }

    pub fn push(&mut self, id: StreamId, chunk: &Chunk) -> Result<(), DiskError> {
        if (self.written + self.buffer.len() + Run::size_for(chunk)) as u64 > self.segment_bytes {
            self.close()?;
        }
        let segment = self.open()?;
        self.runs.push(Run::of(id, chunk, segment, (self.written + self.buffer.len()) as u32));
        encode(&mut self.buffer, id, chunk);
        if self.buffer.len() >= BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    /// Makes the segments durable, and returns where every chunk went.
    pub fn finish(mut self) -> Result<Vec<Run>, DiskError> {
        self.close()?;
        if !self.runs.is_empty() {
            self.directory.folder(SEGMENTS.folder)?.sync()?;
        }
        Ok(self.runs)
    }

    fn open(&mut self) -> Result<u64, DiskError> {
        if let Some((number, _)) = self.open {
            return Ok(number);
        }
        let number = self.next_number.fetch_add(1, Relaxed);
        (self.open, self.written) = (Some((number, self.directory.create(&SEGMENTS.path(number))?)), 0);
        Ok(number)
    }

    fn flush(&mut self) -> Result<(), DiskError> {
        if let Some((_, file)) = self.open.as_ref().filter(|_| !self.buffer.is_empty()) {
            file.write(self.written as u64, &self.buffer)?;
            self.written += self.buffer.len();
            self.buffer.clear();
        }
        Ok(())
    }

    fn close(&mut self) -> Result<(), DiskError> {
        self.flush()?;
        self.open.take().map_or(Ok(()), |(_, file)| file.sync())
    }
}

/// Reads runs, with one file open at a time.
pub struct SegmentReader<'a> {
    directory: &'a Directory,
    open: Option<(u64, Handle)>,
}

impl<'a> SegmentReader<'a> {
    pub fn new(directory: &'a Directory) -> Self {
        Self { directory, open: None }
    }

    pub fn read(&mut self, run: &Run) -> Result<Chunk, DiskError> {
        run.read_from(self.file(run.segment)?)
    }

    /// Every run of a segment, dead ones too.
    pub fn read_whole(&mut self, segment: u64, size: u64) -> Result<Vec<(Run, Chunk)>, DiskError> {
        decode_all(&self.file(segment)?.read(0, size as usize)?.into(), segment)
    }

    pub fn file(&mut self, segment: u64) -> Result<&Handle, DiskError> {
        let open = match self.open.take() {
            Some(open) if open.0 == segment => open,
            _ => (segment, self.directory.open(&SEGMENTS.path(segment), false)?),
        };
        Ok(&self.open.insert(open).1)
    }
}

/// Adds a chunk to `buffer` as a run.
pub fn encode(buffer: &mut Vec<u8>, id: StreamId, chunk: &Chunk) {
    let start = buffer.len();
    buffer.reserve(Run::size_for(chunk));
    buffer.put_u32_le(0);
    buffer.put_u64_le(id.0);
    buffer.put_u64_le(chunk.start);
    buffer.put_u32_le(chunk.data.len() as u32);
    buffer.put_u32_le(chunk.boundaries.len() as u32);
    buffer.extend_from_slice(&chunk.data);
    buffer.extend_from_slice(&chunk.boundaries);
    let (crc, rest) = buffer[start..].split_at_mut(4);
    crc.copy_from_slice(&crc32fast::hash(rest).to_le_bytes());
}

pub fn decode_all(bytes: &Bytes, segment: u64) -> Result<Vec<(Run, Chunk)>, DiskError> {
    let (mut runs, mut offset) = (Vec::new(), 0);
    while (offset as usize) < bytes.len() {
        let decoded = decode(bytes.slice(offset as usize..), segment, offset);
        let (run, chunk) = decoded.ok_or_else(|| broken_run(segment, offset))?;
        offset += run.size;
        runs.push((run, chunk));
    }
    Ok(runs)
}

/// The run at the start of `bytes`, if it is intact.
fn decode(bytes: Bytes, segment: u64, offset: u32) -> Option<(Run, Chunk)> {
    let mut header = bytes.get(..HEADER_BYTES)?;
    let (crc, id, start) = (header.get_u32_le(), StreamId(header.get_u64_le()), header.get_u64_le());
    let data_end = HEADER_BYTES + header.get_u32_le() as usize;
    let size = data_end + header.get_u32_le() as usize;
    if crc32fast::hash(bytes.get(4..size)?) != crc {
        return None;
    }
    let chunk = Chunk { start, data: bytes.slice(HEADER_BYTES..data_end), boundaries: bytes.slice(data_end..size) };
    Some((Run { id, range: start..chunk.end(), segment, offset, size: size as u32 }, chunk))
}

fn broken_run(segment: u64, offset: u32) -> DiskError {
    DiskError::damaged(&SEGMENTS.path(segment), format!("the run at byte {offset} fails its checksum"))
}
