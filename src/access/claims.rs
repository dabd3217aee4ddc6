//! What a JWT's claims must say, and where its scopes are. Identity providers differ in both.

use serde_json::{Map, Value};

use super::{Denial, Scope};

pub type Claims = Map<String, Value>;

/// A token without `aud`, such as Cognito's, names only the client that it was issued to.
const AUDIENCE_CLAIMS: [&str; 3] = ["aud", "client_id", "azp"];

#[derive(Clone)]
pub struct ClaimRules {
    pub issuer: Option<String>,
    pub audience: Option<String>,
    /// The claim that must hold the audience. By default it is the first of `AUDIENCE_CLAIMS` that the token has.
    pub audience_claim: Option<String>,
    /// The scopes in all of these claims count.
    pub scope_claims: Vec<String>,
    /// Only the scopes that start with this count, and it is no part of them.
    pub scope_prefix: String,
}

impl ClaimRules {
    pub(super) fn check(&self, claims: &Claims) -> Result<(), Denial> {
        let is_empty = |claim: &Value| claim.is_null() || claim.as_array().is_some_and(Vec::is_empty);
        let audience = match &self.audience_claim {
            Some(name) => find(claims, name),
            None => AUDIENCE_CLAIMS.iter().filter_map(|&name| claims.get(name)).find(|claim| !is_empty(claim)),
        };
        let checks = [
            (&self.issuer, claims.get("iss"), "its iss claim is not exactly the server's --jwt-issuer"),
            (&self.audience, audience, "its aud claim, or the one in its place, lacks the server's --jwt-audience"),
        ];
        for (expected, claim, mismatch) in checks {
            let Some(expected) = expected else { continue };
            let claim = claim.ok_or(Denial::Invalid("it lacks an iss or aud claim that the server requires"))?;
            if claim != expected && !claim.as_array().is_some_and(|all| all.iter().any(|one| one == expected)) {
                return Err(Denial::Invalid(mismatch));
            }
        }
        Ok(())
    }

    /// The token's scopes, and what is wrong with the first that is malformed.
    pub(super) fn scopes(&self, claims: &Claims) -> (Vec<Scope>, Option<&'static str>) {
        let words = self.scope_claims.iter().filter_map(|name| find(claims, name)).flat_map(words);
        // Tokens carry other services' scopes too.
        let ours = words.filter_map(|word| word.strip_prefix(&self.scope_prefix)).filter(|word| Scope::is_ours(word));
        let parsed: Vec<_> = ours.map(str::parse::<Scope>).collect();
        let flaw = parsed.iter().find_map(|scope| scope.as_ref().err().copied());
        (parsed.into_iter().flatten().collect(), flaw)
    }

    /// The claims with which a token has these scopes and passes [`ClaimRules::check`].
    pub(super) fn claims_for(&self, scopes: &str) -> Claims {
        let scopes: Vec<String> = scopes.split(' ').map(|scope| format!("{}{scope}", self.scope_prefix)).collect();
        let claims = [
            (self.scope_claims.first().map_or("scope", String::as_str), Some(scopes.join(" "))),
            ("iss", self.issuer.clone()),
            (self.audience_claim.as_deref().unwrap_or("aud"), self.audience.clone()),
        ];
        claims.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?.into()))).collect()
    }
}

/// Follows a path such as `realm_access.roles`. A name may hold dots itself, as `https://example.com/roles` does, so a
/// dot separates two names only where the token has an object.
fn find<'a>(claims: &'a Claims, path: &str) -> Option<&'a Value> {
    let nested = |(dot, _)| find(claims.get(&path[..dot])?.as_object()?, &path[dot + 1..]);
    claims.get(path).or_else(|| path.match_indices('.').find_map(nested))
}

fn words(claim: &Value) -> Vec<&str> {
    match claim {
        Value::String(text) => text.split(' ').collect(),
        Value::Array(members) => members.iter().filter_map(Value::as_str).collect(),
        // Zitadel's roles are the keys of an object, each with an object of details.
        Value::Object(roles) => roles.iter().filter(|(_, about)| about.is_object()).map(|(role, _)| &**role).collect(),
        _ => Vec::new(),
    }
}
