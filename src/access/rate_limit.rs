//! How many requests each token, or else each address, may make.

use std::convert::Infallible;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU32;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use quick_cache::sync::Cache;

use super::Fingerprint;

/// Beyond this many, the least active are forgotten, and start afresh.
const REMEMBERED_REQUESTERS: usize = 100_000;

/// So many requests in a period, all of which may come at once.
#[derive(Clone, Copy)]
pub struct Rate(Quota);

impl FromStr for Rate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (count, period) = text.trim().split_once('/').unwrap_or((text.trim(), "s"));
        let count = count.parse::<NonZeroU32>().ok().filter(|count| count.get() <= 1_000_000_000);
        match (count, period) {
            (Some(count), "s" | "sec" | "second") => Ok(Self(Quota::per_second(count))),
            (Some(count), "m" | "min" | "minute") => Ok(Self(Quota::per_minute(count))),
            (Some(count), "h" | "hour") => Ok(Self(Quota::per_hour(count))),
            _ => Err("write a rate such as 100/s, 600/m or 5000/h"),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Requester {
    Token(Fingerprint),
    Network(IpAddr),
}

impl Requester {
    /// One IPv6 customer has a whole /64 to send from.
    pub fn at(address: IpAddr) -> Self {
        Self::Network(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        })
    }
}

pub struct RateLimit {
    rate: Rate,
    limiters: Cache<Requester, Arc<DefaultDirectRateLimiter>>,
}

impl RateLimit {
    pub fn new(rate: Rate) -> Self {
        Self { rate, limiters: Cache::new(REMEMBERED_REQUESTERS) }
    }

    /// Counts a request, or says how long it is too early.
    pub fn admit(&self, requester: Requester) -> Result<(), Duration> {
        let fresh = || Ok::<_, Infallible>(Arc::new(RateLimiter::direct(self.rate.0)));
        let Ok(limiter) = self.limiters.get_or_insert_with(&requester, fresh);
        limiter.check().map_err(|refusal| refusal.wait_time_from(limiter.clock().now()))
    }
}
