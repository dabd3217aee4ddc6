//! How a node reaches its cluster.

use std::path::PathBuf;
use std::time::Duration;

pub struct Settings {
    pub servers: Vec<async_nats::ServerAddr>,
    pub credentials: Option<Credentials>,
    pub tls: Tls,
    /// Starts the name of every JetStream stream and subject.
    pub prefix: String,
    /// The JetStream domain, if it is not that of the servers that the node connects to.
    pub domain: Option<String>,
    /// These three count only when the JetStream streams are made.
    pub replicas: usize,
    pub shards: usize,
    /// The most that each may hold.
    pub max_bytes: Option<u64>,
    /// How long a request waits for the cluster.
    pub timeout: Duration,
    /// Whether a cluster of an earlier format is upgraded, which cannot be undone, or refused.
    pub may_upgrade: bool,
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
    /// Whether the handshake comes before the server's greeting.
    pub comes_first: bool,
    pub authority: Option<PathBuf>,
    /// A certificate chain and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}
