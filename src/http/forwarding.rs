//! Running behind a reverse proxy: finding a client's real address, and the URL under which it knows the server.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderName, header};
use ipnet::IpNet;

use super::headers;

/// The other end of a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    pub address: IpAddr,
    pub is_secure: bool,
    /// Whether the connection is over `--max-connections`, and was accepted only to be told so.
    pub is_over_limit: bool,
    /// Whether the connection can send a [`Direct`](super::Direct) body.
    pub is_direct: bool,
}

/// What the operator has said about the proxies in front of the server.
pub struct Forwarding {
    /// Without a trailing slash.
    pub public_url: Option<String>,
    pub trusted_proxies: Vec<IpNet>,
}

impl Forwarding {
    /// Each proxy adds the address that it saw, so the last one that is not a trusted proxy's is the last
    /// that cannot be forged.
    pub fn client_address(&self, request: &Parts) -> IpAddr {
        let mut client = peer(request).map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.address);
        let mut hops = self.forwarded(request, &headers::FORWARDED_FOR, "for");
        while self.trusts(client)
            && let Some(address) = hops.pop().and_then(address_of)
        {
            client = address;
        }
        client
    }

    /// A web page can point a domain of its own at 127.0.0.1, and is then of the server's origin. It cannot
    /// do that with an address, or with a name that nobody can register.
    pub fn has_allowed_host(&self, request: &Parts) -> bool {
        let header = request.headers.get(header::HOST).and_then(|host| host.to_str().ok());
        let authority = request.uri.authority().map(Authority::as_str).or(header).unwrap_or_default();
        let host =
            authority[..memchr::memchr(b':', authority.as_bytes()).unwrap_or(authority.len())].trim_end_matches('.');
        let is_local = |last_label: &str| {
            last_label.bytes().all(|byte| byte.is_ascii_digit())
                || ["localhost", "local", "internal", "test"].iter().any(|label| label.eq_ignore_ascii_case(last_label))
        };
        let is_public =
            |url: &String| url.split(['/', ':']).nth(3).is_some_and(|public| public.eq_ignore_ascii_case(host));
        host.rsplit_once('.').is_none_or(|(_, last_label)| is_local(last_label))
            || self.public_url.as_ref().is_some_and(is_public)
    }

    /// The URL at which the client would find a path of this server.
    pub fn url(&self, request: &Parts, path: &str) -> String {
        if let Some(base) = &self.public_url {
            return format!("{base}{path}");
        }
        let is_secure = match self.forwarded(request, &headers::FORWARDED_PROTO, "proto").first() {
            Some(scheme) => scheme.eq_ignore_ascii_case("https"),
            None => peer(request).is_some_and(|peer| peer.is_secure),
        };
        let forwarded = self.forwarded(request, &headers::FORWARDED_HOST, "host").first().copied();
        let asked =
            request.uri.authority().map(Authority::as_str).or(headers::list(&request.headers, &header::HOST).next());
        match forwarded.or(asked).filter(|host| !host.contains('@')).and_then(|host| host.parse::<Authority>().ok()) {
            Some(host) => format!("{}://{host}{path}", if is_secure { "https" } else { "http" }),
            None => path.into(),
        }
    }

    /// The same without its scheme and host, which the client knows better than any proxy has told this server.
    pub fn public_path(&self, path: &str) -> String {
        let prefix = self.public_url.as_ref().and_then(|base| base.splitn(4, '/').nth(3));
        prefix.map_or_else(|| path.into(), |prefix| format!("/{prefix}{path}"))
    }

    /// The path on this server that a URL names. Anything else stays as it is.
    pub fn path<'a>(&self, request: &Parts, url: &'a str) -> &'a str {
        // A proxy that ends TLS need not say so.
        let own_base = self.url(request, "");
        let below =
            |(_, base): (&str, &str)| url.split_once("://").filter(|_| url.starts_with("http"))?.1.strip_prefix(base);
        own_base.split_once("://").and_then(below).unwrap_or(url)
    }

    fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&address.to_canonical()))
    }

    /// What a trusted proxy says in an `X-Forwarded-` header, or else under `key` in `Forwarded`.
    fn forwarded<'a>(&self, request: &'a Parts, name: &HeaderName, key: &str) -> Vec<&'a str> {
        if !peer(request).is_some_and(|peer| self.trusts(peer.address)) {
            return Vec::new();
        }
        if request.headers.contains_key(name) {
            return headers::list(&request.headers, name).collect();
        }
        let pairs = headers::list(&request.headers, &header::FORWARDED)
            .flat_map(|hop| hop.split(';'))
            .filter_map(|pair| pair.split_once('='));
        pairs
            .filter(|(found, _)| found.trim_ascii().eq_ignore_ascii_case(key))
            .map(|(_, value)| value.trim_matches('"'))
            .collect()
    }
}

pub fn peer(request: &Parts) -> Option<&Peer> {
    request.extensions.get()
}

/// Some proxies add the port.
fn address_of(hop: &str) -> Option<IpAddr> {
    hop.parse().map(|socket: SocketAddr| socket.ip()).or_else(|_| hop.trim_matches(['[', ']']).parse()).ok()
}
