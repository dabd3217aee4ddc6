//! The `zstd` coding.

use std::io;

use zstd::stream::raw::{self, InBuffer, Operation, OutBuffer};

use super::decoder::{Decoder, PIECE_BYTES};

const BLOCK_HEADER_BYTES: usize = 3;

pub struct Zstandard {
    library: raw::Decoder<'static>,
    stage: Stage,
    /// How much input the library asks for: the rest of the current block, and the header of the next.
    wanted: usize,
    /// Whether the last call made output, so that there may be more.
    may_have_output: bool,
    is_between_blocks: bool,
}

#[derive(PartialEq, Eq)]
enum Stage {
    Frame,
    /// After a frame, which another may follow.
    Ended,
    /// After something that is no frame, which is ignored as it is for the other codings.
    Ignoring,
}

impl Zstandard {
    pub fn new() -> io::Result<Self> {
        let library = raw::Decoder::new()?;
        Ok(Self { library, stage: Stage::Frame, wanted: 0, may_have_output: false, is_between_blocks: false })
    }
}

impl Decoder for Zstandard {
    /// The library reports no output from a call that fails. So no call goes beyond the end of a block, and a block's
    /// output is taken before the next begins.
    fn decode(&mut self, input: &mut &[u8], output: &mut Vec<u8>) -> io::Result<()> {
        match (&self.stage, *input) {
            // These are the magic numbers of a frame and of a skippable frame.
            (Stage::Frame, _) | (Stage::Ended, [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..]) => {}
            (Stage::Ended, [] | [_] | [_, _] | [_, _, _]) => return Ok(()),
            (Stage::Ended | Stage::Ignoring, _) => {
                (self.stage, *input) = (Stage::Ignoring, &[]);
                return Ok(());
            }
        }
        output.reserve_exact(PIECE_BYTES);
        if self.may_have_output {
            self.run(&[], output)?;
        }
        if output.is_empty() && !input.is_empty() {
            let len = self.wanted.saturating_sub(BLOCK_HEADER_BYTES).clamp(1, input.len());
            *input = &input[self.run(&input[..len], output)?..];
        }
        Ok(())
    }

    fn may_end(&mut self, _: &[u8], is_framed: bool) -> bool {
        self.stage != Stage::Frame || (is_framed && self.is_between_blocks)
    }
}

impl Zstandard {
    /// Returns how much of the input was used.
    fn run(&mut self, input: &[u8], output: &mut Vec<u8>) -> io::Result<usize> {
        let (mut source, mut target) = (InBuffer::around(input), OutBuffer::around(output));
        self.wanted = self.library.run(&mut source, &mut target)?;
        self.stage = if self.wanted == 0 { Stage::Ended } else { Stage::Frame };
        self.may_have_output = target.pos() > 0 && self.stage == Stage::Frame;
        if source.pos() > 0 || self.may_have_output {
            self.is_between_blocks = self.may_have_output && self.wanted == BLOCK_HEADER_BYTES;
        }
        Ok(source.pos())
    }
}
