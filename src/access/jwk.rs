//! Reading one public key as identity providers really publish it, which is often not as the standard has it.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Header};
use serde_json::{Value, json};

/// A public key for signatures.
#[derive(PartialEq)]
pub struct PublicKey {
    /// Only the key's type and numbers, so that no other field can be a reason to refuse it.
    numbers: Jwk,
    id: Option<String>,
    /// The one algorithm that the provider allows it for, if it says.
    algorithm: Option<Algorithm>,
}

impl PublicKey {
    /// Returns `None` for a key that is for encryption, of an unknown kind, or symmetric and so known to anybody.
    pub fn read(key: &Value) -> Option<Self> {
        // Serialisers write an absent field as null or as an empty string.
        let text = |field: &str| key[field].as_str().filter(|text| !text.is_empty());
        let may_verify = match &key["key_ops"] {
            Value::Array(operations) => operations.is_empty() || operations.contains(&"verify".into()),
            _ => text("key_ops").is_none_or(|operations| operations.contains("verify")),
        };
        if !may_verify || text("use").is_some_and(|purpose| purpose != "sig") {
            return None;
        }
        let algorithm = match text("alg") {
            Some("Ed25519") => Some(Algorithm::EdDSA),
            Some(name) => Some(name.parse().ok()?),
            None => None,
        };
        let number = |field, len| Some(URL_SAFE_NO_PAD.encode(resized(&decode(text(field)?)?, len)?));
        let numbers = match (text("kty")?, text("crv")) {
            ("RSA", _) => json!({ "kty": "RSA", "n": number("n", None)?, "e": number("e", None)? }),
            ("EC", Some(curve @ ("P-256" | "P-384"))) => {
                let len = Some(if curve == "P-256" { 32 } else { 48 });
                json!({ "kty": "EC", "crv": curve, "x": number("x", len)?, "y": number("y", len)? })
            }
            ("OKP", Some("Ed25519")) => json!({ "kty": "OKP", "crv": "Ed25519", "x": number("x", Some(32))? }),
            _ => return None,
        };
        let id = text("kid").map(String::from).or(key["kid"].as_number().map(ToString::to_string));
        Some(Self { numbers: serde_json::from_value(numbers).ok()?, id, algorithm })
    }

    /// The key, if it may have signed a token with this header.
    pub fn for_token(&self, header: &Header) -> Option<DecodingKey> {
        let is_named = header.kid.is_none() || self.id.is_none() || header.kid == self.id;
        let fits = is_named && self.algorithm.is_none_or(|only| only == header.alg);
        let key = fits.then(|| DecodingKey::from_jwk(&self.numbers).ok())??;
        (key.family() == header.alg.family()).then_some(key)
    }
}

/// Takes either alphabet of base64, with or without padding and line breaks.
fn decode(text: &str) -> Option<Vec<u8>> {
    let text = text.replace(['=', '\r', '\n', ' '], "").replace('+', "-").replace('/', "_");
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// A big-endian number in exactly `len` bytes, or else in as few as it needs. Libraries for large integers drop its
/// leading zeros, or add one for the sign.
fn resized(number: &[u8], len: Option<usize>) -> Option<Vec<u8>> {
    let digits = &number[number.iter().position(|&byte| byte != 0)?..];
    let zeros = len.map_or(Some(0), |len| len.checked_sub(digits.len()))?;
    Some([&vec![0; zeros], digits].concat())
}
