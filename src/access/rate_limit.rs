//! How many requests each token, or else each address, may make.
//!
//! A request with a wrong token counts against its address. That alone would not slow guessing, since the right guess
//! would count against its own limit and get through. So while an address is over the limit with wrong tokens, it is
//! refused a right one too, unless it has used that token before.

use std::convert::Infallible;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU32;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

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
    /// Until when each address that has sent too many wrong tokens is over the limit.
    guessers: Cache<Requester, Instant>,
    /// The right tokens that each address has used.
    known_tokens: Cache<(Requester, Fingerprint), ()>,
}

impl RateLimit {
    pub fn new(rate: Rate) -> Self {
        Self {
            rate,
            limiters: Cache::new(REMEMBERED_REQUESTERS),
            guessers: Cache::new(REMEMBERED_REQUESTERS),
            known_tokens: Cache::new(REMEMBERED_REQUESTERS),
        }
    }

    /// Counts a request, or says how long it is too early.
    pub fn admit(&self, requester: Requester) -> Result<(), Duration> {
        let fresh = || Ok::<_, Infallible>(Arc::new(RateLimiter::direct(self.rate.0)));
        let Ok(limiter) = self.limiters.get_or_insert_with(&requester, fresh);
        limiter.check().map_err(|refusal| refusal.wait_time_from(limiter.clock().now()))
    }

    /// Like [`RateLimit::admit`], for a request with a wrong token.
    pub fn admit_wrong_token(&self, address: Requester) -> Result<(), Duration> {
        self.admit(address).inspect_err(|&wait| self.guessers.insert(address, Instant::now() + wait))
    }

    /// Refuses a right token that may be a lucky guess, just as a wrong one would be refused.
    pub fn check_for_guessing(&self, address: Requester, token: Fingerprint) -> Result<(), Duration> {
        if self.known_tokens.get(&(address, token)).is_none() {
            self.guessers
                .get(&address)
                .and_then(|until| until.checked_duration_since(Instant::now()))
                .map_or(Ok(()), Err)?;
            self.known_tokens.insert((address, token), ());
        }
        Ok(())
    }
}
