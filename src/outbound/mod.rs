//! Requests to other servers, and the keys with which this server signs.
//!
//! Clients choose the URLs of proxy upstreams and of webhooks, so a request to one must not reach an address that the
//! operator has not allowed. All such requests go through [`Outbound`], and the caller states a [`Reach`]: the class of
//! addresses that this request may connect to. `guard` decides which addresses belong to each class.
//!
//! `keys` holds the server's HMAC and Ed25519 keys, which sign proxy URLs, wake tokens and webhook calls. They are kept
//! in a hidden stream, so they survive restarts, and every node of a cluster has the same ones.
//!
//! # Invariants
//!
//! - A numeric host is checked before the request. A name is checked inside the resolver, and the connection uses
//!   exactly the addresses that were checked, so a second DNS answer cannot redirect it.
//! - No redirect is followed and no HTTP proxy is used, since either would bypass that check.
//! - Errors leave out the URL, which may hold a secret.

mod guard;
mod keys;

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::redirect::Policy;
use reqwest::{Client, Request, Response};

pub use self::guard::{Forbidden, Reach};
pub use self::keys::{Keyring, Keys, random_id};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const IDLE_CONNECTIONS_PER_HOST: usize = 32;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Forbidden(#[from] Forbidden),
    #[error("{0}")]
    Unreachable(String),
}

/// Each reach has a pool of its own, so that a connection never serves a request that could not have made it.
#[derive(Default)]
pub struct Outbound([OnceLock<Result<Client, String>>; 3]);

impl Outbound {
    pub async fn send(&self, request: Request, reach: Reach) -> Result<Response, Failure> {
        reach.check_url(request.url())?;
        let client = self.0[reach as usize].get_or_init(|| client(reach)).clone().map_err(Failure::Unreachable)?;
        client.execute(request).await.map_err(|error| {
            let forbidden = causes(&error).find_map(|cause| cause.downcast_ref::<Forbidden>()).copied();
            forbidden.map_or_else(|| Failure::Unreachable(describe(error)), Failure::Forbidden)
        })
    }
}

fn client(reach: Reach) -> Result<Client, String> {
    let builder = || {
        let builder = Client::builder().no_proxy().redirect(Policy::none()).dns_resolver(Arc::new(Resolver(reach)));
        builder.connect_timeout(CONNECT_TIMEOUT).pool_max_idle_per_host(IDLE_CONNECTIONS_PER_HOST)
    };
    builder().build().or_else(|error| {
        tracing::warn!("no https server can be verified: {}", describe(error));
        builder().tls_certs_only([]).build().map_err(describe)
    })
}

struct Resolver(Reach);

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let reach = self.0;
        Box::pin(async move {
            let lookup =
                async { Ok(tokio::net::lookup_host((name.as_str(), 0)).await?.map(|socket| socket.ip()).collect()) };
            let addresses = reach.resolve(lookup).await?;
            Ok(Box::new(addresses.into_iter().map(|address| SocketAddr::new(address, 0))) as Addrs)
        })
    }
}

fn causes(error: &reqwest::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(Some(error as &dyn Error), |&error| error.source())
}

/// Describes an error with its causes, and without the URL, which may hold a secret.
pub fn describe(error: reqwest::Error) -> String {
    causes(&error.without_url()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

pub type Chunks = BoxStream<'static, io::Result<Bytes>>;

/// The body as it was sent, with errors that leave the URL out.
pub fn chunks(response: Response) -> Chunks {
    response.bytes_stream().map_err(|error| io::Error::other(describe(error))).boxed()
}

/// Fills `body` up to `limit`. What has come stays there if the rest breaks off, or the caller stops waiting.
pub async fn read_at_most(mut chunks: Chunks, limit: usize, body: &mut Vec<u8>) -> io::Result<()> {
    while body.len() < limit
        && let Some(chunk) = chunks.try_next().await?
    {
        body.extend_from_slice(&chunk[..chunk.len().min(limit - body.len())]);
    }
    Ok(())
}
