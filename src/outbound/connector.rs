//! Opening a connection: resolving and checking the address, then TCP or a tunnel, then TLS.

use std::convert::Infallible;
use std::future::ready;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use axum::http::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use reqwest::Url;
use tokio::time::timeout;
use tower::{ServiceExt, service_fn};

use super::connection::{Connection, Socket};
use super::failure::Failure;
use super::forward_proxy::ForwardProxy;
use super::guard::Reach;
use super::tls::{HTTP1, HTTP2, TlsClient};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// Probes keep a NAT gateway from forgetting a connection while a model thinks.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// Requests may share an idle connection only if all of this is equal. It includes the reach, so that a connection
/// never serves a request that could not have made it.
#[derive(PartialEq, Eq)]
pub struct Destination {
    is_secure: bool,
    /// An IPv6 address keeps its brackets.
    host: String,
    port: u16,
    reach: Reach,
}

impl Destination {
    pub fn of(url: &Url, reach: Reach) -> Self {
        let (host, port) = (url.host_str().unwrap_or_default().into(), url.port_or_known_default().unwrap_or_default());
        Self { is_secure: url.scheme() == "https", host, port, reach }
    }

    /// The addresses to connect to. If any of them is forbidden, the whole name is refused.
    async fn resolve(&self) -> Result<Vec<IpAddr>, Failure> {
        let found = tokio::net::lookup_host((self.host.trim_matches(['[', ']']), self.port)).await;
        let addresses: Vec<IpAddr> = found.map_err(Failure::unreachable)?.map(|socket| socket.ip()).collect();
        self.reach.check_all(&addresses)?;
        Ok(addresses)
    }
}

pub struct Connector {
    tls: TlsClient,
    proxy: Option<ForwardProxy>,
}

impl Connector {
    pub fn from_environment() -> Self {
        Self { tls: TlsClient::default(), proxy: ForwardProxy::from_environment() }
    }

    pub async fn connect(&self, to: &Destination) -> Result<Connection, Failure> {
        let connect = async {
            let uses = |proxy: &&ForwardProxy| {
                to.is_secure && to.reach != Reach::Loopback && !proxy.is_bypassed_for(&to.host, to.port)
            };
            let socket = match self.proxy.as_ref().filter(uses) {
                Some(proxy) => self.through(proxy, to).await?,
                None => connect_directly(to).await?,
            };
            if !to.is_secure {
                return Connection::http1(socket).await.map_err(Failure::unreachable);
            }
            let socket = Box::new(self.tls.connect(&to.host, socket, &[HTTP2, HTTP1]).await?);
            let connection =
                if socket.speaks_http2() { Connection::http2(socket).await } else { Connection::http1(socket).await };
            connection.map_err(Failure::unreachable)
        };
        let overdue = |_| Failure::Unreachable(format!("connecting took more than {CONNECT_TIMEOUT:?}"));
        timeout(CONNECT_TIMEOUT, Box::pin(connect)).await.map_err(overdue)?
    }

    /// A host that the operator has named goes to the proxy by that name. Any other goes as an address that has been
    /// checked, since the proxy's own DNS answer could be a private address.
    async fn through(&self, proxy: &ForwardProxy, to: &Destination) -> Result<Box<dyn Socket>, Failure> {
        let mut targets = vec![format!("{}:{}", to.host, to.port)];
        if to.reach != Reach::Any {
            let mut addresses = to.resolve().await?;
            // More proxies can reach IPv4.
            addresses.sort_by_key(IpAddr::is_ipv6);
            targets = addresses.into_iter().map(|address| SocketAddr::new(address, to.port).to_string()).collect();
        }
        let mut cause = "the host has no address".to_owned();
        for target in targets {
            match self.tunnel(proxy, &target).await {
                Ok(socket) => return Ok(socket),
                Err(failure) => cause = failure.to_string(),
            }
        }
        Err(Failure::Unreachable(format!("the HTTPS_PROXY gave no tunnel: {cause}")))
    }

    async fn tunnel(&self, proxy: &ForwardProxy, target: &str) -> Result<Box<dyn Socket>, Failure> {
        let to = Destination::of(&proxy.url, Reach::Any);
        let mut socket = connect_directly(&to).await?;
        if to.is_secure {
            socket = Box::new(self.tls.connect(&to.host, socket, &[HTTP1]).await?);
        }
        proxy.open_tunnel(socket, target).await
    }
}

/// hyper's connector tries each address, and races IPv4 against IPv6.
async fn connect_directly(to: &Destination) -> Result<Box<dyn Socket>, Failure> {
    let addresses: Vec<SocketAddr> = to.resolve().await?.into_iter().map(|address| (address, to.port).into()).collect();
    let checked = service_fn(move |_| ready(Ok::<_, Infallible>(addresses.clone().into_iter())));
    let mut connector = HttpConnector::new_with_resolver(checked);
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
    connector.set_keepalive(Some(KEEP_ALIVE));
    connector.set_keepalive_interval(Some(KEEP_ALIVE));
    let target: Uri = format!("http://{}:{}", to.host, to.port).parse().map_err(Failure::unreachable)?;
    Ok(Box::new(connector.oneshot(target).await.map_err(Failure::unreachable)?.into_inner()))
}
