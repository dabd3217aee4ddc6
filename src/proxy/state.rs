//! The proxy's settings, the state that its routes share, and the names of its streams.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::allowlist::Allowed;
use super::outgoing::{AttachedHeader, StrippedHeader};
use super::running::Running;
use crate::http::App;
use crate::outbound::{Keyring, Outbound};
use crate::protocol::Name;

pub const PREFIX: &str = "__ds/proxy/";

pub struct Settings {
    pub allowed: Vec<Allowed>,
    pub attached: Vec<AttachedHeader>,
    pub stripped: Vec<StrippedHeader>,
    pub url_lifetime: Duration,
    pub stream_ttl: Duration,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
    pub max_upstreams: usize,
    pub max_response: u64,
}

pub struct Proxy {
    pub app: Arc<App>,
    pub settings: Settings,
    pub outbound: Arc<Outbound>,
    pub keyring: Arc<Keyring>,
    pub upstreams: Arc<Semaphore>,
    pub running: Running,
    /// A random id for this process. The ids of the streams that it fills start with it, which tells them from those
    /// that a dead process left open.
    pub run: String,
}

pub fn stream_of(id: &str) -> Name {
    Name::stored(&format!("{PREFIX}{id}"))
}
