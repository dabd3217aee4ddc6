//! The loads that need more than a URL, such as a restart or the size of the heap: `cargo bench -- NAME...`, or all of
//! them without a name. `durable-streams bench` has the others.
//!
//! Each starts its own servers on loopback, checks what it reads back, and prints what it measured.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod braid;
mod bucket;
mod capacity;
mod chart;
mod client;
mod cluster;
mod cluster_costs;
mod comparisons;
mod contention;
mod costs;
mod editing;
mod features;
#[allow(dead_code)]
#[path = "../server/support/https.rs"]
mod https;
#[allow(dead_code)]
#[path = "../server/support/links.rs"]
mod links;
mod long_streams;
#[allow(dead_code)]
#[path = "../server/support/nats.rs"]
mod nats;
#[allow(dead_code)]
#[path = "../server/support/relay.rs"]
mod relay;
mod scaling;
mod server;
#[allow(dead_code)]
#[path = "../server/support/volume.rs"]
mod volume;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const LOADS: [&str; 38] = [
    "peer",
    "tails",
    "two-cores",
    "readers",
    "braid",
    "million",
    "ten-million",
    "ten-gigabytes",
    "more-streams",
    "longer-stream",
    "seek",
    "join",
    "many-keys",
    "listing",
    "many-producers",
    "many-forks",
    "large-request",
    "jwt",
    "idle-sse",
    "proxy",
    "proxy-http2",
    "subscriptions",
    "cluster",
    "cluster-long",
    "cluster-many",
    "cluster-subscriptions",
    "cluster-tables",
    "long-history",
    "overlap",
    "offline",
    "editing",
    "large-json",
    "bucket-cost",
    "bucket-ack",
    "bucket-restore",
    "bucket-reads",
    "bucket-requests",
    "archives",
];

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let mut names: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if names.is_empty() {
        names = LOADS.map(String::from).into();
    }
    for name in names {
        println!("{name}");
        match name.as_str() {
            "peer" => comparisons::peer(),
            "tails" => comparisons::tails(),
            "two-cores" => comparisons::two_cores(),
            "readers" => comparisons::two_loads(["append-beside-readers", "append-1k"], "per_second"),
            "braid" => comparisons::two_loads(["fanout-braid", "fanout-1k"], "p50_ms"),
            "million" => capacity::many_streams(1_000_000).await,
            "ten-million" => capacity::many_streams(10_000_000).await,
            "ten-gigabytes" => capacity::ten_gigabytes().await,
            "more-streams" => scaling::more_streams().await,
            "longer-stream" => scaling::longer_stream().await,
            "seek" => long_streams::seek().await,
            "join" => long_streams::join().await,
            "many-keys" => long_streams::many_keys().await,
            "listing" => scaling::listing().await,
            "many-producers" => costs::many_producers().await,
            "many-forks" => costs::many_forks().await,
            "large-request" => costs::large_request().await,
            "jwt" => contention::jwt().await,
            "idle-sse" => capacity::idle_sse().await,
            "proxy" => features::proxy().await,
            "proxy-http2" => features::proxy_http2().await,
            "subscriptions" => features::subscriptions().await,
            "cluster" => cluster::cluster().await,
            "cluster-long" => cluster_costs::long_stream().await,
            "cluster-many" => cluster_costs::many_streams().await,
            "cluster-subscriptions" => cluster_costs::many_subscriptions().await,
            "cluster-tables" => cluster_costs::producers_and_forks().await,
            "long-history" => braid::long_history().await,
            "overlap" => editing::overlap().await,
            "offline" => editing::offline().await,
            "editing" => editing::long_session().await,
            "large-json" => braid::large_json().await,
            _ if name.starts_with("bucket-") && !bucket::Bucket::is_available() => {}
            "bucket-cost" => bucket::cost().await,
            "bucket-ack" => bucket::acknowledgements().await,
            "bucket-restore" => bucket::restore().await,
            "bucket-reads" => bucket::cold_reads().await,
            "bucket-requests" => bucket::requests().await,
            "archives" => bucket::archives().await,
            _ => panic!("the loads are {LOADS:?}"),
        }
    }
}

/// The median, with the range beside it.
fn spread(mut figures: Vec<f64>) -> String {
    figures.sort_by(f64::total_cmp);
    format!("{:.2} ({:.2} to {:.2})", figures[figures.len() / 2], figures[0], figures[figures.len() - 1])
}
