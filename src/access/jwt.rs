//! JSON Web Tokens: verifying them, and minting them.

use std::sync::Arc;

use jsonwebtoken::errors::{Error, ErrorKind};
use jsonwebtoken::{AlgorithmFamily, DecodingKey, EncodingKey, Header, TokenData, Validation};
use quick_cache::sync::Cache;
use serde_json::Value;

use super::claims::{ClaimRules, Claims};
use super::jwks::KeySource;
use super::{Denial, Fingerprint, Grant};
use crate::protocol::Timestamp;

const REMEMBERED_TOKENS: usize = 20_000;
/// How far the issuer's clock may be ahead. Expiry gets no such allowance.
const NOT_BEFORE_LEEWAY_SECONDS: u64 = 60;

pub struct Verifier {
    secret: Option<DecodingKey>,
    pub(super) published: Option<Arc<KeySource>>,
    rules: ClaimRules,
    /// Each grant is cached with the generation of the published keys that verified it.
    verified: Cache<Fingerprint, (Arc<Grant>, u64)>,
}

impl Verifier {
    /// Returns `None` if there is nothing to verify with.
    pub fn new(secret: Option<&str>, published: Option<KeySource>, rules: ClaimRules) -> Result<Option<Self>, Error> {
        let secret = secret.map(|secret| DecodingKey::from_secret(secret.as_bytes())).transpose()?;
        let has_keys = secret.is_some() || published.is_some();
        Ok(has_keys.then(|| Self {
            secret,
            published: published.map(Arc::new),
            rules,
            verified: Cache::new(REMEMBERED_TOKENS),
        }))
    }

    pub(super) async fn verify(&self, token: &[u8], fingerprint: Fingerprint) -> Result<Arc<Grant>, Denial> {
        let generation = self.published.as_ref().map_or(0, |source| source.generation());
        if let Some((grant, _)) = self.verified.get(&fingerprint).filter(|(_, verified_by)| *verified_by == generation)
        {
            return Ok(grant);
        }
        let TokenData { header, claims } = Box::pin(self.verify_signed(token)).await?;
        self.rules.check(&claims)?;
        let (expires_at, (scopes, flaw)) = (Some(expiry(&claims)?), self.rules.scopes(&claims));
        let rests_on_secret = header.alg.family() == AlgorithmFamily::Hmac;
        let grant = Arc::new(Grant { fingerprint, expires_at, scopes, flaw, rests_on_secret });
        self.verified.insert(fingerprint, (grant.clone(), generation));
        Ok(grant)
    }

    /// The algorithm that a token names only chooses among the keys that were configured for its kind, so a
    /// public key can never serve as a secret.
    async fn verify_signed(&self, token: &[u8]) -> Result<TokenData<Claims>, Denial> {
        let header = jsonwebtoken::decode_header(token).map_err(explain)?;
        if header.crit.as_ref().is_some_and(|extensions| !extensions.is_empty()) {
            return Err(Denial::Invalid("it depends on extensions that this server does not know"));
        }
        let keys = match (header.alg.family() == AlgorithmFamily::Hmac, &self.secret, &self.published) {
            (true, Some(secret), _) => vec![secret.clone()],
            (false, _, Some(source)) => source.keys_for(&header).await?,
            _ => return Err(Denial::Invalid("the server has no key for its algorithm")),
        };
        let validation = signature_only(&header);
        let mut outcome = Err(Denial::Invalid("none of the keys at --jwks-url has its kid and algorithm"));
        for key in keys {
            match jsonwebtoken::decode(token, &key, &validation) {
                Err(error) if *error.kind() == ErrorKind::InvalidSignature => outcome = Err(explain(error)),
                decoded => return decoded.map_err(explain),
            }
        }
        outcome
    }
}

/// The crate checks the signature alone. Expiry is checked on every use, and the other claims by the rules.
fn signature_only(header: &Header) -> Validation {
    let mut validation = Validation::new(header.alg);
    (validation.validate_exp, validation.validate_nbf, validation.validate_aud) = (false, false, false);
    validation.required_spec_claims.clear();
    validation
}

/// Checks `nbf`, and returns when the token expires.
fn expiry(claims: &Claims) -> Result<Timestamp, Denial> {
    let seconds = |name| match claims.get(name) {
        None | Some(Value::Null) => Ok(None),
        Some(time) => time.as_f64().map(Some).ok_or(Denial::Invalid("its exp or nbf claim is not a number")),
    };
    let expiry = seconds("exp")?.ok_or(Denial::Invalid("it has no exp claim"))?;
    let latest_start = (jsonwebtoken::get_current_timestamp() + NOT_BEFORE_LEEWAY_SECONDS) as f64;
    if seconds("nbf")?.is_some_and(|start| start > latest_start) {
        return Err(Denial::Invalid("its nbf claim is in the future"));
    }
    Ok(Timestamp((expiry * 1000.0) as u64))
}

fn explain(error: Error) -> Denial {
    Denial::Invalid(match error.kind() {
        ErrorKind::InvalidSignature => "its signature does not match",
        _ => "it is not a well-formed, signed JWT",
    })
}

/// A token signed with HS256.
pub fn mint(
    secret: &str,
    scope: &str,
    rules: &ClaimRules,
    subject: Option<&str>,
    lifetime_seconds: u64,
) -> Result<String, Error> {
    let (now, mut claims) = (jsonwebtoken::get_current_timestamp(), rules.claims_for(scope));
    claims.extend([("iat".into(), now.into()), ("exp".into(), (now + lifetime_seconds).into())]);
    // Rate limits count by token, so no two may be the same.
    claims.insert("jti".into(), format!("{:016x}", fastrand::u64(..)).into());
    claims.extend(subject.map(|subject| ("sub".into(), subject.into())));
    jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(secret.as_bytes())?)
}
