//! `health`, which spares a container image an HTTP client.

use std::time::Duration;

use clap::Args;
use reqwest::{Client, StatusCode};

use super::{Outcome, values};

const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Health {
    /// The address that the server listens on
    #[arg(long, env = "DS_HOST", default_value = "127.0.0.1")]
    host: String,
    /// The port that the server listens on
    #[arg(long, env = "DS_PORT", default_value_t = 4437, value_parser = values::port)]
    port: u16,
}

impl Health {
    pub fn run(self) -> Outcome {
        let address = match self.host.trim_matches(['[', ']']) {
            // Both take IPv4, and a container may have no IPv6.
            "0.0.0.0" | "::" => format!("127.0.0.1:{}", self.port),
            ipv6 if ipv6.contains(':') => format!("[{ipv6}]:{}", self.port),
            host => format!("{host}:{}", self.port),
        };
        // The certificate names the server's public host, and this sends nothing worth protecting.
        let client = Client::builder().no_proxy().timeout(TIMEOUT).tls_danger_accept_invalid_certs(true).build()?;
        let ask = async |scheme| {
            Ok::<_, reqwest::Error>(client.get(format!("{scheme}://{address}/healthz")).send().await?.status())
        };
        let status = tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            match ask("http").await {
                Ok(StatusCode::BAD_REQUEST) => ask("https").await,
                answer => answer,
            }
        });
        match status {
            Ok(StatusCode::OK) => Ok(()),
            Ok(status) => Err(format!("the server at {address} answers {status}").into()),
            Err(_) => Err(format!("no server answers at {address}").into()),
        }
    }
}
