//! What the decoders of all codings have in common.

use std::io;

/// The most output of one call.
pub const PIECE_BYTES: usize = 64 << 10;

pub trait Decoder: Send {
    /// Decodes from the start of `input`, and moves it past what was used. `output` starts empty, and is valid even after
    /// an error. A call that neither uses input nor makes output means that more input is needed.
    fn decode(&mut self, input: &mut &[u8], output: &mut Vec<u8>) -> io::Result<()>;

    /// Whether the content is whole if the body ends here. `unused` is the input that was left, and `is_framed` says
    /// whether the upstream has marked this as the end, as opposed to just closing its connection. Some servers flush their
    /// compressor after each event and never finish it, so such a marked end may come after any flush.
    fn may_end(&mut self, unused: &[u8], is_framed: bool) -> bool;
}

pub fn damaged(coding: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("it is not valid {coding}"))
}
