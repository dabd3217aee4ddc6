//! How a node reaches its cluster.

use std::path::PathBuf;
use std::time::Duration;

pub struct Settings {
    pub servers: Vec<async_nats::ServerAddr>,
    pub credentials: Option<Credentials>,
    pub tls: Tls,
    /// Starts the name of every JetStream stream and subject.
    pub prefix: String,
    /// These two count only when the JetStream streams are made.
    pub replicas: usize,
    pub shards: usize,
    /// How long a request waits for the cluster.
    pub timeout: Duration,
}

pub enum Credentials {
    Token(String),
    Password {
        user: String,
        password: String,
    },
    /// The text of a `.creds` file.
    Jwt(String),
    Seed(String),
}

pub struct Tls {
    pub authority: Option<PathBuf>,
    /// A certificate chain and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}
