//! Checking bytes against the digests that their sender gave, in the form of RFC 9530.

use aws_lc_rs::digest::{Context, SHA256, SHA512};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

/// A digest that some bytes must have, and the hash of those that have been seen so far.
#[derive(Clone)]
pub struct Digest(Vec<(Context, Vec<u8>)>);

impl Digest {
    /// Reads the members of a header. Returns `None` if none has an algorithm that is known here.
    pub fn parse<'a>(members: impl Iterator<Item = &'a str>) -> Result<Option<Self>, &'static str> {
        const FORM: &str = "must be like sha-256=:BASE64:";
        let mut expected = Vec::<(Context, Vec<u8>)>::new();
        for member in members {
            let (name, value) = member.split_once('=').ok_or(FORM)?;
            let algorithm = match name.to_ascii_lowercase().as_str() {
                "sha-256" => &SHA256,
                "sha-512" => &SHA512,
                _ => continue,
            };
            let encoded = value.strip_prefix(':').and_then(|value| value.split_once(':')).ok_or(FORM)?.0;
            // The last one counts, as in any dictionary of Structured Fields.
            expected.retain(|(hash, _)| hash.algorithm() != algorithm);
            expected
                .push((Context::new(algorithm), STANDARD_NO_PAD.decode(encoded.trim_end_matches('=')).or(Err(FORM))?));
        }
        Ok((!expected.is_empty()).then_some(Self(expected)))
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.0.iter_mut().for_each(|(hash, _)| hash.update(bytes));
    }

    /// Whether it is the digest of what has been added, followed by `rest`.
    pub fn matches(&self, rest: &[u8]) -> bool {
        let mut whole = self.clone();
        whole.add(rest);
        whole.0.into_iter().all(|(hash, expected)| hash.finish().as_ref() == expected)
    }
}
