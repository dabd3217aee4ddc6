//! Masking the operator's secrets in a response, since some upstreams quote the key that they were given.

use bytes::Bytes;
use memchr::memmem;

/// A shorter value would match ordinary text, and masking it would damage responses.
const MIN_SECRET_BYTES: usize = 8;

pub struct Mask {
    /// The secrets that the upstream may know.
    secrets: Vec<Bytes>,
    /// The end of the body so far, for as long as it could be the start of a secret.
    held: Vec<u8>,
}

impl Mask {
    pub fn new<'a>(secrets: impl Iterator<Item = &'a Bytes>) -> Self {
        Self { secrets: secrets.filter(|secret| secret.len() >= MIN_SECRET_BYTES).cloned().collect(), held: Vec::new() }
    }

    /// Replaces each byte of each secret with a star.
    pub fn apply(&self, bytes: &mut [u8]) {
        for secret in &self.secrets {
            let mut from = 0;
            while let Some(found) = memmem::find(&bytes[from..], secret) {
                from += found + secret.len();
                bytes[from - secret.len()..from].fill(b'*');
            }
        }
    }

    /// Adds the next piece of a body to `masked`, less any end that is held back since a secret may span pieces.
    pub fn pass(&mut self, piece: &[u8], masked: &mut Vec<u8>) {
        let start = masked.len();
        self.release(masked);
        masked.extend_from_slice(piece);
        self.apply(&mut masked[start..]);
        self.held = masked.split_off(start + self.start_of_partial_secret(&masked[start..]));
    }

    /// Adds what was held back, once the body has ended in any way.
    pub fn release(&mut self, masked: &mut Vec<u8>) {
        masked.append(&mut self.held);
    }

    fn start_of_partial_secret(&self, bytes: &[u8]) -> usize {
        let partial = |secret: &Bytes| {
            (bytes.len().saturating_sub(secret.len())..bytes.len()).find(|&start| secret.starts_with(&bytes[start..]))
        };
        self.secrets.iter().filter_map(partial).min().unwrap_or(bytes.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_masked_wherever_the_pieces_are_cut() {
        let text = b"sk-sk-sk-12345 and sk-sk-12345, but not sk-sk-123";
        for size in 1..=text.len() {
            let (mut mask, mut masked) =
                (Mask::new([Bytes::from("sk-sk-12345"), Bytes::from("and")].iter()), Vec::new());
            text.chunks(size).for_each(|piece| mask.pass(piece, &mut masked));
            mask.release(&mut masked);
            assert_eq!(masked, b"sk-*********** and ***********, but not sk-sk-123");
        }
    }
}
