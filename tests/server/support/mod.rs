//! Starting servers, talking to them, and waiting for conditions.

mod bucket;
mod call;
mod events;
mod false_replies;
mod files;
mod https;
mod links;
mod messages;
mod nats;
mod process;
mod relay;
mod remote;
mod volume;

use std::time::Duration;

use tokio::time::{sleep, timeout};

pub use self::bucket::Bucket;
pub use self::call::{Call, Reply, Wire};
pub use self::events::Events;
pub use self::false_replies::{FalseReply, NatsRequest, relay_with_rule};
pub use self::files::{DataDir, SyncFaults, WrongClock};
pub use self::https::Https;
pub use self::links::Link;
pub use self::messages::{Message, Updates};
pub use self::nats::{Nats, free_port};
pub use self::process::{Server, binary, mint, refusal_of, refusal_to_start, run};
pub use self::relay::{Relay, Treatment};
pub use self::remote::{Remote, Visit};
pub use self::volume::Volume;

pub const TEXT: &str = "text/plain";
pub const JSON: &str = "application/json";
pub const BINARY: &str = "application/octet-stream";
pub const JWT_SECRET: &str = "a secret of at least thirty-two bytes";

/// Only reached when a test fails.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(PATIENCE, wait).await.unwrap_or_else(|_| panic!("it never happened that {what}"));
}

/// A server on each store, and one on disk that keeps nothing in memory, so that it reads from segments.
/// The cluster is two nodes that get alternate requests, of which one keeps nothing in memory either.
/// The last has a bucket, and keeps nothing on its disk for long.
pub fn each_store(flags: &[&str]) -> impl Iterator<Item = Server> {
    let tiny_cache = [flags, &["--cache-size", "1"]].concat();
    let further = [(3, nats::NATS_SERVER), (4, bucket::S3_ENDPOINT)].into_iter();
    let further = further.filter_map(|(store, variable)| std::env::var_os(variable).map(|_| store));
    (0..3).chain(further).map(move |store| match store {
        0 => Server::start(flags),
        1 => Server::on_disk(&DataDir::new(), flags),
        2 => Server::on_disk(&DataDir::new(), &tiny_cache),
        3 => Server::in_cluster([flags, &tiny_cache]),
        _ => Bucket::on_s3().restore(&[&tiny_cache[..], &["--ack", "object-store", "--disk-budget", "1"]].concat()),
    })
}

pub fn client() -> reqwest::ClientBuilder {
    reqwest::Client::builder().no_proxy().timeout(PATIENCE)
}

/// Speaks HTTP/2 without TLS. Its windows are wide enough that one stalled response does not block the rest.
pub fn http2_client() -> reqwest::Client {
    let client = client().http2_prior_knowledge();
    client.http2_initial_stream_window_size(1 << 20).http2_initial_connection_window_size(8 << 20).build().unwrap()
}

/// Bytes that are the same for the same seed.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The offset of another position in the same stream.
pub fn moved(offset: &str, by: i64) -> String {
    let (id, position) = offset.split_once('_').unwrap();
    format!("{id}_{:016}", position.parse::<i64>().unwrap() + by)
}
