//! Masking the operator's secrets in a response, since some upstreams quote the key that they were given.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use memchr::memmem;

use crate::outbound::Chunks;

/// A shorter value would match ordinary text, and masking it would damage responses.
const MIN_SECRET_BYTES: usize = 8;

/// The secrets that one upstream may know.
#[derive(Clone)]
pub struct Mask(Vec<Bytes>);

impl Mask {
    pub fn new<'a>(secrets: impl Iterator<Item = &'a Bytes>) -> Self {
        Self(secrets.filter(|secret| secret.len() >= MIN_SECRET_BYTES).cloned().collect())
    }

    /// Replaces each byte of each secret with a star.
    pub fn apply(&self, bytes: &mut [u8]) {
        for secret in &self.0 {
            let mut from = 0;
            while let Some(found) = memmem::find(&bytes[from..], secret) {
                from += found + secret.len();
                bytes[from - secret.len()..from].fill(b'*');
            }
        }
    }

    /// A secret may span chunks. So the end of a chunk is held back for as long as it could be the start of one.
    pub fn apply_to_body(self, body: Chunks) -> Chunks {
        if self.0.is_empty() {
            return body;
        }
        let mut held = Vec::new();
        let until_end = body.map(Some).chain(stream::iter([None]));
        let pieces = until_end.flat_map(move |item| {
            let (released, failure) = match item {
                Some(Ok(chunk)) => {
                    held.extend_from_slice(&chunk);
                    self.apply(&mut held);
                    let unsure = held.split_off(self.start_of_partial_secret(&held));
                    (std::mem::replace(&mut held, unsure), None)
                }
                Some(Err(error)) => (std::mem::take(&mut held), Some(Err(error))),
                None => (std::mem::take(&mut held), None),
            };
            stream::iter([Ok(released.into())].into_iter().chain(failure))
        });
        pieces.boxed()
    }

    fn start_of_partial_secret(&self, bytes: &[u8]) -> usize {
        let partial = |secret: &Bytes| {
            (bytes.len().saturating_sub(secret.len())..bytes.len()).find(|&start| secret.starts_with(&bytes[start..]))
        };
        self.0.iter().filter_map(partial).min().unwrap_or(bytes.len())
    }
}

#[cfg(test)]
mod tests {
    use futures_util::TryStreamExt;

    use super::*;

    #[tokio::test]
    async fn a_secret_is_masked_wherever_the_chunks_are_cut() {
        let text = b"sk-sk-sk-12345 and sk-sk-12345, but not sk-sk-123";
        for size in 1..=text.len() {
            let body = stream::iter(text.chunks(size).map(|chunk| Ok(Bytes::from_static(chunk)))).boxed();
            let mask = Mask::new([Bytes::from("sk-sk-12345"), Bytes::from("and")].iter());
            let pieces: Vec<Bytes> = mask.apply_to_body(body).try_collect().await.unwrap();
            assert_eq!(pieces.concat(), b"sk-*********** and ***********, but not sk-sk-123");
        }
    }
}
