//! JSON Web Tokens: verifying them, and minting them.

use std::sync::Arc;

use jsonwebtoken::errors::{Error, ErrorKind};
use jsonwebtoken::{AlgorithmFamily, DecodingKey, EncodingKey, Header, Validation};
use quick_cache::sync::Cache;
use serde::Deserialize;
use serde_json::{Value, json};

use super::jwks::KeySource;
use super::{Denial, Fingerprint, Grant, Scope};
use crate::protocol::Timestamp;

const REMEMBERED_TOKENS: usize = 20_000;
/// How far the issuer's clock may be ahead. Expiry gets no such allowance.
const NOT_BEFORE_LEEWAY_SECONDS: u64 = 60;

/// The claims that a token must have, where they are set.
#[derive(Clone, Default)]
pub struct Pins {
    pub issuer: Option<String>,
    pub audience: Option<String>,
}

pub struct Verifier {
    secret: Option<DecodingKey>,
    pub(super) published: Option<Arc<KeySource>>,
    pins: Pins,
    /// Each grant is cached with the generation of the published keys that verified it.
    verified: Cache<Fingerprint, (Arc<Grant>, u64)>,
}

#[derive(Deserialize)]
struct Claims {
    exp: Option<f64>,
    nbf: Option<f64>,
    #[serde(default)]
    scope: Value,
}

impl Verifier {
    /// Returns `None` if there is nothing to verify with.
    pub fn new(secret: Option<&str>, published: Option<KeySource>, pins: Pins) -> Result<Option<Self>, Error> {
        let secret = secret.map(|secret| DecodingKey::from_secret(secret.as_bytes())).transpose()?;
        let has_keys = secret.is_some() || published.is_some();
        Ok(has_keys.then(|| Self {
            secret,
            published: published.map(Arc::new),
            pins,
            verified: Cache::new(REMEMBERED_TOKENS),
        }))
    }

    pub(super) async fn verify(&self, token: &[u8], fingerprint: Fingerprint) -> Result<Arc<Grant>, Denial> {
        let generation = self.published.as_ref().map_or(0, |source| source.generation());
        if let Some((grant, _)) = self.verified.get(&fingerprint).filter(|(_, verified_by)| *verified_by == generation)
        {
            return Ok(grant);
        }
        let grant = Arc::new(Box::pin(self.verify_signed(token)).await?.into_grant(fingerprint)?);
        self.verified.insert(fingerprint, (grant.clone(), generation));
        Ok(grant)
    }

    /// The algorithm that a token names only chooses among the keys that were configured for its kind, so a
    /// public key can never serve as a secret.
    async fn verify_signed(&self, token: &[u8]) -> Result<Claims, Denial> {
        let header = jsonwebtoken::decode_header(token).map_err(explain)?;
        if header.crit.as_ref().is_some_and(|extensions| !extensions.is_empty()) {
            return Err(Denial::Invalid("it depends on extensions that this server does not know"));
        }
        let keys = match (header.alg.family() == AlgorithmFamily::Hmac, &self.secret, &self.published) {
            (true, Some(secret), _) => vec![secret.clone()],
            (false, _, Some(source)) => source.keys_for(&header).await?,
            _ => return Err(Denial::Invalid("the server has no key for its algorithm")),
        };
        let validation = self.validation(&header);
        let mut outcome = Err(Denial::Invalid("none of the keys at --jwks-url has its kid and algorithm"));
        for key in keys {
            match jsonwebtoken::decode(token, &key, &validation) {
                Err(error) if *error.kind() == ErrorKind::InvalidSignature => outcome = Err(explain(error)),
                decoded => return decoded.map(|token| token.claims).map_err(explain),
            }
        }
        outcome
    }

    fn validation(&self, header: &Header) -> Validation {
        let Pins { issuer, audience } = &self.pins;
        let mut validation = Validation::new(header.alg);
        // Expiry is checked on every use instead, and the crate cannot read a fraction from this build of serde_json.
        (validation.validate_exp, validation.validate_nbf) = (false, false);
        validation.validate_aud = audience.is_some();
        validation.iss = issuer.clone().map(|issuer| [issuer].into());
        validation.aud = audience.clone().map(|audience| [audience].into());
        let pinned = [("iss", issuer), ("aud", audience)].into_iter().filter(|(_, pin)| pin.is_some());
        validation.required_spec_claims = pinned.map(|(claim, _)| claim.into()).collect();
        validation
    }
}

impl Claims {
    fn into_grant(self, fingerprint: Fingerprint) -> Result<Grant, Denial> {
        let expiry = self.exp.ok_or(Denial::Invalid("it has no exp claim"))?;
        if self
            .nbf
            .is_some_and(|start| start > (jsonwebtoken::get_current_timestamp() + NOT_BEFORE_LEEWAY_SECONDS) as f64)
        {
            return Err(Denial::Invalid("its nbf claim is in the future"));
        }
        let words: Vec<&str> = match &self.scope {
            Value::Array(scopes) => scopes.iter().filter_map(Value::as_str).collect(),
            other => other.as_str().unwrap_or_default().split(' ').collect(),
        };
        // Tokens carry other services' scopes too.
        let parsed = words.into_iter().filter(|word| Scope::is_ours(word)).map(str::parse::<Scope>);
        let (flaw, scopes) = (parsed.clone().find_map(Result::err), parsed.flatten().collect());
        Ok(Grant { fingerprint, expires_at: Some(Timestamp((expiry * 1000.0) as u64)), scopes, flaw })
    }
}

fn explain(error: Error) -> Denial {
    Denial::Invalid(match error.kind() {
        ErrorKind::InvalidSignature => "its signature does not match",
        ErrorKind::InvalidIssuer => "its iss claim is not the server's --jwt-issuer",
        ErrorKind::InvalidAudience => "its aud claim lacks the server's --jwt-audience",
        ErrorKind::MissingRequiredClaim(_) => "it lacks an iss or aud claim that the server requires",
        _ => "it is not a well-formed, signed JWT",
    })
}

/// A token signed with HS256.
pub fn mint(
    secret: &str,
    scope: &str,
    pins: &Pins,
    subject: Option<&str>,
    lifetime_seconds: u64,
) -> Result<String, Error> {
    let now = jsonwebtoken::get_current_timestamp();
    // Rate limits count by token, so no two may be the same.
    let mut claims = json!({
        "scope": scope,
        "iat": now,
        "exp": now + lifetime_seconds,
        "jti": format!("{:016x}", fastrand::u64(..)),
    });
    for (claim, value) in [("iss", pins.issuer.as_deref()), ("aud", pins.audience.as_deref()), ("sub", subject)] {
        if let Some(value) = value {
            claims[claim] = value.into();
        }
    }
    jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(secret.as_bytes())?)
}
