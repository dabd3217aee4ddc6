//! The `gzip` and `deflate` codings, which are the same compressed data in different wrappers.
//!
//! The wrappers are read here, because a library that reads them cannot tell a missing trailer from missing content.

use std::io;

use adler2::Adler32;
use flate2::{Crc, Decompress, FlushDecompress, Status};

use super::decoder::{Decoder, PIECE_BYTES, damaged};

const GZIP_MAGIC: [u8; 2] = [0x1F, 0x8B];
/// A gzip header holds a file name and a comment of any length.
const MAX_HEADER_BYTES: usize = 128 << 10;
/// The empty block that ends every flush. All the content before it has been decoded.
const FLUSH_MARKER: u32 = 0x0000_FFFF;

/// What surrounds the compressed data, with the checksum of the content so far.
enum Wrapper {
    Gzip(Crc),
    Zlib(Adler32),
    /// Many servers send the bare data as `deflate`, though HTTP asks for zlib's wrapper.
    None,
}

#[derive(Clone, Copy)]
enum Stage {
    Header,
    Data,
    Trailer,
    /// After a member, which another may follow.
    Ended,
    /// After something that is no member, such as padding. Browsers ignore it.
    Ignoring,
}

pub struct Inflate {
    library: Decompress,
    wrapper: Wrapper,
    stage: Stage,
    /// The last four bytes of compressed data that were used.
    last_bytes: u32,
}

impl Inflate {
    pub fn gzip() -> Self {
        Self { wrapper: Wrapper::Gzip(Crc::new()), ..Self::deflate() }
    }

    pub fn deflate() -> Self {
        Self { library: Decompress::new(false), wrapper: Wrapper::None, stage: Stage::Header, last_bytes: u32::MAX }
    }

    fn damaged(&self) -> io::Error {
        damaged(if matches!(self.wrapper, Wrapper::Gzip(_)) { "gzip" } else { "deflate" })
    }

    /// Returns false if the header is not all there yet.
    fn read_header(&mut self, input: &mut &[u8]) -> io::Result<bool> {
        let Some(&start) = input.first_chunk() else { return Ok(false) };
        self.wrapper = match self.wrapper {
            Wrapper::Gzip(_) => match after_gzip_header(input) {
                _ if start != GZIP_MAGIC => return Err(self.damaged()),
                None if input.len() > MAX_HEADER_BYTES => return Err(self.damaged()),
                None => return Ok(false),
                Some(data) => {
                    *input = data;
                    Wrapper::Gzip(Crc::new())
                }
            },
            _ if is_zlib_header(start) => {
                *input = &input[start.len()..];
                Wrapper::Zlib(Adler32::new())
            }
            _ => Wrapper::None,
        };
        self.library.reset(false);
        self.last_bytes = u32::MAX;
        Ok(true)
    }

    /// Returns whether the data has ended.
    fn read_data(&mut self, input: &mut &[u8], output: &mut Vec<u8>) -> io::Result<bool> {
        let used_before = self.library.total_in();
        output.reserve_exact(PIECE_BYTES);
        let status = self.library.decompress_vec(input, output, FlushDecompress::None);
        let used = input.split_off(..(self.library.total_in() - used_before) as usize).unwrap_or_default();
        for &byte in &used[used.len().saturating_sub(4)..] {
            self.last_bytes = self.last_bytes << 8 | u32::from(byte);
        }
        match &mut self.wrapper {
            Wrapper::Gzip(crc) => crc.update(output),
            Wrapper::Zlib(adler) => adler.write_slice(output),
            Wrapper::None => {}
        }
        Ok(status.map_err(|_| self.damaged())? == Status::StreamEnd)
    }

    fn trailer(&self) -> Vec<u8> {
        match &self.wrapper {
            Wrapper::Gzip(crc) => [crc.sum().to_le_bytes(), crc.amount().to_le_bytes()].concat(),
            Wrapper::Zlib(adler) => adler.checksum().to_be_bytes().into(),
            Wrapper::None => Vec::new(),
        }
    }

    /// Returns false if the trailer is not all there yet.
    fn read_trailer(&self, input: &mut &[u8]) -> io::Result<bool> {
        let expected = self.trailer();
        match input.split_off(..expected.len()) {
            Some(trailer) if trailer != expected => Err(io::Error::other("its checksum does not match")),
            trailer => Ok(trailer.is_some()),
        }
    }
}

impl Decoder for Inflate {
    fn decode(&mut self, input: &mut &[u8], output: &mut Vec<u8>) -> io::Result<()> {
        loop {
            let stage = self.stage;
            self.stage = match stage {
                Stage::Header if self.read_header(input)? => Stage::Data,
                Stage::Data if self.read_data(input, output)? => Stage::Trailer,
                Stage::Trailer if self.read_trailer(input)? => {
                    // The next member gets a call of its own, so that `output` starts empty for its checksum.
                    self.stage = Stage::Ended;
                    return Ok(());
                }
                Stage::Ended => match (&self.wrapper, input.first_chunk()) {
                    (_, None) => return Ok(()),
                    (Wrapper::Gzip(_), Some(&GZIP_MAGIC)) => Stage::Header,
                    (Wrapper::Zlib(_), Some(&start)) if is_zlib_header(start) => Stage::Header,
                    _ => Stage::Ignoring,
                },
                Stage::Ignoring => {
                    *input = &[];
                    return Ok(());
                }
                Stage::Header | Stage::Data | Stage::Trailer => return Ok(()),
            };
        }
    }

    fn may_end(&mut self, unused: &[u8], is_framed: bool) -> bool {
        match self.stage {
            Stage::Header => false,
            Stage::Data => is_framed && self.last_bytes == FLUSH_MARKER,
            Stage::Trailer => unused.is_empty() || (is_framed && self.trailer().starts_with(unused)),
            Stage::Ended | Stage::Ignoring => true,
        }
    }
}

/// The method is 8, the window at most 32 KiB, there is no preset dictionary, and the two bytes divide by 31.
fn is_zlib_header(start: [u8; 2]) -> bool {
    start[0] & 0x8F == 0x08 && start[1] & 0x20 == 0 && u16::from_be_bytes(start).is_multiple_of(31)
}

/// What follows a gzip header, unless that is incomplete.
fn after_gzip_header(input: &[u8]) -> Option<&[u8]> {
    const HAS_CHECKSUM: u8 = 2;
    const HAS_EXTRA_FIELD: u8 = 4;
    const HAS_NAME: u8 = 8;
    const HAS_COMMENT: u8 = 16;
    let (&[_, _, _, flags, ..], mut rest) = input.split_first_chunk::<10>()?;
    if flags & HAS_EXTRA_FIELD != 0 {
        let (&len, field) = rest.split_first_chunk()?;
        rest = field.get(u16::from_le_bytes(len).into()..)?;
    }
    for _ in 0..(flags & (HAS_NAME | HAS_COMMENT)).count_ones() {
        rest = &rest[memchr::memchr(0, rest)? + 1..];
    }
    if flags & HAS_CHECKSUM != 0 { rest.get(2..) } else { Some(rest) }
}
