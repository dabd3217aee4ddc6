//! Two nodes on three NATS servers, beside bare conditional publishes to the same cluster.

use std::cell::Cell;
use std::time::{Duration, Instant};

use async_nats::header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE;
use futures_util::future::join_all;
use serde_json::Value;

use crate::nats::Nats;
use crate::server::{self, Server};
use crate::spread;

const ROUNDS: usize = 5;
const SECONDS: u64 = 5;
const SHARDS: usize = 8;

fn bench(load: &str, [writing, reading]: [&Server; 2], figure: &str) -> f64 {
    let [url, read_url] = [writing, reading].map(|node| format!("http://{}", node.address));
    let flags = [load, "--duration", &format!("{SECONDS}s"), "--url", &url, "--read-url", &read_url];
    server::bench("0,1", &flags).unwrap()[figure].as_f64().unwrap()
}

/// As `append-1k`: 256 at a time, of 256 bytes, to 1,024 subjects in the nodes' own JetStream streams.
async fn bare_publishes_per_second(nats: &Nats, round: usize) -> f64 {
    let (client, count, started) = (nats.client().await, Cell::new(0), Instant::now());
    let write = async |writer: usize| {
        let mut lasts = [0; 4];
        for own_index in (0..4).cycle().take_while(|_| started.elapsed().as_secs() < SECONDS) {
            let (number, mut headers) = (4 * writer + own_index, async_nats::HeaderMap::new());
            headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, lasts[own_index].to_string());
            let subject = format!("ds.{}.bare-{round}-{number}", (writer + own_index) % SHARDS);
            let ack = client.request_with_headers(subject, headers, vec![b'x'; 256].into()).await.unwrap();
            lasts[own_index] =
                serde_json::from_slice::<Value>(&ack.payload).unwrap()["seq"].as_u64().filter(|&seq| seq > 0).unwrap();
            count.update(|count| count + 1);
        }
    };
    join_all((0..256).map(write)).await;
    f64::from(count.get()) / started.elapsed().as_secs_f64()
}

/// From killing a leader until each of 64 streams has taken an append.
async fn failover_seconds(nats: &Nats, node: &Server) -> f64 {
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    let insist = async |method: reqwest::Method, stream: usize| {
        let request = client.request(method, format!("http://{}/v1/stream/failover-{stream}", node.address));
        let request = request.header("content-type", "text/plain").body("x");
        while !request.try_clone().unwrap().send().await.unwrap().status().is_success() {}
    };
    join_all((0..64).map(|stream| insist(reqwest::Method::PUT, stream))).await;
    let (leader, started) = (nats.leader_of("ds_0").await, Instant::now());
    nats.kill(leader);
    join_all((0..64).map(|stream| insist(reqwest::Method::POST, stream))).await;
    let took = started.elapsed().as_secs_f64();
    nats.revive(leader);
    tokio::time::sleep(Duration::from_secs(10)).await;
    took
}

pub async fn cluster() {
    let nats = Nats::start(3, &[]);
    let nodes = [(); 2].map(|()| Server::with_flags("exec", &["--nats-url", &nats.urls()]));
    let [first, second] = nodes.each_ref();
    let (mut bare, mut appends) = (Vec::new(), Vec::new());
    for round in 0..ROUNDS {
        bare.push(bare_publishes_per_second(&nats, round).await);
        appends.push(bench("append-1k", [first, second], "per_second"));
        // The streams' space is given back meanwhile.
        tokio::time::sleep(Duration::from_secs(15)).await;
    }
    let shares = appends.iter().zip(&bare).map(|(appends, bare)| appends / bare).collect();
    println!("  {} appends/s, {} bare publishes/s, ratio {}", spread(appends), spread(bare), spread(shares));
    let thrice = |load, nodes, figure| spread((0..3).map(|_| bench(load, nodes, figure)).collect());
    println!("  a lone writer: {} ms", thrice("append-lone", [first, second], "p50_ms"));
    println!("  to a reader on the same node: {} ms", thrice("delivery", [first, first], "p50_ms"));
    println!("  to a reader on another node: {} ms", thrice("delivery", [first, second], "p50_ms"));
    println!("  one stream: {} appends/s", thrice("append-hot", [first, second], "per_second"));
    let mut failovers = Vec::new();
    for _ in 0..3 {
        failovers.push(failover_seconds(&nats, first).await);
    }
    println!("  failover: {} s", spread(failovers));
}
