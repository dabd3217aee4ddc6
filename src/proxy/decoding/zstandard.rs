//! The `zstd` coding.

use std::io;

use zstd::stream::raw::{self, InBuffer, Operation, OutBuffer};

use super::decoder::{Decoder, PIECE_BYTES};

pub struct Zstandard {
    library: raw::Decoder<'static>,
    stage: Stage,
}

#[derive(PartialEq, Eq)]
enum Stage {
    /// Within a frame. The library fails if it is called repeatedly without either input to use or output to give.
    Frame { may_have_output: bool },
    /// After a frame, which another may follow.
    Ended,
    /// After something that is no frame, which is ignored as it is for the other codings.
    Ignoring,
}

impl Zstandard {
    pub fn new() -> io::Result<Self> {
        Ok(Self { library: raw::Decoder::new()?, stage: Stage::Frame { may_have_output: false } })
    }
}

impl Decoder for Zstandard {
    fn decode(&mut self, input: &mut &[u8], output: &mut Vec<u8>) -> io::Result<()> {
        match (&self.stage, *input) {
            (Stage::Frame { may_have_output: false }, []) => return Ok(()),
            // These are the magic numbers of a frame and of a skippable frame.
            (Stage::Frame { .. }, _)
            | (Stage::Ended, [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..]) => {}
            (Stage::Ended, [] | [_] | [_, _] | [_, _, _]) => return Ok(()),
            (Stage::Ended | Stage::Ignoring, _) => {
                (self.stage, *input) = (Stage::Ignoring, &[]);
                return Ok(());
            }
        }
        output.reserve_exact(PIECE_BYTES);
        let (mut source, mut target) = (InBuffer::around(input), OutBuffer::around(output));
        let wanted = self.library.run(&mut source, &mut target)?;
        self.stage = if wanted == 0 { Stage::Ended } else { Stage::Frame { may_have_output: target.pos() > 0 } };
        *input = &input[source.pos()..];
        Ok(())
    }

    fn may_end(&self, _: &[u8], _: bool) -> bool {
        matches!(self.stage, Stage::Ended | Stage::Ignoring)
    }
}
