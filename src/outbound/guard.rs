//! Which addresses a request may go to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};
use reqwest::Url;

const fn v4(octets: [u8; 4], bits: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::from_octets(octets), bits)
}

const fn v6(first: u16, second: u16, bits: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(first, second, 0, 0, 0, 0, 0, 0), bits)
}

/// IANA's special-purpose ranges, everything from 224.0.0.0 up, and Azure's platform address, 168.63.129.16.
const SPECIAL_V4: [Ipv4Net; 15] = [
    v4([0, 0, 0, 0], 8),
    v4([10, 0, 0, 0], 8),
    v4([100, 64, 0, 0], 10),
    v4([127, 0, 0, 0], 8),
    v4([168, 63, 129, 16], 32),
    v4([169, 254, 0, 0], 16),
    v4([172, 16, 0, 0], 12),
    v4([192, 0, 0, 0], 24),
    v4([192, 0, 2, 0], 24),
    v4([192, 88, 99, 0], 24),
    v4([192, 168, 0, 0], 16),
    v4([198, 18, 0, 0], 15),
    v4([198, 51, 100, 0], 24),
    v4([203, 0, 113, 0], 24),
    v4([224, 0, 0, 0], 3),
];
const GLOBAL_V6: Ipv6Net = v6(0x2000, 0, 3);
/// Within that: protocol assignments such as Teredo, documentation, and 6to4.
const SPECIAL_V6: [Ipv6Net; 4] = [v6(0x2001, 0, 23), v6(0x2001, 0xDB8, 32), v6(0x2002, 0, 16), v6(0x3FFF, 0, 20)];
/// A gateway passes these on to the IPv4 address in their last bits.
const NAT64: Ipv6Net = v6(0x64, 0xFF9B, 96);

fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => !SPECIAL_V4.iter().any(|network| network.contains(&address)),
        IpAddr::V6(address) if NAT64.contains(&address) => {
            is_public(Ipv4Addr::from_bits(address.to_bits() as u32).into())
        }
        IpAddr::V6(address) => {
            GLOBAL_V6.contains(&address) && !SPECIAL_V6.iter().any(|network| network.contains(&address))
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Public,
    /// This machine alone.
    Loopback,
    /// For a host that the operator has named.
    Any,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("its host is, or resolves to, a private or otherwise special address")]
pub struct Forbidden;

impl Reach {
    fn check(self, address: IpAddr) -> Result<(), Forbidden> {
        let is_allowed = match self {
            Self::Public => is_public(address),
            Self::Loopback => address.to_canonical().is_loopback(),
            Self::Any => true,
        };
        is_allowed.then_some(()).ok_or(Forbidden)
    }

    /// Parsing has turned every numeric spelling of a host, such as `0x7f.1`, into the usual one.
    pub fn check_url(self, url: &Url) -> Result<(), Forbidden> {
        url.host_str()
            .unwrap_or_default()
            .trim_matches(['[', ']'])
            .parse()
            .map_or(Ok(()), |address| self.check(address))
    }

    /// If any address of a name is forbidden, the whole name is.
    pub(super) fn check_all(self, addresses: &[IpAddr]) -> Result<(), Forbidden> {
        addresses.iter().try_for_each(|&address| self.check(address))
    }
}

/// Nothing here opens a socket.
#[cfg(test)]
mod tests {
    use super::*;

    fn admits(reach: Reach, host: &str) -> bool {
        reach.check_url(&Url::parse(&format!("https://{host}/")).unwrap()).is_ok()
    }

    #[test]
    fn special_addresses_are_refused_in_every_spelling() {
        let hosts = "0 0.0.0.0 10.0.0.1 100.127.0.1 127.0.0.1 127.1 2130706433 0x7f.1 0177.0.0.1 127.0.0.1. ①②⑦.0.0.1 \
            169.254.169.254 0xA9FEA9FE 172.31.255.255 192.168.0.1 192.0.0.192 198.19.0.1 224.0.0.1 255.255.255.255 \
            [::] [::1] [::ffff:127.0.0.1] [::ffff:a00:1] [::10.0.0.1] [64:ff9b::a00:1] [64:ff9b:1::1] [2002:a00:1::] \
            [2001::1] [2001:db8::1] [fc00::1] [fd00:ec2::254] [fe80::1] [fec0::1] [ff02::1]";
        for host in hosts.split(' ') {
            assert!(!admits(Reach::Public, host) && admits(Reach::Any, host), "{host}");
        }
    }

    #[test]
    fn their_public_neighbours_are_admitted() {
        for host in [
            "9.255.255.255",
            "11.0.0.0",
            "100.128.0.0",
            "172.32.0.0",
            "[::ffff:11.0.0.0]",
            "[64:ff9b::b00:0]",
            "[2600::1]",
        ] {
            assert!(admits(Reach::Public, host) && !admits(Reach::Loopback, host), "{host}");
        }
    }

    #[test]
    fn a_name_is_judged_by_all_of_its_addresses() {
        let check = |reach: Reach, answer: &str| {
            reach.check_all(&answer.split(' ').map(|address| address.parse().unwrap()).collect::<Vec<_>>())
        };
        assert_eq!(check(Reach::Public, "11.0.0.1 2600::1"), Ok(()));
        assert_eq!(check(Reach::Public, "11.0.0.1 ::ffff:10.0.0.1"), Err(Forbidden));
        assert_eq!(check(Reach::Loopback, "127.0.0.1 ::1"), Ok(()));
        assert_eq!(check(Reach::Loopback, "10.0.0.1"), Err(Forbidden));
        assert_eq!(check(Reach::Any, "10.0.0.1"), Ok(()));
    }
}
