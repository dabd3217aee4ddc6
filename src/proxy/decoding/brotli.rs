//! The `br` coding.

use std::io;

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};

use super::decoder::{Decoder, PIECE_BYTES, damaged};

/// The library reports no output from a call that fails. So it gets its input in small slices, and byte by byte near the
/// end of what has arrived, which is where a gateway's error page would follow.
const SLICE_BYTES: usize = 64;
const BYTEWISE_BYTES: usize = 1024;
/// The most slices in one call, which bounds its time.
const MAX_SLICES: usize = 2048;
/// An empty last block, which is all that flushed data lacks to be finished.
const LAST_BLOCK: &[u8] = &[3];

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
        let (mut made, mut outcome) = (0, BrotliResult::NeedsMoreInput);
        for number in 0..MAX_SLICES {
            let slice = match input.len() {
                // The first call takes the output that did not fit last time.
                _ if number == 0 => &[],
                len @ ..=BYTEWISE_BYTES => &input[..len.min(1)],
                _ => &input[..SLICE_BYTES],
            };
            let (mut used, mut space) = (0, PIECE_BYTES - made);
            let state = &mut self.state;
            outcome = BrotliDecompressStream(
                &mut slice.len(),
                &mut used,
                slice,
                &mut space,
                &mut made,
                output,
                &mut 0,
                state,
            );
            *input = input.get(used..).unwrap_or_default();
            if input.is_empty() || made == PIECE_BYTES || !matches!(outcome, BrotliResult::NeedsMoreInput) {
                break;
            }
        }
        output.truncate(made);
        self.has_ended = matches!(outcome, BrotliResult::ResultSuccess);
        if matches!(outcome, BrotliResult::ResultFailure) { Err(damaged("brotli")) } else { Ok(()) }
    }

    fn may_end(&mut self, _: &[u8], is_framed: bool) -> bool {
        if !self.has_ended && is_framed {
            let (mut ending, mut output) = (LAST_BLOCK, Vec::new());
            return self.decode(&mut ending, &mut output).is_ok() && self.has_ended && output.is_empty();
        }
        self.has_ended
    }
}
