//! Segments: immutable files of runs, each run being one chunk of one stream.
//!
//! ```text
//! crc32 of the rest: u32 | stream id: u64 | start: u64 | data length: u32 | boundaries length: u32 | data | boundaries
//! ```
//!
//! Numbers are little-endian. A run says whose it is, so compaction can ask the index if it is still live.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::error::DiskError;
use super::files::{Directory, Handle};
use super::format::SEGMENTS;
use crate::protocol::{Position, StreamId};
use crate::store::chunk::Chunk;

const HEADER_BYTES: usize = 28;
/// Runs are written once this much has gathered, while it is still in the processor's cache.
const BUFFER_BYTES: usize = 64 << 10;

/// Where a chunk is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub id: StreamId,
    pub range: Range<Position>,
    pub segment: u64,
    pub offset: u32,
    pub size: u32,
}

/// Fills one new segment after another.
pub struct SegmentWriter<'a> {
    directory: &'a Directory,
    segment_bytes: u64,
    /// A running server never uses a number twice, even after a failure.
    next_number: &'a mut u64,
    /// The segment being filled, and how much of it has been written.
    open: Option<(u64, Handle)>,
    written: usize,
    buffer: Vec<u8>,
    runs: Vec<Run>,
}

impl<'a> SegmentWriter<'a> {
    pub fn new(directory: &'a Directory, segment_bytes: u64, next_number: &'a mut u64) -> Self {
        Self { directory, segment_bytes, next_number, open: None, written: 0, buffer: Vec::new(), runs: Vec::new() }
    }

    pub fn push(&mut self, id: StreamId, chunk: &Chunk) -> Result<(), DiskError> {
        let size = HEADER_BYTES + chunk.data.len() + chunk.boundaries.len();
        if (self.written + self.buffer.len() + size) as u64 > self.segment_bytes {
            self.close()?;
        }
        let (segment, start) = (self.open()?, self.buffer.len());
        self.buffer.put_u32_le(0);
        self.buffer.put_u64_le(id.0);
        self.buffer.put_u64_le(chunk.start);
        self.buffer.put_u32_le(chunk.data.len() as u32);
        self.buffer.put_u32_le(chunk.boundaries.len() as u32);
        self.buffer.extend_from_slice(&chunk.data);
        self.buffer.extend_from_slice(&chunk.boundaries);
        let (crc, rest) = self.buffer[start..].split_at_mut(4);
        crc.copy_from_slice(&crc32fast::hash(rest).to_le_bytes());
        let (offset, range) = (self.written + start, chunk.start..chunk.end());
        self.runs.push(Run { id, range, segment, offset: offset as u32, size: size as u32 });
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
        let number = std::mem::replace(self.next_number, *self.next_number + 1);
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
        let bytes = self.file(run.segment)?.read(run.offset.into(), run.size as usize)?;
        let decoded = decode(bytes.into(), run.segment, run.offset).filter(|(found, _)| found == run);
        decoded.map(|(_, chunk)| chunk).ok_or_else(|| broken_run(run.segment, run.offset))
    }

    /// Every run of a segment, dead ones too.
    pub fn read_whole(&mut self, segment: u64, size: u64) -> Result<Vec<(Run, Chunk)>, DiskError> {
        let bytes = Bytes::from(self.file(segment)?.read(0, size as usize)?);
        let (mut runs, mut offset) = (Vec::new(), 0);
        while u64::from(offset) < size {
            let decoded = decode(bytes.slice(offset as usize..), segment, offset);
            let (run, chunk) = decoded.ok_or_else(|| broken_run(segment, offset))?;
            offset += run.size;
            runs.push((run, chunk));
        }
        Ok(runs)
    }

    fn file(&mut self, segment: u64) -> Result<&Handle, DiskError> {
        let open = match self.open.take() {
            Some(open) if open.0 == segment => open,
            _ => (segment, self.directory.open(&SEGMENTS.path(segment), false)?),
        };
        Ok(&self.open.insert(open).1)
    }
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
