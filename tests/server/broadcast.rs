//! SSE readers that share a stream on plain HTTP/1.1, and so are written to in groups.

use futures_util::future::join_all;
use rustix::process::Signal;

use crate::support::*;

async fn text_of(mut events: Events) -> String {
    events.rest().await.into_iter().filter_map(|batch| batch.data).collect()
}

async fn has_readers(server: &Server, count: f64) {
    eventually("the readers were counted", async || server.metric("live_readers{mode=\"sse\"}").await == count).await;
}

#[tokio::test]
async fn every_reader_gets_every_byte_while_others_come_and_go() {
    for server in each_store(&["--sse-lifetime", "1h"]) {
        let (mut rng, mut readers, mut leaving) = (fastrand::Rng::with_seed(1), Vec::new(), Vec::new());
        let text = "añ€😀\n".repeat(20_000) + "end";
        server.create("s", TEXT).await;
        let mut unsent = text.as_bytes();
        for round in 0.. {
            // These make several groups.
            for _ in 0..if round == 0 { 140 } else { usize::from(round < 30) } {
                readers.push(tokio::spawn(text_of(server.tail("s", "-1").await)));
                leaving.push(server.tail("s", "now").await);
            }
            leaving.retain(|_| rng.u8(..10) > 0);
            let len = if round % 20 == 19 { 70_000 } else { rng.usize(1..30) };
            let Some(piece) = unsent.split_off(..len.min(unsent.len())).filter(|piece| !piece.is_empty()) else {
                break;
            };
            server.append("s", TEXT, piece.to_vec()).await;
        }
        server.close("s").await;
        assert!(join_all(readers).await.into_iter().all(|read| read.unwrap() == text));
    }
}

#[tokio::test]
async fn a_member_that_falls_behind_holds_nobody_up_and_misses_nothing() {
    let server = Server::start(&["--sse-lifetime", "1h", "--send-timeout", "1h"]);
    server.create("s", TEXT).await;
    let (slow, mut healthy) =
        (server.tail("s", "-1").await, [server.tail("s", "-1").await, server.tail("s", "-1").await]);
    // Together these are far more than a socket holds, and each is small enough for a broadcast.
    let pieces: Vec<String> = (0..400).map(|number| format!("{number:05}").repeat(10_001)).collect();
    for piece in &pieces {
        server.append("s", TEXT, piece.clone()).await;
        for reader in &mut healthy {
            assert!(reader.data().await == *piece);
        }
    }
    server.close("s").await;
    assert!(text_of(slow).await == pieces.concat());
}

#[tokio::test]
async fn a_member_that_takes_nothing_or_has_gone_is_dropped() {
    let server = Server::start(&["--sse-lifetime", "1h", "--send-timeout", "1s"]);
    server.create("s", TEXT).await;
    let (_stalled, gone) = (server.tail("s", "-1").await, server.tail("s", "-1").await);
    let healthy = tokio::spawn(text_of(server.tail("s", "-1").await));
    has_readers(&server, 3.0).await;
    drop(gone);
    has_readers(&server, 2.0).await;
    for _ in 0..400 {
        server.append("s", TEXT, "x".repeat(50_000)).await;
    }
    has_readers(&server, 1.0).await;
    server.close("s").await;
    assert_eq!(healthy.await.unwrap().len(), 400 * 50_000);
}

#[tokio::test]
async fn a_member_leaves_when_its_token_expires_and_the_others_stay() {
    let server = Server::start(&["--jwt-secret", JWT_SECRET, "--sse-lifetime", "1h"]);
    let token = mint("read:s write:s");
    server.put("s", TEXT).bearer(&token).await.is(201);
    let mut staying = server.tail("s", &format!("-1&token={token}")).await;
    let brief = run(&["token", "--jwt-secret", JWT_SECRET, "--scope", "read:s", "--expires-in", "5s"]).stdout;
    let expiring = server.tail("s", &format!("-1&token={}", str::from_utf8(&brief).unwrap().trim())).await;
    server.post("s", TEXT, "before").bearer(&token).await.is(204);
    assert_eq!((text_of(expiring).await, staying.data().await), ("before".into(), "before".into()));
    server.post("s", TEXT, "after").bearer(&token).await.is(204);
    assert_eq!(staying.data().await, "after");
}

#[tokio::test]
async fn members_get_comments_and_a_stop_still_ends_them_with_a_control_event() {
    let server = Server::start(&["--sse-lifetime", "1h"]);
    let start = server.create("s", TEXT).await;
    let listen = async |_| {
        let (mut response, mut text) = (server.get("s?offset=-1&live=sse").start().await.unwrap(), Vec::new());
        while !text.ends_with(b"\n:\n\n") {
            text.extend(response.chunk().await.unwrap().unwrap());
        }
        response
    };
    let responses = join_all((0..3).map(listen)).await;
    server.signal(Signal::TERM);
    for response in responses {
        assert_eq!(Events::new(response).rest().await.pop().unwrap().next, start);
    }
    assert!(server.wait().success());
}

#[tokio::test]
async fn a_deletion_ends_a_group_and_its_connections_serve_further_requests() {
    let server = Server::start(&["--sse-lifetime", "1h"]);
    server.create("s", TEXT).await;
    let mut wires = join_all((0..3).map(|_| server.connect())).await;
    for wire in &mut wires {
        wire.send("GET /v1/stream/s?offset=-1&live=sse HTTP/1.1\r\n\r\n").await;
        wire.reply().await.is(200);
        wire.send("GET /v1/stream/s HTTP/1.1\r\nconnection: close\r\n\r\n").await;
    }
    server.delete("s").await;
    for wire in &mut wires {
        assert!(String::from_utf8(wire.rest().await).unwrap().contains("\r\n0\r\n\r\nHTTP/1.1 404 "));
    }
}
