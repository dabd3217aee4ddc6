//! What long streams, many streams, producers and forks cost a cluster of two nodes and three NATS servers.

use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::join_all;
use serde_json::json;
use tokio::time::sleep;

use crate::client::{Connection, name, payload, spread_over};
use crate::nats::Nats;
use crate::server::Server;
use crate::spread;

const SHARDS: usize = 8;
/// Each node reads the latest writes once more at its next review, which is at most 30 seconds away.
const UNTIL_IDLE: Duration = Duration::from_secs(40);

fn node(nats: &Nats) -> Server {
    Server::with_flags("exec", &["--nats-url", &nats.urls(), "--nats-timeout", "30s"])
}

/// `STREAMS` or `APPENDS` chooses another size.
fn size(variable: &str, usual: u64) -> u64 {
    std::env::var(variable).map_or(usual, |value| value.parse().unwrap())
}

async fn stored_bytes(nats: &Nats) -> u64 {
    let infos = join_all((0..SHARDS).map(async |shard| nats.info(&format!("ds_{shard}")).await)).await;
    infos.iter().map(|info| info["state"]["bytes"].as_u64().unwrap()).sum()
}

async fn seconds_until_stored_is_below(nats: &Nats, bytes: u64) -> f64 {
    let started = Instant::now();
    while stored_bytes(nats).await >= bytes {
        assert!(started.elapsed().as_secs() < 120, "{} bytes are left", stored_bytes(nats).await);
        sleep(Duration::from_millis(500)).await;
    }
    started.elapsed().as_secs_f64()
}

/// Each is by a new node.
async fn cold_read_ms(nats: &Nats, stream: &str, len: usize) -> String {
    let mut times = Vec::new();
    for _ in 0..3 {
        let node = node(nats);
        let (mut client, mut offset, mut read) = (Connection::open(&node).await, "-1".to_owned(), 0);
        let started = Instant::now();
        while read < len {
            read += client.call("GET", &format!("{stream}?offset={offset}"), &[]).await.len();
            offset = client.header("stream-next-offset").unwrap().into();
        }
        times.push(1e3 * started.elapsed().as_secs_f64());
    }
    spread(times)
}

/// The server has no replicas and does not sync, since a lone writer's commits would otherwise take minutes.
pub async fn long_stream() {
    let (appends, folder) = (size("APPENDS", 100_000), crate::server::directory());
    let config = folder.path().join("nats.conf");
    std::fs::write(&config, "jetstream {}").unwrap();
    let (nats, len) = (Nats::start(1, &["--config", config.to_str().unwrap()]), 100 * appends as usize);
    let writer = Server::with_flags("exec", &["--nats-url", &nats.urls(), "--nats-replicas", "1"]);
    let mut client = Connection::open(&writer).await;
    client.call("PUT", "small", &[]).await;
    let rate =
        spread_over(&writer, 1, appends, async |client, _| _ = client.call("POST", "small", &[7; 100]).await).await;
    let seconds = seconds_until_stored_is_below(&nats, len as u64 * 5 / 4).await;
    println!("  {appends} appends at {rate:.0}/s; {seconds:.0} s later {} bytes are stored", stored_bytes(&nats).await);
    let mut client = Connection::open(&writer).await;
    client.call("PUT", "large", &[]).await;
    for piece in vec![7; len].chunks(10_000_000) {
        client.call("POST", "large", piece).await;
    }
    println!("  a cold read takes {} ms", cold_read_ms(&nats, "small", len).await);
    println!("  and of the same bytes in appends of 10 MB, {} ms", cold_read_ms(&nats, "large", len).await);
}

/// Over 32 seconds, which include every periodic task.
async fn messages_per_second(nats: &Nats) -> usize {
    let client = nats.client().await;
    client.subscribe(">").await.unwrap().take_until(sleep(Duration::from_secs(32))).count().await / 32
}

pub async fn many_streams() {
    let (nats, streams) = (Nats::start(3, &[]), size("STREAMS", 20_000));
    let [first, second] = [(); 2].map(|()| node(&nats));
    println!("  empty: {} messages/s", messages_per_second(&nats).await);
    let create = async |client: &mut Connection, number| {
        if !client.headers.contains("retention") {
            client.headers += "stream-retention-seconds: 86400\r\n";
        }
        client.call("PUT", &name(number), &payload(number, 256)).await;
    };
    println!("  {streams} streams with retention at {:.0} creates/s", spread_over(&first, 256, streams, create).await);
    let (mut client, started) = (Connection::open(&first).await, Instant::now());
    client.headers = "host: bench\r\ncontent-type: application/json\r\n".into();
    let spec = json!({ "type": "pull-wake", "pattern": "chat/*", "wake_stream": "wakes" });
    client.call("PUT", "wakes", &[]).await;
    client.call("PUT", "__ds/subscriptions/all", spec.to_string().as_bytes()).await;
    println!("  a subscription to them is made in {:.1?}", started.elapsed());
    // Each node compares a new subscription with its streams once, and answers for it only after that.
    let mut other = Connection::open(&second).await;
    for client in [&mut client, &mut other] {
        client.call("GET", "__ds/subscriptions/all", &[]).await;
    }
    println!("  both nodes have loaded it after {:.1?}", started.elapsed());
    sleep(UNTIL_IDLE).await;
    println!("  idle: {} messages/s", messages_per_second(&nats).await);

    let fresh = node(&nats);
    let (mut client, mut times) = (Connection::open(&fresh).await, Vec::new());
    for number in 0..50 {
        let started = Instant::now();
        client.call("GET", &format!("__ds/streams?limit=100&after={}", name(number)), &[]).await;
        times.push(1e3 * started.elapsed().as_secs_f64());
    }
    println!("  a page of 100 from a new node: {} ms, with a heap of {} MiB", spread(times), fresh.peak_heap_mib());

    let (before, mut client) = (stored_bytes(&nats).await, Connection::open(&first).await);
    client.call("PUT", "large", &vec![7; 20_000_000]).await;
    client.call("DELETE", "large", &[]).await;
    first.kill();
    let seconds = seconds_until_stored_is_below(&nats, before + 1_000_000).await;
    println!("  space is back {seconds:.0} s after a DELETE and the death of its node, the coordinator");
    second.kill();
}

pub async fn many_subscriptions() {
    let nats = Nats::start(3, &[]);
    let [first, _second] = [(); 2].map(|()| node(&nats));
    let mut made = 0;
    for total in [100, 1000] {
        let subscribe = async |client: &mut Connection, number| {
            client.headers = "host: bench\r\ncontent-type: application/json\r\n".into();
            let id = made + number;
            let spec = json!({ "type": "pull-wake", "pattern": format!("s{id}/*"), "wake_stream": "wakes" });
            client.call("PUT", &format!("__ds/subscriptions/s{id}"), spec.to_string().as_bytes()).await;
        };
        let rate = spread_over(&first, 16, total - made, subscribe).await;
        made = total;
        sleep(UNTIL_IDLE).await;
        println!("  {total} subscriptions at {rate:.0}/s; idle: {} messages/s", messages_per_second(&nats).await);
    }
}

pub async fn producers_and_forks() {
    const APPENDS: u64 = 12_000;
    let nats = Nats::start(1, &[]);
    let node = Server::with_flags("exec", &["--nats-url", &nats.urls(), "--nats-replicas", "1"]);
    let (watcher, mut client) = (nats.client().await, Connection::open(&node).await);
    let append = async |client: &mut Connection, (stream, producers): (&str, u64), number: u64| {
        let (id, seq) = (number % producers, number / producers);
        client.headers = format!(
            "host: bench\r\ncontent-type: application/octet-stream\r\nproducer-id: p{id}\r\nproducer-epoch: 0\r\nproducer-seq: {seq}\r\n"
        );
        client.call("POST", stream, &[7; 100]).await;
    };
    for producers in [1, 2000, 9000] {
        let stream = format!("p{producers}");
        Connection::open(&node).await.call("PUT", &stream, &[]).await;
        spread_over(&node, 64, producers, async |client, number| append(client, (&stream, producers), number).await)
            .await;
        let (done, is_done) = tokio::sync::oneshot::channel::<()>();
        let messages = watcher.subscribe("ds.*.user.*.*").await.unwrap().take_until(is_done);
        let write = async {
            for number in producers..producers + APPENDS {
                append(&mut client, (&stream, producers), number).await;
            }
            drop(done);
        };
        let unpacked = messages.filter(|message| std::future::ready(!message.subject.ends_with(".p")));
        let (bytes, ()) = tokio::join!(unpacked.fold(0, async |sum, message| sum + message.length), write);
        println!("  {producers} producers: {} bytes for an append of 100", bytes as u64 / APPENDS);
    }
    for forks in [2000, 20_000] {
        Connection::open(&node).await.call("PUT", &format!("source{forks}"), b"a").await;
        let fork = async |client: &mut Connection, number| {
            client.headers = format!("host: bench\r\nstream-forked-from: /v1/stream/source{forks}\r\n");
            client.call("PUT", &format!("f{forks}-{number}"), &[]).await;
        };
        println!("  {forks} forks of one stream at {:.0}/s", spread_over(&node, 64, forks, fork).await);
    }
}
