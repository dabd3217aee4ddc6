//! The `br` coding.

use std::io;

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};

use super::decoder::{Decoder, PIECE_BYTES, damaged};

pub struct Brotli {
    state: BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>,
    has_ended: bool,
}

impl Brotli {
    /// The strict form refuses windows above 16 MiB, with which a few bytes could demand a gigabyte.
    pub fn new() -> Self {
        let allocator = StandardAlloc::default();
        Self { state: BrotliState::new_strict(allocator, allocator, allocator), has_ended: false }
    }
}

impl Decoder for Brotli {
    fn decode(&mut self, input: &mut &[u8], output: &mut Vec<u8>) -> io::Result<()> {
        if self.has_ended {
            // Browsers ignore what follows the end.
            *input = &[];
            return Ok(());
        }
        output.resize(PIECE_BYTES, 0);
        let (mut used, mut made) = (0, 0);
        let outcome = BrotliDecompressStream(
            &mut input.len(),
            &mut used,
            input,
            &mut output.len(),
            &mut made,
            output,
            &mut 0,
            &mut self.state,
        );
        *input = input.get(used..).unwrap_or_default();
        output.truncate(made);
        self.has_ended = matches!(outcome, BrotliResult::ResultSuccess);
        if matches!(outcome, BrotliResult::ResultFailure) { Err(damaged("brotli")) } else { Ok(()) }
    }

    fn may_end(&self, _: &[u8], _: bool) -> bool {
        self.has_ended
    }
}
