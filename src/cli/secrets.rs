//! Secrets from flags or files. They are checked after parsing, since the parser's errors quote values.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use crate::access::ClaimRules;
use crate::bom;

const MAX_FILE_BYTES: u64 = 16 << 10;
const GOOD_SECRET_BYTES: usize = 32;

/// The flags that the server and `token` share.
#[derive(Args)]
pub struct JwtFlags {
    /// The secret that JWTs are signed with, by HS256, HS384 or HS512
    #[arg(long, env = "DS_JWT_SECRET", value_name = "SECRET", hide_env_values = true)]
    jwt_secret: Option<String>,
    /// A file that holds that secret
    #[arg(long, env = "DS_JWT_SECRET_FILE", value_name = "FILE", conflicts_with = "jwt_secret")]
    jwt_secret_file: Option<PathBuf>,
    /// The iss claim that JWTs must have
    #[arg(long, env = "DS_JWT_ISSUER", value_name = "ISSUER", value_parser = NonEmptyStringValueParser::new())]
    jwt_issuer: Option<String>,
    /// The aud claim that JWTs must have
    #[arg(long, env = "DS_JWT_AUDIENCE", value_name = "AUDIENCE", value_parser = NonEmptyStringValueParser::new())]
    jwt_audience: Option<String>,
    /// The claim that holds that audience [default: aud, or without it client_id or azp]
    #[arg(long, env = "DS_JWT_AUDIENCE_CLAIM", value_name = "NAME", requires = "jwt_audience", value_parser = NonEmptyStringValueParser::new())]
    jwt_audience_claim: Option<String>,
    /// The claim that holds the scopes, such as scp or realm_access.roles; repeatable
    #[arg(long, env = "DS_JWT_SCOPE_CLAIM", value_name = "NAME", default_value = "scope", value_delimiter = ',', value_parser = NonEmptyStringValueParser::new())]
    jwt_scope_claim: Vec<String>,
    /// Count only the scopes that start with this, such as streams/
    #[arg(long, env = "DS_JWT_SCOPE_PREFIX", value_name = "PREFIX")]
    jwt_scope_prefix: Option<String>,
}

impl JwtFlags {
    pub fn secret(&self) -> Result<Option<String>, String> {
        resolve("--jwt-secret", self.jwt_secret.as_deref(), self.jwt_secret_file.as_deref())
    }

    pub fn rules(&self) -> ClaimRules {
        ClaimRules {
            issuer: self.jwt_issuer.clone(),
            audience: self.jwt_audience.clone(),
            audience_claim: self.jwt_audience_claim.clone(),
            scope_claims: self.jwt_scope_claim.iter().map(|name| name.trim().into()).collect(),
            scope_prefix: self.jwt_scope_prefix.clone().unwrap_or_default(),
        }
    }
}

/// The secret that is given by `flag` or by its `-file` form, if either is.
pub fn resolve(flag: &str, given: Option<&str>, file: Option<&Path>) -> Result<Option<String>, String> {
    let (text, source) = match (given, file) {
        (Some(text), _) => (text.to_owned(), flag.to_owned()),
        (None, Some(path)) => {
            (read(path).map_err(|cause| format!("the {flag}-file {cause}"))?, format!("the {flag}-file"))
        }
        (None, None) => return Ok(None),
    };
    if bom::trim(&text).is_empty() {
        return Err(format!("{source} is empty; `openssl rand -hex 32` makes a good secret"));
    }
    tidy(&source, &text).map(Some)
}

/// White space around a secret is no part of it: editors, `echo` and `.env` files all leave some.
pub fn tidy(source: &str, text: &str) -> Result<String, String> {
    match bom::trim(text) {
        "" => Err(format!("{source} is empty")),
        secret if secret.contains(char::is_control) => Err(format!("{source} must be one line of UTF-8 text")),
        secret if is_unexpanded(secret.trim_matches(['"', '\''])) => {
            Err(format!("{source} is a reference to a variable that was never expanded"))
        }
        secret => Ok(secret.into()),
    }
}

/// Kubernetes and `docker --env-file` leave `$(NAME)`, `${NAME:-}` and `$NAME` as they are, and anybody could guess such a
/// secret.
fn is_unexpanded(secret: &str) -> bool {
    match secret.as_bytes() {
        [b'$', b'(', .., b')'] | [b'$', b'{', .., b'}'] => true,
        [b'$', name @ ..] => name.iter().all(|&byte| byte.is_ascii_uppercase() || byte == b'_'),
        _ => false,
    }
}

pub fn warn_if_short(flag: &str, secret: Option<&str>) {
    if secret.is_some_and(|secret| secret.len() < GOOD_SECRET_BYTES) {
        tracing::warn!(
            "the {flag} is under {GOOD_SECRET_BYTES} bytes, and may be guessed; `openssl rand -hex 32` makes a good one"
        );
    }
}

/// Errors leave the path out, since the secret itself is easily given in its place.
pub fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot be read: {error}"))? as u64 > MAX_FILE_BYTES {
        return Err("is too large to be a secret".into());
    }
    String::from_utf8(bytes).map_err(|_| "is not UTF-8; save it as that, and not as UTF-16 or raw bytes".into())
}
