//! Reading certificates and private keys from PEM files, and saying what a file holds if it is something else.
//!
//! No error quotes a file, since it may hold a key. That rules out the PEM parser's own errors.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use der::asn1::{AnyRef, GeneralizedTime, UtcTime};
use der::{Decode, Reader, SliceReader, Tag, Tagged};
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{self, InconsistentKeys};

use crate::bom;

const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(PartialEq, Eq)]
pub struct PemFile {
    path: PathBuf,
    bytes: Vec<u8>,
}

impl PemFile {
    pub fn read(path: &Path) -> Result<Self, String> {
        // The second is how PEM starts in base64.
        if ["-----BEGIN", "LS0tLS", "\n"].iter().any(|sign| path.to_string_lossy().contains(sign)) && !path.exists() {
            return Err("a certificate or key was given in place of the path of its file".into());
        }
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
        read.map_err(|error| format!("cannot read {path:?}: {error}"))?;
        Ok(Self { path: path.into(), bytes: bom::strip(&bytes).into() })
    }

    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        let chain = CertificateDer::pem_slice_iter(&self.bytes).collect::<Result<Vec<_>, _>>().ok();
        let refusal = || format!("{:?} is not a chain of certificates: {}", self.path, self.describe("CERTIFICATE"));
        chain.filter(|chain| !chain.is_empty()).ok_or_else(refusal)
    }

    fn private_key(&self) -> Result<PrivateKeyDer<'static>, String> {
        let key = PrivateKeyDer::from_pem_slice(&self.bytes).ok().filter(|_| !self.has("Proc-Type: 4,ENCRYPTED"));
        key.ok_or_else(|| format!("{:?} is not a usable private key: {}", self.path, self.describe("PRIVATE KEY")))
    }

    fn has(&self, text: &str) -> bool {
        memchr::memmem::find(&self.bytes, text.as_bytes()).is_some()
    }

    /// What the file holds, given that it has no valid section with the label `wanted`.
    fn describe(&self, wanted: &str) -> &'static str {
        let has_label = |label: &str| self.has(&format!("{label}-----"));
        match self.bytes.trim_ascii() {
            [] => "it is empty",
            [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] | [b'-', 0, ..] => "it is in UTF-16; save it as UTF-8",
            [0x30, 0x80..=0x83, ..] | [0x30, _, 0x02, ..] => {
                "it is binary, as DER and PKCS #12 are; convert it to PEM with openssl"
            }
            [b'L', b'S', b'0', b't', b'L', b'S', ..] => "it is PEM that was encoded in base64 once more; decode it",
            _ if self.has("-----\\n") => "it has \\n written out in place of its line breaks",
            _ if wanted == "PRIVATE KEY" && self.has("ENCRYPTED") => {
                "it is encrypted; remove the passphrase with `openssl pkey`"
            }
            _ if has_label("OPENSSH PRIVATE KEY") => "it is a key for SSH",
            _ if has_label("TRUSTED CERTIFICATE") => "it is in OpenSSL's trusted form; convert it with `openssl x509`",
            _ if has_label(wanted) => "its PEM is damaged: cut short, indented, or without its line breaks",
            _ if has_label("CERTIFICATE REQUEST") => "it is a request for a certificate",
            _ if has_label("PKCS7") => "it is PKCS #7; convert it with `openssl pkcs7 -print_certs`",
            _ if has_label("PUBLIC KEY") => "it is a public key",
            _ if has_label("PRIVATE KEY") => "it is a private key; the two files may be swapped",
            _ if has_label("CERTIFICATE") => "it holds only certificates; the two files may be swapped",
            _ => "it is not in PEM",
        }
    }
}

/// A chain of certificates with the key of its first.
pub fn identity(chain_file: &PemFile, key_file: &PemFile) -> Result<CertifiedKey, String> {
    let (chain, key) = (chain_file.certificates()?, key_file.private_key()?);
    let (chain_path, key_path) = (&chain_file.path, &key_file.path);
    let key = aws_lc_rs::default_provider().key_provider.load_private_key(key).map_err(|_| {
        format!(
            "{key_path:?} is a private key of a kind that is not supported; \
            use RSA of 2048 to 8192 bits, ECDSA on P-256, P-384 or P-521, or Ed25519"
        )
    })?;
    let starting_at = |index: usize| CertifiedKey::new(chain[index..].to_vec(), key.clone());
    match starting_at(0).keys_match() {
        Ok(()) | Err(rustls::Error::InconsistentKeys(InconsistentKeys::Unknown)) => Ok(starting_at(0)),
        Err(_) if (1..chain.len()).any(|index| starting_at(index).keys_match().is_ok()) => {
            Err(format!("{chain_path:?} is in the wrong order; the certificate of {key_path:?} must come first"))
        }
        Err(rustls::Error::InconsistentKeys(_)) => {
            Err(format!("{key_path:?} is not the key of the first certificate in {chain_path:?}"))
        }
        Err(error) if format!("{error:?}").contains("UnsupportedCertVersion") => {
            Err(format!("{chain_path:?} has an X.509 version 1 certificate; issue one with a subjectAltName"))
        }
        Err(error) => Err(format!("the first certificate in {chain_path:?} cannot be used: {error}")),
    }
}

/// Why clients will refuse a chain at this time, if its dates are a reason to.
pub fn date_problem(chain: &[CertificateDer], now: SystemTime) -> Option<String> {
    chain.iter().enumerate().find_map(|(index, certificate)| {
        let which = if index == 0 {
            "the TLS certificate".into()
        } else {
            format!("certificate {} of the TLS chain", index + 1)
        };
        match validity(certificate).ok()? {
            [_, end] if end < now => Some(format!("{which} expired at {}", humantime::format_rfc3339(end))),
            [start, _] if now < start => {
                Some(format!("{which} is not valid before {}", humantime::format_rfc3339(start)))
            }
            _ => None,
        }
    })
}

/// The start and the end of a certificate's validity, which is the third sequence in its signed part.
fn validity(certificate: &[u8]) -> der::Result<[SystemTime; 2]> {
    let signed_part: AnyRef = SliceReader::new(AnyRef::from_der(certificate)?.value())?.decode()?;
    let mut fields = SliceReader::new(signed_part.value())?;
    let mut next_sequence = || loop {
        let field: AnyRef = fields.decode()?;
        if field.tag() == Tag::Sequence {
            return der::Result::Ok(field);
        }
    };
    let (_algorithm, _issuer, validity) = (next_sequence()?, next_sequence()?, next_sequence()?);
    let mut times = SliceReader::new(validity.value())?;
    let mut next_time = || match times.peek_tag()? {
        Tag::UtcTime => times.decode().map(|time: UtcTime| time.to_unix_duration()),
        _ => times.decode().map(|time: GeneralizedTime| time.to_unix_duration()),
    };
    Ok([next_time()?, next_time()?].map(|since_epoch| SystemTime::UNIX_EPOCH + since_epoch))
}
