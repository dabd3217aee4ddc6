//! Pages that go from a segment to the socket without a copy, which a run does from its second read on.

use std::fs::File;

use rustix::fs::{Advice, fadvise};

use crate::support::*;

/// A server that has a stream in segments and nothing in memory, and has verified the stream by reading it.
async fn with_verified(content_type: &str, body: &[u8]) -> (Server, DataDir) {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    server.put("s", content_type).body(body.to_vec()).await.is(201);
    server.stop();
    let server = Server::on_disk(&data, &["--send-timeout", "1h"]);
    assert!(server.get("s").await.is(200).body == body);
    (server, data)
}

#[tokio::test]
async fn a_page_holds_its_files_open_and_so_outlasts_their_removal() {
    let bytes = noise(1, 30 << 20);
    let (server, data) = with_verified(BINARY, &bytes).await;
    let stalled = server.get("s").start().await.unwrap();
    assert!(server.open_files().iter().any(|file| file.ends_with(".seg")));
    server.delete("s").await;
    eventually("the segments were removed", async || data.files("segments").is_empty()).await;
    assert!(stalled.bytes().await.unwrap() == bytes);
    eventually("they were closed", async || !server.open_files().iter().any(|file| file.contains(".seg"))).await;
}

#[tokio::test]
async fn pages_from_files_start_and_end_where_they_should() {
    let messages: Vec<String> = (0..100_000).map(|number| number.to_string()).collect();
    let array = |messages: &[String]| format!("[{}]", messages.join(","));
    let (server, _data) = with_verified(JSON, array(&messages).as_bytes()).await;
    assert!(server.read("s").await == array(&messages));
    assert!(server.read("s?last=77777").await == array(&messages[22_223..]));
    server.fork("fork", "s").header("stream-fork-offset", "-1").header("stream-fork-sub-offset", "60000").await.is(201);
    server.append("fork", JSON, "true").await;
    assert!(server.read("fork").await == array(&[&messages[..60_000], &["true".into()]].concat()));
}

#[tokio::test]
async fn damage_after_a_run_was_verified_is_not_served() {
    let harms: [fn(&mut Vec<u8>, usize); 2] = [|bytes, at| bytes[at] ^= 1, |bytes, at| bytes.truncate(at)];
    for harm in harms {
        let bytes = [&noise(1, 1 << 20)[..], b"needle", &noise(2, 1 << 20)].concat();
        let (server, data) = with_verified(BINARY, &bytes).await;
        assert!(server.get("s").await.body == bytes);
        let file = data.harm("segments", b"needle", harm);
        server.get("s").await.fails(500, "STORAGE_DAMAGED", &file);
    }
}

#[tokio::test]
async fn damage_while_a_page_is_being_sent_breaks_it_off() {
    let bytes = [&noise(1, 30 << 20)[..], b"needle", &noise(2, 1 << 20)].concat();
    let (server, data) = with_verified(BINARY, &bytes).await;
    let stalled = server.get("s").start().await.unwrap();
    data.harm("segments", b"needle", |bytes, at| bytes[at] ^= 1);
    assert!(stalled.bytes().await.is_err());
}

#[tokio::test]
async fn runs_that_have_left_the_kernels_cache_are_verified_again() {
    let bytes = noise(1, 30 << 20);
    let (server, data) = with_verified(BINARY, &bytes).await;
    for segment in data.files("segments") {
        fadvise(File::open(segment).unwrap(), 0, None, Advice::DontNeed).unwrap();
    }
    // The answer has begun once the whole page is verified.
    let before = server.bytes_read();
    let response = server.get("s").start().await.unwrap();
    assert!(server.bytes_read() - before >= bytes.len() as u64);
    assert!(response.bytes().await.unwrap() == bytes);
}
