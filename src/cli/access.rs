//! The flags that say who may use the server.

use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use clap::builder::BoolishValueParser;

use super::secrets::{self, JwtFlags};
use super::values;
use crate::access::{Credentials, Glob, KeySource, KeysUrl, Verifier};
use crate::http::Origins;

#[derive(Args)]
#[command(next_help_heading = "Access")]
pub struct AccessFlags {
    /// A bearer token that may do anything
    #[arg(long, env = "DS_AUTH_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    auth_token: Option<String>,
    /// A file that holds that token
    #[arg(long, env = "DS_AUTH_TOKEN_FILE", value_name = "FILE", conflicts_with = "auth_token")]
    auth_token_file: Option<PathBuf>,
    #[command(flatten)]
    jwt: JwtFlags,
    /// Where the public keys that JWTs are signed with are published
    #[arg(long, env = "DS_JWKS_URL", value_name = "URL", hide_env_values = true)]
    jwks_url: Option<String>,
    /// How often those keys are fetched again
    #[arg(long, env = "DS_JWKS_REFRESH", value_name = "TIME", default_value = "5m", value_parser = values::duration)]
    jwks_refresh: Duration,
    /// Let anybody read the streams that match, such as news/**; repeatable
    #[arg(long, env = "DS_PUBLIC_READ", value_name = "GLOB", value_delimiter = ',', value_parser = values::trimmed::<Glob>)]
    public_read: Vec<Glob>,
    /// Have no credentials, even when other machines can reach the server
    #[arg(long, env = "DS_ALLOW_ANONYMOUS", value_parser = BoolishValueParser::new())]
    allow_anonymous: bool,
    /// Admit web pages of this origin alone; repeatable
    #[arg(long, env = "DS_CORS_ORIGIN", value_name = "ORIGIN", value_delimiter = ',', value_parser = values::origin)]
    cors_origin: Vec<String>,
}

pub struct Access {
    pub credentials: Option<Credentials>,
    pub origins: Origins,
    /// Whether the server may listen beyond loopback.
    pub may_be_exposed: bool,
}

impl AccessFlags {
    pub fn resolve(self) -> Result<Access, Box<dyn Error>> {
        let token = secrets::resolve("--auth-token", self.auth_token.as_deref(), self.auth_token_file.as_deref())?;
        if token.as_ref().is_some_and(|token| !token.bytes().all(|byte| byte.is_ascii_graphic())) {
            return Err("the --auth-token must be ASCII without spaces, so that it fits in a header".into());
        }
        let has_public_reads = !self.public_read.is_empty();
        let credentials = Credentials::new(token.as_deref(), self.verifier()?, self.public_read);
        match (&credentials, self.allow_anonymous) {
            (Some(_), true) => {
                return Err(
                    "--allow-anonymous contradicts the credentials; to open reads alone, use --public-read '**'".into(),
                );
            }
            (None, _) if has_public_reads => {
                return Err(
                    "--public-read needs --auth-token, --jwt-secret or --jwks-url; without one, anybody may write too"
                        .into(),
                );
            }
            _ => {}
        }
        secrets::warn_if_short("--auth-token", token.as_deref());
        let may_be_exposed = credentials.is_some() || self.allow_anonymous;
        let origins = match self.cors_origin {
            listed if listed.iter().any(|origin| origin == "*") => Origins::Any,
            listed if !listed.is_empty() => Origins::Listed(listed),
            _ if may_be_exposed => Origins::Any,
            _ => Origins::Local,
        };
        Ok(Access { credentials, origins, may_be_exposed })
    }

    fn verifier(&self) -> Result<Option<Verifier>, Box<dyn Error>> {
        let (secret, rules) = (self.jwt.secret()?, self.jwt.rules());
        secrets::warn_if_short("--jwt-secret", secret.as_deref());
        let source = |url: &str| KeySource::new(url.parse::<KeysUrl>()?, self.jwks_refresh);
        let published = self
            .jwks_url
            .as_deref()
            .map(source)
            .transpose()
            .map_err(|cause| format!("cannot use the --jwks-url: {cause}"))?;
        if published.is_some() && rules.audience.is_none() {
            tracing::warn!("without --jwt-audience, tokens that the provider issues for other services count here too");
        }
        let is_restricted = rules.issuer.is_some() || rules.audience.is_some();
        match Verifier::new(secret.as_deref(), published, rules)? {
            None if is_restricted => Err("--jwt-issuer and --jwt-audience need --jwt-secret or --jwks-url".into()),
            verifier => Ok(verifier),
        }
    }
}
