//! Finding a time in a long stream, joining one, and compacting one with very many keys.

use std::time::{Duration, Instant};

use crate::client::Connection;
use crate::server::{Server, directory};
use crate::spread;

const KEYS: u64 = 10_000;

async fn json_client(server: &Server) -> Connection {
    let mut client = Connection::open(server).await;
    client.headers = client.headers.replace("octet-stream", "json");
    client
}

/// Appends messages of about 60 bytes, `batch` at a time. Returns the tail.
async fn fill(client: &mut Connection, messages: u64, keys: u64, batch: u64) -> String {
    client.call("PUT", "s", &[]).await;
    for start in (0..messages).step_by(batch as usize) {
        let message =
            |number: u64| format!(r#"{{"key":"user/{:08}","value":{{"visits":{number:>16}}}}}"#, number % keys);
        let body = format!("[{}]", (start..start + batch).map(message).collect::<Vec<_>>().join(","));
        client.call("POST", "s", body.as_bytes()).await;
    }
    client.header("stream-next-offset").unwrap().into()
}

/// Reads up to the tail, and returns how many messages came.
async fn read(client: &mut Connection, offset: &str, options: &str) -> usize {
    let (mut offset, mut count) = (offset.to_owned(), 0);
    loop {
        let page = client.call("GET", &format!("s?offset={offset}{options}"), &[]).await;
        count += memchr::memmem::find_iter(page, "\"key\"").count();
        if client.header("stream-up-to-date").is_some() {
            return count;
        }
        offset = client.header("stream-next-offset").unwrap().into();
    }
}

/// Turns compaction on, and returns the seconds until the form reaches the tail, the pause before it included.
async fn compact(server: &Server, tail: &str) -> f64 {
    let (mut client, started) = (json_client(server).await, Instant::now());
    client.headers.push_str("stream-compact-by: /key\r\n");
    client.call("PATCH", "s", &[]).await;
    while client.header("stream-compacted-to") != Some(tail) {
        assert!(started.elapsed() < Duration::from_secs(600));
        tokio::time::sleep(Duration::from_millis(50)).await;
        client.call("HEAD", "s", &[]).await;
    }
    started.elapsed().as_secs_f64()
}

/// After a restart, so that the first searches find nothing in the server's own cache.
pub async fn seek() {
    for messages in [1_000_000, 10_000_000] {
        let data = directory();
        let server = Server::start(&data, &[]);
        let started = jiff::Timestamp::now();
        fill(&mut json_client(&server).await, messages, KEYS, 100).await;
        let took = started.duration_until(jiff::Timestamp::now());
        server.wait_for_quiet().await;
        server.kill();
        let server = Server::start(&data, &[]);
        let (mut client, mut rng, mut millis) = (json_client(&server).await, fastrand::Rng::with_seed(1), Vec::new());
        for _ in 0..200 {
            let (time, sent_at) = (started + took.mul_f64(0.99 * rng.f64()), Instant::now());
            let page = client.call("GET", &format!("s?since={time}&limit=1&records=true"), &[]).await;
            millis.push(sent_at.elapsed().as_secs_f64() * 1e3);
            let records: serde_json::Value = serde_json::from_slice(page).unwrap();
            assert!(records[0]["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap() >= time);
        }
        println!("  a seek among {messages} messages took {} ms", spread(millis));
    }
}

pub async fn join() {
    const MESSAGES: u64 = 10_000_000;
    let data = directory();
    let server = Server::start(&data, &[]);
    let mut client = json_client(&server).await;
    let tail = fill(&mut client, MESSAGES, KEYS, 1000).await;
    println!("  compacted after {:.1} s", compact(&server, &tail).await);
    let state = client.call("GET", "s", &[]).await.to_vec();
    client.call("PUT", &format!("s?offset={tail}_snapshot"), &state).await;
    server.wait_for_quiet().await;
    for way in ["replay", "snapshot", "compacted form"] {
        let mut millis = Vec::new();
        for _ in 0..5 {
            let started = Instant::now();
            match way {
                "replay" => assert_eq!(read(&mut client, "-1", "&compacted=false").await as u64, MESSAGES),
                "snapshot" => {
                    client.prepare("GET", "s?offset=snapshot", &[]);
                    client.send_prepared().await;
                    let location = client.header("location").unwrap().to_owned();
                    assert!(client.call("GET", &location, &[]).await == state);
                    assert_eq!(read(&mut client, &tail, "").await, 0);
                }
                _ => assert_eq!(read(&mut client, "-1", "").await as u64, KEYS),
            }
            millis.push(started.elapsed().as_secs_f64() * 1e3);
        }
        println!("  joining by {way} took {} ms", spread(millis));
    }
}

/// Each key is written one and a half times.
pub async fn many_keys() {
    for keys in [1_000_000, 10_000_000] {
        let data = directory();
        let server = Server::start(&data, &[]);
        let tail = fill(&mut json_client(&server).await, keys * 3 / 2, keys, 1000).await;
        server.wait_for_quiet().await;
        server.kill();
        let server = Server::start(&data, &["--cache-size", "32MiB"]);
        let seconds = compact(&server, &tail).await;
        let (processor, heap) = (server.processor_seconds(), server.peak_heap_mib());
        assert_eq!(read(&mut json_client(&server).await, "-1", "").await as u64, keys);
        println!(
            "  {keys} keys compacted after {seconds:.1} s, with {processor:.1} s of processor time and {heap} MiB of heap"
        );
    }
}
