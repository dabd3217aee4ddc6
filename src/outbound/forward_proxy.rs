//! The forward proxy that `HTTPS_PROXY` names, and the hosts that `NO_PROXY` exempts from it.

use std::net::IpAddr;

use axum::http::{HeaderValue, Method, header};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http_body_util::Empty;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use reqwest::Url;

use super::connection::{Socket, USER_AGENT};
use super::failure::Failure;

pub struct ForwardProxy {
    pub url: Url,
    exemptions: String,
}

impl ForwardProxy {
    pub fn from_environment() -> Option<Self> {
        let variable = |names: [&str; 2]| {
            let values = names.into_iter().filter_map(|name| std::env::var(name).ok());
            values.map(|value| value.trim().trim_matches(['"', '\'']).to_owned()).find(|value| !value.is_empty())
        };
        let text = variable(["HTTPS_PROXY", "https_proxy"])?;
        let url = Url::parse(&if text.contains("://") { text } else { format!("http://{text}") });
        let Some(url) = url.ok().filter(|url| matches!(url.scheme(), "http" | "https")) else {
            // The value is left out, since it may hold a password.
            tracing::warn!("HTTPS_PROXY is ignored, since it is not a URL such as http://proxy.example.com:3128");
            return None;
        };
        Some(Self { url, exemptions: variable(["NO_PROXY", "no_proxy"]).unwrap_or_default().to_ascii_lowercase() })
    }

    pub fn is_bypassed_for(&self, host: &str, port: u16) -> bool {
        let entries = self.exemptions.split([',', ' ', '\t', '\n']);
        entries.filter(|entry| !entry.is_empty()).any(|entry| exempts(entry, host, port))
    }

    /// Asks the proxy at the other end of `socket` to connect it to `target`, which is a host and a port.
    pub async fn open_tunnel(&self, socket: Box<dyn Socket>, target: &str) -> Result<Box<dyn Socket>, Failure> {
        let request = hyper::Request::builder().method(Method::CONNECT).uri(target);
        let request = request.header(header::HOST, target).header(header::USER_AGENT, USER_AGENT);
        let mut request = request.body(Empty::<Bytes>::new()).map_err(Failure::unreachable)?;
        request.headers_mut().extend(self.credentials().map(|value| (header::PROXY_AUTHORIZATION, value)));
        let (mut sender, driver) = http1::handshake(TokioIo::new(socket)).await.map_err(Failure::unreachable)?;
        tokio::spawn(driver.with_upgrades());
        let response = sender.send_request(request).await.map_err(Failure::unreachable)?;
        if !response.status().is_success() {
            return Err(Failure::Unreachable(format!("it answered {}", response.status())));
        }
        Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await.map_err(Failure::unreachable)?)))
    }

    fn credentials(&self) -> Option<HeaderValue> {
        let pair = format!("{}:{}", self.url.username(), self.url.password().unwrap_or_default());
        let encoded = STANDARD.encode(percent_decode_str(&pair).collect::<Vec<u8>>());
        (pair != ":").then(|| format!("Basic {encoded}").try_into().ok())?
    }
}

/// `NO_PROXY` has no specification. This takes each form that curl or Go does, since a host's settings serve both.
fn exempts(entry: &str, host: &str, port: u16) -> bool {
    let address = |text: &str| text.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let entry = match entry.rsplit_once(':').map(|(name, only)| (name, only.parse::<u16>())) {
        Some((name, Ok(only))) if address(entry).is_none() && only == port => name,
        _ => entry,
    };
    let (domain, name) = (entry.trim_start_matches('*').trim_matches('.'), host.trim_end_matches('.'));
    match address(host) {
        _ if entry == "*" => true,
        Some(host) => address(entry) == Some(host) || entry.parse().is_ok_and(|network: IpNet| network.contains(&host)),
        None => name.strip_suffix(domain).is_some_and(|start| start.is_empty() || start.ends_with('.')),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_takes_names_addresses_networks_and_ports() {
        let cases = [
            ("*", "11.0.0.1", true),
            ("example.com", "example.com.", true),
            ("example.com", "api.example.com", true),
            ("example.com", "badexample.com", false),
            (".example.com", "example.com", true),
            ("*.example.com", "a.b.example.com", true),
            ("example.com:443", "example.com", true),
            ("example.com:8443", "example.com", false),
            (".", "example.com", false),
            ("10.0.0.0/8", "10.1.2.3", true),
            ("10.0.0.1:443", "10.0.0.1", true),
            ("0.1", "10.0.0.1", false),
            ("::1", "[::1]", true),
            ("[::1]:443", "[::1]", true),
            ("fd00::/8", "[fd00::443]", true),
            ("fd00::443", "[fd00::443]", true),
        ];
        for (entry, host, expected) in cases {
            assert_eq!(exempts(entry, host, 443), expected, "{entry} {host}");
        }
    }
}
