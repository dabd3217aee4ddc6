//! The upstream URLs that the operator allows. Both a pattern and a URL are parsed before they are compared.

use std::borrow::Cow;
use std::str::FromStr;

use percent_encoding::{percent_decode, percent_decode_str};
use reqwest::Url;

use crate::access::Glob;
use crate::outbound::Reach;

const FORM: &str =
    "write a pattern such as https://api.example.com/v1/**, https://*.example.com/** or http://localhost:*/**";

#[derive(Clone, Debug)]
enum Hosts {
    Named(String),
    /// Those that end in this, which starts with a dot.
    Below(String),
    All,
}

impl Hosts {
    /// How far a request to `host` may reach, if it is one of these.
    fn reach(&self, host: &str) -> Option<Reach> {
        match self {
            Self::Named(named) => (named == host).then_some(Reach::Any),
            Self::Below(parent) => host.ends_with(parent).then_some(Reach::Public),
            Self::All => Some(Reach::Public),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Allowed {
    scheme: String,
    hosts: Hosts,
    /// None allows any.
    port: Option<u16>,
    paths: Glob,
}

impl FromStr for Allowed {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = text.split_once("://").filter(|_| !text.contains(['?', '#', '\\'])).ok_or(FORM)?;
        let (authority, path) = rest.split_once('/').unwrap_or((rest, "**"));
        let (authority, has_any_port) = authority.strip_suffix(":*").map_or((authority, false), |host| (host, true));
        // A plain label stands in for the star while the rest is normalised.
        let (has_star, rest) = authority.strip_prefix('*').map_or((false, authority), |rest| (true, rest));
        let url = Url::parse(&format!("{scheme}://{}{rest}", if has_star { "x" } else { "" })).map_err(|_| FORM)?;
        let host = host_of(&url).filter(|_| !rest.contains('*')).ok_or(FORM)?;
        let hosts = match host.strip_prefix('x').filter(|_| has_star) {
            None if !has_star => Hosts::Named(host.into()),
            Some("") => Hosts::All,
            Some(parent) if parent.starts_with('.') => Hosts::Below(parent.into()),
            _ => return Err(FORM),
        };
        let paths = path.strip_suffix('/').unwrap_or(path).parse().map_err(|_| FORM)?;
        Ok(Self {
            scheme: url.scheme().into(),
            hosts,
            port: url.port_or_known_default().filter(|_| !has_any_port),
            paths,
        })
    }
}

impl Allowed {
    pub fn has_any_host(&self) -> bool {
        matches!(self.hosts, Hosts::All)
    }

    pub fn takes_host_of(&self, url: &Url) -> bool {
        host_of(url).is_some_and(|host| self.hosts.reach(host).is_some())
    }
}

/// None unless the URL is for HTTP and has no user in it.
fn host_of(url: &Url) -> Option<&str> {
    let is_plain = matches!(url.scheme(), "http" | "https") && !url.authority().contains('@');
    url.host_str().filter(|_| is_plain).map(|host| host.strip_suffix('.').unwrap_or(host))
}

/// How far a request for `url` may reach, if it is allowed at all.
pub fn reach(allowed: &[Allowed], url: &Url) -> Option<Reach> {
    let host = host_of(url)?;
    let decoded: Vec<Cow<[u8]>> = url.path_segments()?.map(|segment| percent_decode_str(segment).into()).collect();
    // Parsing has resolved the plain `..`. Servers that trim, or decode twice, would resolve these too.
    let twice: Vec<u8> = percent_decode(&decoded.join(&b'/')).collect();
    if twice.split(|byte| b"/\\;\0".contains(byte)).any(|part| part.trim_ascii() == b"..") {
        return None;
    }
    // Servers differ in whether an encoded slash parts segments and an empty one counts, so both must be allowed.
    let mut as_sent: Vec<&[u8]> = decoded.iter().map(|segment| &**segment).collect();
    as_sent.pop_if(|last| last.is_empty());
    let parts = decoded.iter().flat_map(|segment| segment.split(|byte| b"/\\".contains(byte)));
    let readings = [as_sent, parts.filter(|part| !matches!(*part, b"" | b".")).collect()];
    let matching = allowed.iter().filter(|allowed| {
        let has_path = |path: &Vec<&[u8]>| {
            allowed.paths.matches_segments(path) || allowed.paths.matches_segments(&[&path[..], &[b""]].concat())
        };
        readings.iter().all(has_path)
            && allowed.scheme == url.scheme()
            && allowed.port.is_none_or(|port| url.port_or_known_default() == Some(port))
    });
    matching.filter_map(|allowed| allowed.hosts.reach(host)).max_by_key(|&reach| reach == Reach::Any)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_what_a_url_means_and_not_its_text() {
        let patterns = [
            "https://API.example.com/v1/**",
            "https://*.example.org/**",
            "http://localhost:*/**",
            "http://[::1]:81/a/*",
        ];
        let allowed = patterns.map(|pattern| pattern.parse().unwrap());
        let cases = [
            ("HTTPS://api.EXAMPLE.com.:443/v1/chat?x=/../", Some(Reach::Any)),
            ("https://api.example.com/v%31", Some(Reach::Any)),
            ("https://api.example.com/v1/a%2Fb/", Some(Reach::Any)),
            ("https://api.example.com/v1/../admin", None),
            ("https://api.example.com/v1/%2e%2E/admin", None),
            ("https://api.example.com/v1/..%2Fadmin", None),
            ("https://api.example.com/v1/..;/admin", None),
            ("https://api.example.com/v1\\..\\admin", None),
            ("https://api.example.com/v10/chat", None),
            ("https://api.example.com:8443/v1/chat", None),
            ("http://api.example.com/v1/chat", None),
            ("https://api.example.com.evil.example/v1/chat", None),
            ("https://api.example.com@evil.example/v1/chat", None),
            ("https://user@api.example.com/v1/chat", None),
            ("https://a.b.example.org", Some(Reach::Public)),
            ("https://example.org/", None),
            ("https://evilexample.org/", None),
            ("https://evil.example/a.example.org/", None),
            ("https://evil.example#.example.org/", None),
            ("http://localhost:9/", Some(Reach::Any)),
            ("http://127.0.0.1:9/", None),
            ("http://[0::1]:81/a/b", Some(Reach::Any)),
            ("http://[::1]:81/a/b/c", None),
            ("http://[::1]:81/a/b%2Fc", None),
            ("https://api.example.com/v1/%252e%252e/admin", None),
        ];
        for (url, expected) in cases {
            assert_eq!(reach(&allowed, &Url::parse(url).unwrap()), expected, "{url}");
        }
    }

    #[test]
    fn a_pattern_that_could_be_misread_is_refused() {
        for pattern in [
            "example.com/**",
            "ftp://example.com",
            "https://example.com/",
            "https://*example.com",
            "https://a.*.com",
            "https://a.com/x?y",
            "https://u@a.com",
            "https://a.com/x**",
        ] {
            assert!(pattern.parse::<Allowed>().is_err(), "{pattern}");
        }
    }
}
