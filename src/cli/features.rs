//! The flags of the proxy and of subscriptions.

use std::time::Duration;

use clap::Args;
use clap::builder::BoolishValueParser;

use super::{proxy_headers, values};
use crate::http::{self, PROXY_PATH};
use crate::proxy::{self, Allowed, StrippedHeader};
use crate::{server, subscriptions};

#[derive(Args)]
#[command(next_help_heading = "Proxy")]
pub struct ProxyFlags {
    /// Turn the proxy on, for the upstreams that match, such as https://api.example.com/v1/**; repeatable
    #[arg(long, env = "DS_PROXY_ALLOW", value_name = "PATTERN", value_delimiter = ',', value_parser = values::trimmed::<Allowed>)]
    proxy_allow: Vec<Allowed>,
    /// Attach a header for the upstreams that match: 'PATTERN NAME: VALUE', with {env:NAME} or {file:PATH} for a secret; repeatable
    #[arg(long, env = "DS_PROXY_HEADER", value_name = "RULE", hide_env_values = true)]
    proxy_header: Vec<String>,
    /// Keep a client's header from upstreams, such as cookie or cf-*; repeatable
    #[arg(long, env = "DS_PROXY_STRIP_HEADER", value_name = "NAME", value_delimiter = ',', value_parser = values::trimmed::<StrippedHeader>)]
    proxy_strip_header: Vec<StrippedHeader>,
    /// How long a signed URL is valid
    #[arg(long, env = "DS_PROXY_URL_EXPIRY", value_name = "TIME", default_value = "24h", value_parser = values::duration)]
    proxy_url_expiry: Duration,
    /// How long a response is kept, from its start
    #[arg(long, env = "DS_PROXY_STREAM_TTL", value_name = "TIME", default_value = "24h", value_parser = values::duration)]
    proxy_stream_ttl: Duration,
    /// How long an upstream may take to send its headers
    #[arg(long, env = "DS_PROXY_HEADER_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = values::duration)]
    proxy_header_timeout: Duration,
    /// The longest pause within an upstream's body
    #[arg(long, env = "DS_PROXY_IDLE_TIMEOUT", value_name = "TIME", default_value = "10m", value_parser = values::duration)]
    proxy_idle_timeout: Duration,
    /// The most upstream requests at once [default: a third of the limit on open files, from 2048 to 8192]
    #[arg(long, env = "DS_PROXY_MAX_UPSTREAMS", value_name = "COUNT", value_parser = values::count)]
    proxy_max_upstreams: Option<usize>,
    /// The most that is kept of one response
    #[arg(long, env = "DS_PROXY_MAX_RESPONSE", value_name = "SIZE", default_value = "256MiB", value_parser = values::size)]
    proxy_max_response: usize,
}

impl ProxyFlags {
    pub fn resolve(self, http: &http::Settings) -> Result<Option<proxy::Settings>, String> {
        if self.proxy_allow.is_empty() {
            if !self.proxy_header.is_empty() {
                return Err("--proxy-header needs --proxy-allow, which turns the proxy on".into());
            }
            return Ok(None);
        }
        if http.credentials.is_none() {
            return Err("--proxy-allow needs --auth-token, --jwt-secret or --jwks-url; \
                without one, anybody could send requests as this server"
                .into());
        }
        if format!("{}/", http.root).starts_with(&format!("{PROXY_PATH}/")) {
            return Err(format!("the proxy is at {PROXY_PATH}; choose another --stream-root"));
        }
        Ok(Some(proxy::Settings {
            allowed: self.proxy_allow,
            attached: proxy_headers::resolve(&self.proxy_header)?,
            stripped: self.proxy_strip_header,
            url_lifetime: self.proxy_url_expiry,
            stream_ttl: self.proxy_stream_ttl,
            header_timeout: self.proxy_header_timeout,
            idle_timeout: self.proxy_idle_timeout,
            max_upstreams: self
                .proxy_max_upstreams
                .unwrap_or_else(|| (server::raise_descriptor_limit() / 3).clamp(2048, 8192)),
            max_response: self.proxy_max_response as u64,
        }))
    }
}

#[derive(Args)]
#[command(next_help_heading = "Subscriptions")]
pub struct SubscriptionFlags {
    /// Let webhooks go to this machine, over plain HTTP too
    #[arg(long, env = "DS_WEBHOOK_ALLOW_LOCALHOST", value_parser = BoolishValueParser::new())]
    webhook_allow_localhost: bool,
    /// The most subscriptions
    #[arg(long, env = "DS_MAX_SUBSCRIPTIONS", value_name = "COUNT", default_value = "100000", value_parser = values::count)]
    max_subscriptions: usize,
}

impl SubscriptionFlags {
    pub fn resolve(self) -> subscriptions::Settings {
        subscriptions::Settings {
            allows_localhost: self.webhook_allow_localhost,
            max_subscriptions: self.max_subscriptions,
        }
    }
}
