//! What an append and a read cost on a store, and on one ten times its size.

use tempfile::TempDir;

use crate::client::{Connection, name, payload, spread_over};
use crate::server::{Server, directory};
use crate::spread;

const ROUNDS: u64 = 5;

struct Subject {
    server: Server,
    size: u64,
    _data: TempDir,
}

/// Restarts a server that has been filled, so that both sizes start with nothing in memory.
async fn cold(server: Server, data: TempDir, size: u64, flags: &[&str]) -> Subject {
    server.wait_for_quiet().await;
    server.kill();
    Subject { server: Server::start(&data, flags), size, _data: data }
}

/// Alternates between the two, and numbers the requests across the rounds.
async fn compare(
    what: &str,
    subjects: &[Subject; 2],
    count: u64,
    request: impl AsyncFn(&mut Connection, &Subject, u64),
) {
    let mut costs = [Vec::new(), Vec::new()];
    for round in 0..ROUNDS {
        for (subject, costs) in subjects.iter().zip(&mut costs) {
            let used = subject.server.processor_seconds();
            spread_over(&subject.server, 64, count, async |client, number| {
                request(client, subject, round * count + number).await
            })
            .await;
            if what.starts_with("append") {
                subject.server.wait_for_quiet().await;
            }
            costs.push((subject.server.processor_seconds() - used) * 1e6 / count as f64);
        }
    }
    let ratios = costs[0].iter().zip(&costs[1]).map(|(small, large)| large / small).collect();
    let [small, large] = costs.map(spread);
    println!("  {what}: {small} µs, then {large} µs, ratio {}", spread(ratios));
}

async fn with_streams(size: u64) -> Subject {
    let data = directory();
    let server = Server::start(&data, &[]);
    spread_over(&server, 256, size, async |client, number| {
        _ = client.call("PUT", &name(number), &payload(number, 256)).await
    })
    .await;
    cold(server, data, size, &[]).await
}

pub async fn listing() {
    let subjects = [with_streams(1000).await, with_streams(1_000_000).await];
    compare("page of 100, from anywhere in the first half", &subjects, 2000, async |client, _, number| {
        let after = format!("chat/{:016x}", number.wrapping_mul(0x9E37_79B9_7F4A_7C15) / 2);
        let page = client.call("GET", &format!("__ds/streams?after={after}"), &[]).await;
        assert_eq!(memchr::memmem::find_iter(page, b"\"path\"").count(), 100);
    })
    .await;
}

pub async fn more_streams() {
    let subjects = [with_streams(100_000).await, with_streams(1_000_000).await];
    // A different stream for each number, from all over the store.
    let scattered = |subject: &Subject, number: u64| number * 7919 % subject.size;
    let read = async |client: &mut Connection, stream| {
        assert!(client.call("GET", &name(stream), &[]).await.starts_with(&payload(stream, 256)))
    };
    let append =
        async |client: &mut Connection, stream| _ = client.call("POST", &name(stream), &payload(stream, 256)).await;

    compare("read of an idle stream", &subjects, 9000, async |client, subject, number| {
        read(client, scattered(subject, number)).await
    })
    .await;
    compare("read among 1,000 in use", &subjects, 20_000, async |client, subject, number| {
        read(client, scattered(subject, number % 1000)).await
    })
    .await;
    compare("append to an idle stream", &subjects, 9000, async |client, subject, number| {
        append(client, scattered(subject, 50_000 + number)).await
    })
    .await;
    compare("append among 1,000 in use", &subjects, 50_000, async |client, subject, number| {
        append(client, scattered(subject, number % 1000)).await
    })
    .await;
}

pub async fn longer_stream() {
    const SHORTER: u64 = 8192;
    const PAGE_BYTES: usize = 64 << 10;
    let page = payload(7, PAGE_BYTES);
    let fill = async |pages| {
        let data = directory();
        let server = Server::start(&data, &[]);
        Connection::open(&server).await.call("PUT", "long", &[]).await;
        spread_over(&server, 64, pages, async |client, _| _ = client.call("POST", "long", &page).await).await;
        cold(server, data, pages, &["--max-read", "64KiB"]).await
    };
    let subjects = [fill(SHORTER).await, fill(10 * SHORTER).await];
    let mut ids = Vec::new();
    for subject in &subjects {
        let mut client = Connection::open(&subject.server).await;
        client.call("HEAD", "long", &[]).await;
        ids.push(client.header("stream-next-offset").unwrap()[..16].to_owned());
    }
    let read = async |client: &mut Connection, subject: &Subject, index: u64| {
        let (id, position) = (&ids[usize::from(subject.size > SHORTER)], index * PAGE_BYTES as u64);
        assert!(client.call("GET", &format!("long?offset={id}_{position:016}"), &[]).await == page);
    };
    compare("read among 8,192 evenly spread pages", &subjects, 20_000, async |client, subject, number| {
        read(client, subject, number * 7919 % SHORTER * (subject.size / SHORTER)).await;
    })
    .await;
    compare("read of any page", &subjects, 20_000, async |client, subject, number| {
        read(client, subject, number * 7919 % subject.size).await
    })
    .await;
    compare("read of the last 1,000 bytes", &subjects, 20_000, async |client, _, _| {
        assert!(page.ends_with(client.call("GET", "long?last=1000", &[]).await));
    })
    .await;
    compare("append", &subjects, 50_000, async |client, _, number| {
        _ = client.call("POST", "long", &payload(number, 256)).await
    })
    .await;
}
