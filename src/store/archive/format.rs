//! An archive's bytes. `docs/moving-data.md` describes them for those who write their own tools.
//!
//! ```text
//! durable-streams-archive 1\n
//! record   kind: u8 | length: u32 | crc32 of kind and contents: u32 | contents
//!
//! kind S   a stream's description, as JSON
//! kind C   a chunk of that stream:   start: u64 | data length: u32 | data | boundaries
//! kind E   the end, with the totals as JSON
//! ```
//!
//! Numbers are little-endian. Reading and writing block, which holds up nothing but the command's own thread.

use std::io::{self, BufRead, Read, Write};
use std::ops::Range;

use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};

use super::error::ArchiveError;
use crate::protocol::Description;
use crate::store::chunk::{Boundary, Chunk};

const LABEL: &str = "durable-streams-archive ";
const VERSION: u64 = 1;
const STREAM: u8 = b'S';
const CHUNK: u8 = b'C';
const END: u8 = b'E';
const HEADER_BYTES: usize = 9;
const CHUNK_HEADER_BYTES: usize = 12;
/// A chunk must fit in one NATS message. Those of a store are far smaller.
const MAX_CHUNK_BYTES: u32 = 960 << 10;
/// What the first bytes of a file that is no archive say about it, and what to do then.
const OTHER_FORMATS: [(&[u8], &str); 7] = [
    (b"\x1f\x8b", "it is compressed with gzip; pipe it in through `gzip -dc`"),
    (b"\x28\xb5\x2f\xfd", "it is compressed with zstd; pipe it in through `zstd -dc`"),
    (b"\xfd7zXZ", "it is compressed with xz; pipe it in through `xz -dc`"),
    (b"BZh", "it is compressed with bzip2; pipe it in through `bzip2 -dc`"),
    (b"PK\x03\x04", "it is a zip file; unpack it first"),
    (b"\xff\xfe", "it has been converted to UTF-16, as PowerShell's > does; export it again with --to"),
    (b"\xef\xbb\xbf", "it has been saved as text, with a byte-order mark; export it again with --to"),
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub streams: u64,
    /// The streams' own bytes.
    pub bytes: u64,
}

pub struct ArchiveWriter<W> {
    output: W,
    pub totals: Totals,
}

impl<W: Write> ArchiveWriter<W> {
    pub fn new(mut output: W) -> io::Result<Self> {
        writeln!(output, "{LABEL}{VERSION}").map(|()| Self { output, totals: Totals::default() })
    }

    pub(super) fn write_stream(&mut self, description: &Description) -> io::Result<()> {
        self.totals.streams += 1;
        self.write(STREAM, &[&serde_json::to_vec(description)?])
    }

    pub(super) fn write_chunk(&mut self, Chunk { start, data, boundaries }: &Chunk) -> io::Result<()> {
        self.totals.bytes += data.len() as u64;
        self.write(CHUNK, &[&start.to_le_bytes(), &(data.len() as u32).to_le_bytes(), data, boundaries])
    }

    pub fn finish(mut self) -> io::Result<Totals> {
        self.write(END, &[&serde_json::to_vec(&self.totals)?])?;
        self.output.flush().map(|()| self.totals)
    }

    fn write(&mut self, kind: u8, parts: &[&[u8]]) -> io::Result<()> {
        let length = u32::try_from(parts.iter().map(|part| part.len()).sum::<usize>()).map_err(io::Error::other)?;
        self.output.write_all(&[&[kind][..], &length.to_le_bytes(), &checksum(kind, parts).to_le_bytes()].concat())?;
        parts.iter().try_for_each(|part| self.output.write_all(part))
    }
}

pub struct ArchiveReader<R> {
    input: R,
    /// Where the record that was read last starts, and where it ends.
    place: (u64, u64),
    totals: Totals,
}

impl<R: BufRead> ArchiveReader<R> {
    pub fn new(mut input: R) -> Result<Self, ArchiveError> {
        let mut line = Vec::new();
        input.by_ref().take(64).read_until(b'\n', &mut line)?;
        let version = str::from_utf8(&line).ok().and_then(|line| line.strip_prefix(LABEL)?.strip_suffix('\n'));
        let problem = match version.map(|version| version.parse::<u64>().map_err(|_| version)) {
            Some(Ok(VERSION)) => return Ok(Self { input, place: (0, line.len() as u64), totals: Totals::default() }),
            Some(Ok(later)) => {
                format!("it has format {later}, and this release reads format {VERSION}; use a later release")
            }
            Some(Err(version)) if version.ends_with('\r') => {
                "its line ends have been converted; copy it as binary".into()
            }
            _ if line.is_empty() => "it is empty".into(),
            _ => {
                let known = OTHER_FORMATS.into_iter().find(|(start, _)| line.starts_with(start));
                known.map_or("it is not an archive from `durable-streams export`", |(_, advice)| advice).into()
            }
        };
        Err(ArchiveError::Malformed(problem))
    }

    /// Returns `None` at the end. All chunks of the stream before must have been read.
    pub(super) fn read_stream(&mut self) -> Result<Option<Description>, ArchiveError> {
        match self.read()? {
            (STREAM, json) => {
                let description: Description = serde_json::from_slice(&json).map_err(|error| self.damaged(error))?;
                description
                    .check()
                    .map_err(|problem| self.damaged(format!("stream {}: {problem}", description.name)))?;
                self.totals.streams += 1;
                Ok(Some(description))
            }
            (END, json) if serde_json::from_slice(&json).ok() != Some(self.totals) => {
                Err(self.damaged("streams are missing"))
            }
            (END, _) if !self.input.fill_buf()?.is_empty() => {
                Err(ArchiveError::Malformed("more follows its end; import each archive by itself".into()))
            }
            (END, _) => Ok(None),
            _ => Err(self.damaged("a stream's description must come here")),
        }
    }

    /// The next chunk, which must hold the start of a range of the stream that is `described`.
    pub(super) fn read_chunk(&mut self, range: Range<u64>, described: &Description) -> Result<Chunk, ArchiveError> {
        let (Range { start, end }, (kind, mut contents)) = (range, self.read()?);
        if kind == CHUNK && contents.len() >= CHUNK_HEADER_BYTES && contents.get_u64_le() == start {
            let length = contents.get_u32_le() as usize;
            let chunk = Chunk { start, data: contents.split_to(length.min(contents.len())), boundaries: contents };
            let last_append = chunk.view().boundaries().filter_map(Boundary::append_end).last();
            let ends_right =
                chunk.end() < described.tail || described.deleted || last_append.is_some_and(|it| it.position == end);
            let is_sound = chunk.view().is_well_formed()
                && ends_right
                && last_append.is_none_or(|it| Description::is_possible(it.at));
            if chunk.data.len() == length && chunk.end() <= end && is_sound {
                self.totals.bytes += length as u64;
                return Ok(chunk);
            }
        }
        Err(self.damaged(format!("a stream's data from position {start} must come here")))
    }

    fn read(&mut self) -> Result<(u8, Bytes), ArchiveError> {
        self.place.0 = self.place.1;
        let mut header = self.read_exactly(HEADER_BYTES as u32)?;
        let (kind, length, stored) = (header.get_u8(), header.get_u32_le(), header.get_u32_le());
        if ![STREAM, CHUNK, END].contains(&kind) || (kind != STREAM && length > MAX_CHUNK_BYTES) {
            return Err(self.damaged("no record starts here"));
        }
        let contents = self.read_exactly(length)?;
        if checksum(kind, &[&contents]) == stored {
            Ok((kind, contents))
        } else {
            Err(self.damaged("the record fails its checksum"))
        }
    }

    /// Memory grows with what arrives, and not with a length that may be damaged.
    fn read_exactly(&mut self, length: u32) -> Result<Bytes, ArchiveError> {
        let mut bytes = Vec::with_capacity(length.min(MAX_CHUNK_BYTES) as usize);
        self.place.1 += self.input.by_ref().take(length.into()).read_to_end(&mut bytes)? as u64;
        match bytes.len() == length as usize {
            true => Ok(bytes.into()),
            false => Err(ArchiveError::Malformed(format!("it is cut off at byte {}", self.place.1))),
        }
    }

    fn damaged(&self, cause: impl std::fmt::Display) -> ArchiveError {
        ArchiveError::Malformed(format!("it is damaged at byte {}: {cause}", self.place.0))
    }
}

fn checksum(kind: u8, parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&[kind]);
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}
