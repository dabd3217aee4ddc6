//! Access control: this module turns a bearer token into a [`Grant`], which says what its holder may do.
//!
//! A token is either the server's own, which allows everything, or a JSON Web Token. `jwt` verifies the latter, with a
//! shared secret or with the public keys that `jwks` fetches from an identity provider and `jwk` reads. A JWT's
//! `claims` list `scope`s, and each scope pairs a permission with a `glob` over stream names. `rate_limit` counts
//! requests by token or by address.
//!
//! # Invariants
//!
//! - This module sees only the names of streams, never the store. So a refusal cannot reveal whether a stream exists.
//! - Tokens are compared and cached by their SHA-256 hash, and the server's own is compared in constant time. No error
//!   repeats any part of a token.
//! - A verified JWT is cached, which spares later requests the signature check. Its expiry is still checked on every
//!   request, and it is verified again when the provider's keys change.
//!
//! # Lock order
//!
//! In `jwks`, the async lock that allows one fetch at a time is taken before the lock on the keys.

mod claims;
mod glob;
mod jwk;
mod jwks;
mod jwt;
mod rate_limit;
mod scope;

use std::sync::Arc;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{SHA256, digest};

pub use self::claims::ClaimRules;
pub use self::glob::Glob;
pub use self::jwks::{KeySource, KeysUrl};
pub use self::jwt::{Verifier, mint};
pub use self::rate_limit::{Rate, RateLimit, Requester};
pub use self::scope::{Permission, Scope};
use crate::protocol::{Name, Timestamp};

/// The SHA-256 of a token.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    pub fn of(token: &[u8]) -> Self {
        Self(digest(&SHA256, token).as_ref().try_into().unwrap_or_default())
    }
}

/// What one valid token allows.
pub struct Grant {
    pub fingerprint: Fingerprint,
    pub expires_at: Option<Timestamp>,
    scopes: Vec<Scope>,
    /// Why one of the token's scopes counts for nothing.
    pub flaw: Option<&'static str>,
    /// Whether the token could have come from guessing one of the operator's secrets.
    pub rests_on_secret: bool,
}

impl Grant {
    /// Whether a scope for `permission` has a glob that is `wide_enough`.
    pub fn allows(&self, permission: Permission, wide_enough: impl Fn(&Glob) -> bool) -> bool {
        self.globs(permission).any(wide_enough)
    }

    pub fn has_scopes(&self) -> bool {
        !self.scopes.is_empty()
    }

    pub fn globs(&self, permission: Permission) -> impl Iterator<Item = &Glob> {
        self.scopes.iter().filter(move |scope| scope.permission == permission).map(|scope| &scope.streams)
    }
}

/// Why a token is refused. No message repeats any part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("the token is not valid: {0}")]
    Invalid(&'static str),
    #[error("the token has expired; get a new one")]
    Expired,
    #[error("no keys have come from --jwks-url yet; try again")]
    KeysUnavailable,
}

pub struct Credentials {
    full_access: Option<Arc<Grant>>,
    jwts: Option<Verifier>,
    pub public: Vec<Glob>,
}

impl Credentials {
    /// Returns `None` if neither a token nor JWTs are configured, in which case the server is open to all.
    pub fn new(token: Option<&str>, jwts: Option<Verifier>, public: Vec<Glob>) -> Option<Self> {
        let full_access = token.map(|token| {
            Arc::new(Grant {
                fingerprint: Fingerprint::of(token.as_bytes()),
                expires_at: None,
                scopes: Scope::all(),
                flaw: None,
                rests_on_secret: true,
            })
        });
        (full_access.is_some() || jwts.is_some()).then_some(Self { full_access, jwts, public })
    }

    pub async fn check(&self, token: &[u8], now: Timestamp) -> Result<Arc<Grant>, Denial> {
        let fingerprint = Fingerprint::of(token);
        let is_ours = |grant: &&Arc<Grant>| verify_slices_are_equal(&grant.fingerprint.0, &fingerprint.0).is_ok();
        let grant = match (self.full_access.as_ref().filter(is_ours), &self.jwts) {
            (Some(grant), _) => grant.clone(),
            (None, Some(jwts)) => jwts.verify(token, fingerprint).await?,
            (None, None) => return Err(Denial::Invalid("it is not the server's")),
        };
        if grant.expires_at.is_some_and(|expiry| expiry <= now) { Err(Denial::Expired) } else { Ok(grant) }
    }

    pub fn is_public(&self, name: &Name) -> bool {
        self.public.iter().any(|glob| glob.matches(name))
    }

    pub fn key_source(&self) -> Option<&Arc<KeySource>> {
        self.jwts.as_ref()?.published.as_ref()
    }
}
