//! The framing of HTTP/1.1's chunked bodies, for the connections that do without hyper.

/// What follows the bytes of a chunk.
pub const END_OF_CHUNK: &[u8] = b"\r\n";
pub const END_OF_BODY: &[u8] = b"0\r\n\r\n";

/// Adds what goes before a chunk of `len` bytes. That must not be zero, which would end the body.
pub fn push_size(output: &mut Vec<u8>, len: usize) {
    let digits = (usize::BITS - len.leading_zeros()).div_ceil(4);
    output.extend((0..digits).rev().map(|digit| b"0123456789ABCDEF"[len >> (4 * digit) & 15]));
    output.extend_from_slice(END_OF_CHUNK);
}

/// `data` as one whole chunk.
pub fn frame(data: &[u8]) -> Vec<u8> {
    let mut chunk = Vec::with_capacity(data.len() + 20);
    push_size(&mut chunk, data.len());
    chunk.extend_from_slice(data);
    chunk.extend_from_slice(END_OF_CHUNK);
    chunk
}
