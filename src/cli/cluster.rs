//! The flags of a node in a cluster.

use std::path::PathBuf;
use std::time::Duration;

use async_nats::ServerAddr;
use clap::Args;
use clap::builder::BoolishValueParser;
use percent_encoding::percent_decode_str;

use super::{secrets, values};
use crate::bom;
use crate::certificates::{self, PemFile};
use crate::store::nats::{Credentials, Settings, Tls};

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterFlags {
    /// Keep streams in the JetStream cluster of these NATS servers, such as nats://a:4222,nats://b:4222
    #[arg(long, env = "DS_NATS_URL", value_name = "URL", value_delimiter = ',', hide_env_values = true)]
    nats_url: Vec<String>,
    /// How many NATS servers hold each stream, if the cluster is new
    #[arg(long, env = "DS_NATS_REPLICAS", value_name = "COUNT", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=5))]
    nats_replicas: u8,
    /// How many JetStream streams share the streams, if the cluster is new
    #[arg(long, env = "DS_NATS_SHARDS", value_name = "COUNT", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=1024))]
    nats_shards: u16,
    /// Starts the names of its JetStream streams and subjects; nodes with another serve other streams
    #[arg(long, env = "DS_NATS_PREFIX", value_name = "WORD", default_value = "ds", value_parser = word)]
    nats_prefix: String,
    /// The most that each of its JetStream streams may hold, if the cluster is new; hosted NATS demands one
    #[arg(long, env = "DS_NATS_MAX_BYTES", value_name = "SIZE", value_parser = values::size)]
    nats_max_bytes: Option<usize>,
    /// The JetStream domain, if it is not that of the servers, as behind a leaf node
    #[arg(long, env = "DS_NATS_DOMAIN", value_name = "NAME", value_parser = domain)]
    nats_domain: Option<String>,
    /// How long a request waits for the cluster before it gets 503
    #[arg(long, env = "DS_NATS_TIMEOUT", value_name = "TIME", default_value = "5s", value_parser = values::duration)]
    nats_timeout: Duration,
    /// The user to connect as
    #[arg(long, env = "DS_NATS_USER", value_name = "USER")]
    nats_user: Option<String>,
    /// That user's password, or without a user a token
    #[arg(long, env = "DS_NATS_PASSWORD", value_name = "SECRET", hide_env_values = true)]
    nats_password: Option<String>,
    /// A file that holds that
    #[arg(long, env = "DS_NATS_PASSWORD_FILE", value_name = "FILE", conflicts_with = "nats_password")]
    nats_password_file: Option<PathBuf>,
    /// A NATS credentials file, or one with an NKey seed
    #[arg(long, env = "DS_NATS_CREDS", value_name = "FILE", conflicts_with_all = ["nats_user", "nats_password", "nats_password_file"])]
    nats_creds: Option<PathBuf>,
    /// Begin with the TLS handshake, for servers that have handshake_first
    #[arg(long, env = "DS_NATS_TLS_FIRST", value_parser = BoolishValueParser::new())]
    nats_tls_first: bool,
    /// Demand TLS, and trust this PEM certificate authority
    #[arg(long, env = "DS_NATS_TLS_CA", value_name = "FILE")]
    nats_tls_ca: Option<PathBuf>,
    /// Demand TLS, and present this PEM certificate chain
    #[arg(long, env = "DS_NATS_TLS_CERT", value_name = "FILE", requires = "nats_tls_key")]
    nats_tls_cert: Option<PathBuf>,
    /// The PEM private key of that certificate
    #[arg(long, env = "DS_NATS_TLS_KEY", value_name = "FILE", requires = "nats_tls_cert")]
    nats_tls_key: Option<PathBuf>,
}

fn word(text: &str) -> Result<String, &'static str> {
    let is_plain =
        (1..=32).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    is_plain.then(|| text.into()).ok_or("write up to 32 letters, digits and hyphens")
}

fn domain(text: &str) -> Result<String, &'static str> {
    let is_token = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic() && !b".*>".contains(&byte));
    is_token.then(|| text.into()).ok_or("write a name without spaces, dots, stars or >")
}

/// Finds the seed and the JWT by their forms, so that comments, indentation and the lines of dashes do not matter.
fn credentials_in(text: &str) -> Result<Credentials, &'static str> {
    const SEED_CHARACTERS: usize = 58;
    let lines = || text.lines().map(str::trim);
    let seed = lines().find(|line| line.starts_with("SU") && line.len() == SEED_CHARACTERS);
    let seed = seed.ok_or("has no user's NKey seed, which is a line of 58 characters in UTF-8 that starts with SU")?;
    match lines().find(|line| line.starts_with("eyJ")) {
        Some(jwt) => Ok(Credentials::Jwt(format!(
            "-----BEGIN NATS USER JWT-----\n{jwt}\n------END NATS USER JWT------\n\n\
            -----BEGIN USER NKEY SEED-----\n{seed}\n------END USER NKEY SEED------\n"
        ))),
        None if text.contains("BEGIN NATS USER JWT") => Err("has lost its JWT, which is a line that starts with eyJ"),
        None => Ok(Credentials::Seed(seed.into())),
    }
}

impl ClusterFlags {
    /// Errors leave the URLs out, since those may hold a password.
    pub fn resolve(self) -> Result<Option<Settings>, String> {
        let servers: Result<Vec<ServerAddr>, _> = self.nats_url.iter().map(|url| url.trim().parse()).collect();
        let servers = servers.map_err(|_| "--nats-url takes URLs such as nats://host:4222 or tls://host:4222")?;
        let Some(first) = servers.first() else { return Ok(None) };
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let password =
            secrets::resolve("--nats-password", self.nats_password.as_deref(), self.nats_password_file.as_deref())?;
        let credentials = match (
            self.nats_creds,
            self.nats_user.clone().or(first.username().map(decoded)),
            password.or(first.password().map(decoded)),
        ) {
            (Some(path), ..) => {
                let text = secrets::read(&path).map_err(|cause| format!("--nats-creds {cause}"))?;
                Some(credentials_in(bom::trim(&text)).map_err(|cause| format!("--nats-creds {path:?} {cause}"))?)
            }
            (None, Some(user), Some(password)) => Some(Credentials::Password { user, password }),
            (None, Some(_), None) if self.nats_user.is_some() => return Err("--nats-user needs --nats-password".into()),
            (None, user, password) => user.or(password).map(Credentials::Token),
        };
        // The NATS client reads these files itself, but its errors do not say what is wrong with them.
        if let Some(path) = &self.nats_tls_ca {
            PemFile::read(path)
                .and_then(|file| file.certificates())
                .map_err(|cause| format!("--nats-tls-ca: {cause}"))?;
        }
        if let Some((chain, key)) = self.nats_tls_cert.as_ref().zip(self.nats_tls_key.as_ref()) {
            let identity = PemFile::read(chain).and_then(|chain| certificates::identity(&chain, &PemFile::read(key)?));
            identity.map_err(|cause| format!("--nats-tls-cert and --nats-tls-key: {cause}"))?;
        }
        Ok(Some(Settings {
            servers,
            credentials,
            tls: Tls {
                comes_first: self.nats_tls_first,
                authority: self.nats_tls_ca,
                identity: self.nats_tls_cert.zip(self.nats_tls_key),
            },
            prefix: self.nats_prefix,
            domain: self.nats_domain,
            max_bytes: self.nats_max_bytes.map(|bytes| bytes as u64),
            replicas: self.nats_replicas.into(),
            shards: self.nats_shards.into(),
            timeout: self.nats_timeout,
            may_upgrade: true,
        }))
    }
}
