//! The server's signing keys. They live in a reserved stream, and so as long as the streams that they sign for.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use aws_lc_rs::{digest, hmac, rand};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use tokio::sync::OnceCell;

use crate::protocol::{CreateRequest, Name};
use crate::store::{Error, Store};

const STREAM: &str = "__ds/keys";
/// The stream holds the HMAC key, and then the Ed25519 seed.
const KEY_BYTES: usize = 32;

pub struct Keyring {
    store: Arc<Store>,
    keys: OnceCell<Keys>,
}

impl Keyring {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, keys: OnceCell::new() }
    }

    /// They are made when they are first needed. Whoever creates the stream first decides them.
    pub async fn keys(&self) -> Result<&Keys, Error> {
        self.keys
            .get_or_try_init(async || {
                let (name, body) = (Name::stored(STREAM), Bytes::copy_from_slice(&random::<{ 2 * KEY_BYTES }>()?));
                self.store.create(&name, CreateRequest { body, closed: true, ..CreateRequest::default() }).await?;
                let mut reader = self.store.open(&name).await?;
                let stored = reader.read_all(0..reader.view().tail).await?;
                let (secret, seed) = stored.split_at(KEY_BYTES.min(stored.len()));
                let pair = Ed25519KeyPair::from_seed_unchecked(seed)
                    .map_err(|_| Error::Internal("the stored keys are unusable"))?;
                Ok(Keys { secret: hmac::Key::new(hmac::HMAC_SHA256, secret), pair })
            })
            .await
    }
}

pub struct Keys {
    secret: hmac::Key,
    pair: Ed25519KeyPair,
}

impl Keys {
    /// An HMAC that only this server can make or check. `message` must start with its purpose, such as `proxy/`, so
    /// that an HMAC for one use is not valid for another.
    pub fn mac(&self, message: &str) -> String {
        URL_SAFE_NO_PAD.encode(hmac::sign(&self.secret, message.as_bytes()))
    }

    /// Compares in constant time.
    pub fn verify_mac(&self, message: &str, mac: &str) -> bool {
        URL_SAFE_NO_PAD.decode(mac).is_ok_and(|mac| hmac::verify(&self.secret, message.as_bytes(), &mac).is_ok())
    }

    /// Text that only this server can read back.
    pub fn conceal(&self, text: &str) -> Result<String, Error> {
        let (nonce, mut sealed) = (random::<NONCE_LEN>()?, text.as_bytes().to_vec());
        let encrypt = |cipher: LessSafeKey| {
            cipher.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut sealed).ok()
        };
        self.cipher().and_then(encrypt).ok_or(Error::Internal("the stored keys are unusable"))?;
        Ok(URL_SAFE_NO_PAD.encode([&nonce[..], &sealed].concat()))
    }

    pub fn reveal(&self, concealed: &str) -> Option<String> {
        let mut bytes = URL_SAFE_NO_PAD.decode(concealed).ok()?;
        let (nonce, sealed) = bytes.split_first_chunk_mut()?;
        let text = self.cipher()?.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), sealed).ok()?;
        String::from_utf8(text.into()).ok()
    }

    fn cipher(&self) -> Option<LessSafeKey> {
        UnboundKey::new(&AES_256_GCM_SIV, hmac::sign(&self.secret, b"cipher key").as_ref()).ok().map(LessSafeKey::new)
    }

    /// An Ed25519 signature that anybody can check.
    pub fn sign(&self, message: &[u8]) -> String {
        URL_SAFE_NO_PAD.encode(self.pair.sign(message))
    }

    pub fn public_key(&self) -> String {
        URL_SAFE_NO_PAD.encode(self.pair.public_key())
    }

    /// From the key's thumbprint, as RFC 7638 defines it.
    pub fn key_id(&self) -> String {
        let members = format!(r#"{{"crv":"Ed25519","kty":"OKP","x":"{}"}}"#, self.public_key());
        format!("ds_{}", URL_SAFE_NO_PAD.encode(digest::digest(&digest::SHA256, members.as_bytes())))
    }
}

/// 32 hex digits that nobody can guess.
pub fn random_id() -> Result<String, Error> {
    Ok(format!("{:032x}", u128::from_le_bytes(random()?)))
}

fn random<const BYTES: usize>() -> Result<[u8; BYTES], Error> {
    let mut bytes = [0; BYTES];
    rand::fill(&mut bytes).map_err(|_| Error::Internal("the system gives no random numbers"))?;
    Ok(bytes)
}
