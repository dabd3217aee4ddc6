//! Requests whose cost must follow the work that they ask for, and must not fall on other requests.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::client::{Connection, spread_over};
use crate::server::{Server, directory};
use crate::spread;

const ROUNDS: u64 = 5;
const MESSAGES: usize = 30_000_000;

/// How long reads of another stream wait during one huge append, and during a search through its messages.
pub async fn large_request() {
    let body = format!("[{}1]", "1,".repeat(MESSAGES - 1));
    for (store, has_disk) in [("memory", false), ("disk", true)] {
        let [mut appends, mut searches] = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            let data = directory();
            let server = if has_disk { Server::start(&data, &[]) } else { Server::with_flags("exec", &[]) };
            let (mut writer, mut reader) = (Connection::open(&server).await, Connection::open(&server).await);
            reader.call("PUT", "other", b"small").await;
            writer.headers = writer.headers.replace("octet-stream", "json");
            writer.call("PUT", "large", &[]).await;
            appends.push(longest_wait(&mut reader, &mut writer, "POST", "large", body.as_bytes()).await);
            searches.push(longest_wait(&mut reader, &mut writer, "GET", &format!("large?last={MESSAGES}"), &[]).await);
        }
        for (what, results) in [("the append", appends), ("?last", searches)] {
            let figures = |pick: fn((f64, f64)) -> f64| spread(results.iter().copied().map(pick).collect());
            let (took, waited) = (figures(|(took, _)| took * 1e3), figures(|(_, waited)| waited * 1e3));
            let share = figures(|(took, waited)| 100.0 * waited / took);
            println!("  {store}: {what} took {took} ms, and a read waited {waited} ms at most, or {share} %");
        }
    }
}

/// The seconds until the head of a response arrived, and that the slowest of the small reads meanwhile did.
async fn longest_wait(
    reader: &mut Connection,
    writer: &mut Connection,
    method: &str,
    target: &str,
    body: &[u8],
) -> (f64, f64) {
    writer.prepare(method, target, body);
    let (took, started) = (Cell::new(None), Instant::now());
    let request = async {
        writer.send_prepared().await;
        took.set(Some(started.elapsed()));
    };
    let reads = async {
        let mut longest = Duration::ZERO;
        while took.get().is_none() {
            tokio::time::sleep(Duration::from_millis(1)).await;
            let sent_at = Instant::now();
            assert_eq!(reader.call("GET", "other", &[]).await, b"small");
            longest = longest.max(sent_at.elapsed());
        }
        longest
    };
    let ((), longest) = tokio::join!(request, reads);
    writer.read_body().await;
    (took.get().unwrap().as_secs_f64(), longest.as_secs_f64())
}

/// The processor time for deleting a fork, checkpoint included, where each fork is of another offset.
pub async fn many_forks() {
    const DELETED: u64 = 2000;
    let sizes = [3_000, 30_000];
    let data = [directory(), directory()];
    let servers = data.each_ref().map(|data| Server::start(data, &[]));
    let add_forks = async |server: &Server, numbers: std::ops::Range<u64>| {
        spread_over(server, 64, numbers.end - numbers.start, async |client, number| {
            client.call("POST", "source", b"x").await;
            let (offset, plain) = (client.header("stream-next-offset").unwrap().to_owned(), client.headers.clone());
            client.headers += &format!("stream-forked-from: /v1/stream/source\r\nstream-fork-offset: {offset}\r\n");
            client.call("PUT", &format!("fork/{}", numbers.start + number), &[]).await;
            client.headers = plain;
        })
        .await;
        server.wait_for_quiet().await;
    };
    for (server, size) in servers.iter().zip(sizes) {
        Connection::open(server).await.call("PUT", "source", &[]).await;
        add_forks(server, 0..size).await;
    }
    let mut costs = [Vec::new(), Vec::new()];
    for round in 0..ROUNDS {
        for ((server, size), costs) in servers.iter().zip(sizes).zip(&mut costs) {
            let (first, used) = (round * DELETED, server.processor_seconds());
            spread_over(server, 64, DELETED, async |client, number| {
                client.call("DELETE", &format!("fork/{}", first + number), &[]).await;
            })
            .await;
            server.wait_for_quiet().await;
            costs.push((server.processor_seconds() - used) * 1e6 / DELETED as f64);
            add_forks(server, size + first..size + first + DELETED).await;
        }
    }
    let ratios = costs[0].iter().zip(&costs[1]).map(|(small, large)| large / small).collect();
    let [small, large] = costs.map(spread);
    println!("  {small} µs among 3,000 forks, {large} µs among 30,000, ratio {}", spread(ratios));
}

/// What a server writes for a stream with 9,000 producers and a sliding TTL, when little about it changes.
pub async fn many_producers() {
    const POLLING: Duration = Duration::from_secs(20);
    let data = directory();
    let mut server = Server::start(&data, &["--cache-size", "8MiB"]);
    server.headers = "stream-ttl: 3600\r\n".into();
    Connection::open(&server).await.call("PUT", "s", &[]).await;
    server.headers.clear();
    let append = async |client: &mut Connection, producer: u64, seq: u64| {
        let plain = client.headers.clone();
        client.headers += &format!("producer-id: {producer:036}\r\nproducer-epoch: 0\r\nproducer-seq: {seq}\r\n");
        client.call("POST", "s", b"x").await;
        client.headers = plain;
    };
    spread_over(&server, 64, 9000, async |client, producer| append(client, producer, 0).await).await;
    server.wait_for_quiet().await;

    let (mut client, mut written, mut changed) = (Connection::open(&server).await, Vec::new(), Vec::new());
    let kibibytes = || ["wchar", "write_bytes"].map(|name| server.io_count(name) as f64 / 1024.0);
    for round in 0..ROUNDS {
        let before = kibibytes();
        append(&mut client, round * 1777, 1).await;
        server.wait_for_quiet().await;
        let after = kibibytes();
        written.push(after[0] - before[0]);
        changed.push(after[1] - before[1]);
    }
    println!(
        "  {} KiB for an append of one byte and its checkpoint, in {} KiB of pages",
        spread(written),
        spread(changed)
    );

    let (before, started) = (server.io_count("write_bytes"), Instant::now());
    while started.elapsed() < POLLING {
        client.call("GET", "s?offset=now", &[]).await;
    }
    println!("  {} KiB/s while a reader polls", (server.io_count("write_bytes") - before) / 1024 / POLLING.as_secs());
}
