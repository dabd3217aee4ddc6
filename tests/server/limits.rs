use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;

use crate::support::*;

const POST: &str = "POST /v1/stream/s HTTP/1.1\r\ncontent-type: text/plain\r\n";

#[tokio::test]
async fn a_chunked_body_that_never_ends_gets_413_while_it_is_sent() {
    let server = Server::start(&["--max-append", "1MiB"]);
    server.create("s", TEXT).await;
    let (mut replies, mut requests) = server.connect().await.0.into_inner().into_split();
    tokio::spawn(async move {
        requests.write_all(format!("{POST}transfer-encoding: chunked\r\n\r\n").as_bytes()).await.unwrap();
        while requests.write_all(format!("1000\r\n{}\r\n", "x".repeat(0x1000)).as_bytes()).await.is_ok() {}
    });
    let mut reply = Vec::new();
    drop(tokio::time::timeout(PATIENCE, tokio::io::copy(&mut replies, &mut reply)).await.unwrap());
    assert!(reply.starts_with(b"HTTP/1.1 413"));
    assert_eq!(server.read("s").await, "");
}

#[tokio::test]
async fn a_body_announced_as_too_large_is_refused_before_it_is_sent() {
    let server = Server::start(&[]);
    server.create("s", TEXT).await;
    for expect in ["", "expect: 100-continue\r\n"] {
        server.raw(format!("{POST}{expect}content-length: 99999999999\r\n\r\n")).await.fails(
            413,
            "BODY_TOO_LARGE",
            "64.0 MiB",
        );
    }
}

#[tokio::test]
async fn bodies_in_flight_are_bounded_together() {
    let server = Server::start(&["--max-append", "1000", "--max-in-flight", "1000"]);
    server.create("s", TEXT).await;
    let mut slow = server.connect().await;
    slow.send(format!("{POST}content-length: 901\r\n\r\n{}", "a".repeat(900))).await;
    eventually("the body was counted", async || server.metric("body_bytes_in_flight").await == 900.0).await;
    server.append("s", TEXT, "b".repeat(200)).await;
    let refused = server.post("s", TEXT, "b".repeat(300)).await.fails(503, "TOO_MUCH_IN_FLIGHT", "--max-in-flight");
    assert_eq!(refused.header("retry-after"), Some("1"));
    slow.send("a").await;
    slow.reply().await.is(204);
    server.append("s", TEXT, "b".repeat(300)).await;
    assert_eq!(server.metric("body_bytes_in_flight").await, 0.0);
}

#[tokio::test]
async fn long_headers_and_urls_get_431() {
    let mut server = Server::start(&[]);
    for client in [server.client.clone(), http2_client()] {
        server.client = client;
        server.get("s").header("cookie", "x".repeat(30_000)).await.is(404);
        server.get("s").header("cookie", "x".repeat(40_000)).await.fails(431, "HEADERS_TOO_LARGE", "--max-header-size");
        server.get(&format!("s?{}", "x".repeat(40_000))).await.is(431);
    }
}

#[tokio::test]
async fn a_stream_takes_only_so_many_producers() {
    let server = Server::start(&["--max-producers", "1"]);
    server.create("s", TEXT).await;
    server.post("s", TEXT, "x").producer(0, 0).await.is(200);
    server.post("s", TEXT, "x").producer_named("q", 0, 0).await.fails(422, "TOO_MANY_PRODUCERS", "reuse");
    server.post("s", TEXT, "x").producer(1, 0).await.is(200);
}

#[tokio::test]
async fn a_connection_too_many_is_told_so() {
    let server = Server::start(&["--max-connections", "1"]);
    let ask = async |path| server.raw(format!("GET {path} HTTP/1.1\r\n\r\n")).await;
    let mut first = server.connect().await;
    first.send("GET /healthz HTTP/1.1\r\n\r\n").await;
    first.reply().await.is(200);
    eventually("it was refused", async || ask("/v1/stream/s").await.text().contains("--max-connections")).await;
    for path in ["/healthz", "/metrics"] {
        assert_eq!(ask(path).await.is(200).header("connection"), Some("close"));
    }
    server.logs("--max-connections").await;
    drop(first);
    eventually("a connection was admitted again", async || ask("/v1/stream/s").await.status == 404).await;
}

#[tokio::test]
async fn a_flood_of_connections_neither_ends_the_process_nor_starves_its_store() {
    // With the lower limit, accepting itself runs out of descriptors.
    for limit in [32, 256] {
        let server = Server::with_descriptor_limit(limit, &DataDir::new(), &["--cache-size", "1"]);
        server.create("s", TEXT).await;
        let flood = join_all((0..300).map(|_| server.connect())).await;
        if limit == 32 {
            server.logs("cannot be accepted").await;
        } else {
            for _ in 0..20 {
                server.append("s", TEXT, "x").await;
            }
            assert!(server.read("s").await.len() == 20 && !server.log().contains("ERROR"));
        }
        drop(flood);
        eventually("writes worked", async || {
            server.post("s", TEXT, "y").start().await.is_ok_and(|reply| reply.status() == 204)
        })
        .await;
    }
}

#[tokio::test]
async fn slow_headers_slow_bodies_and_idle_connections_are_cut_off() {
    let server = Server::start(&["--header-timeout", "1s", "--body-timeout", "1s", "--idle-timeout", "1s"]);
    server.raw("PUT /v1/stream/s HTTP/1.1\r\ncontent-type: text/plain\r\n\r\n").await.is(201);
    let mut events = server.tail("s", "-1").await;
    let openings = [
        (String::new(), ""),
        (POST.into(), ""),
        ("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(), ""),
        (format!("GET /healthz HTTP/1.1\r\n\r\n{POST}"), "HTTP/1.1 200"),
        (format!("{POST}content-length: 9\r\n\r\nhalf"), "HTTP/1.1 408"),
    ];
    let is_cut_off = async |(opening, answer): &(String, &str)| {
        let mut wire = server.connect().await;
        wire.send(opening).await;
        assert!(wire.rest().await.starts_with(answer.as_bytes()), "{opening}");
    };
    join_all(openings.iter().map(is_cut_off)).await;
    server.raw(format!("{POST}content-length: 5\r\n\r\nwhole")).await.is(204);
    assert_eq!(events.data().await, "whole");
}

#[tokio::test]
async fn a_reader_that_stops_reading_is_dropped_and_holds_nobody_up() {
    for is_http2 in [false, true] {
        let mut server =
            Server::on_disk(&DataDir::new(), &["--send-timeout", "2s", "--sse-lifetime", "1h", "--cache-size", "4MiB"]);
        if is_http2 {
            server.client = http2_client();
        }
        server.create("s", TEXT).await;
        let stalled = server.get("s?offset=-1&live=sse").start().await.unwrap();
        let mut healthy = server.get("s?offset=-1&live=sse").start().await.unwrap();
        let write = async {
            for _ in 0..200 {
                server.append("s", TEXT, "x".repeat(200_000)).await;
            }
            eventually("the stalled reader was dropped", async || {
                server.metric("live_readers{mode=\"sse\"}").await == 1.0
            })
            .await;
            eventually("the data left memory", async || server.metric("cache_bytes").await < 4e6).await;
            server.close("s").await;
        };
        let read = async {
            let mut count = 0;
            while let Some(piece) = healthy.chunk().await.unwrap() {
                count += piece.len();
            }
            count
        };
        assert!(tokio::join!(write, read).1 > 200 * 200_000);
        assert!(stalled.bytes().await.is_err());
    }
}

#[tokio::test]
async fn stalled_large_reads_are_bounded_in_number_and_spare_small_and_live_ones() {
    let (server, text) = (Server::start(&["--max-large-reads", "1", "--send-timeout", "1h"]), "x".repeat(40 << 20));
    server.put("large", TEXT).header("stream-closed", "true").body(text.clone()).await.is(201);
    server.put("small", TEXT).body("x").await.is(201);
    let stalled = server.get("large").start().await.unwrap();
    server.get("large").await.fails(503, "TOO_MANY_LARGE_READS", "--max-large-reads");
    assert_eq!(server.read("small").await, "x");
    assert_eq!(server.tail("large", "-1").await.data().await.len(), 64 << 10);
    drop(stalled);
    assert!(server.read("large").await == text);
}

#[tokio::test]
async fn a_head_that_never_ends_is_refused_while_it_is_sent() {
    let server = Server::start(&["--header-timeout", "1h"]);
    let mut wire = server.connect().await;
    drop(wire.0.write_all(format!("{POST}cookie: {}", "x".repeat(200_000)).as_bytes()).await);
    let answer = wire.rest().await;
    assert!(answer.is_empty() || answer.starts_with(b"HTTP/1.1 431"));
}

#[tokio::test]
async fn the_rate_limit_counts_by_token_or_else_by_address() {
    let server = Server::start(&["--rate-limit", "2/h", "--auth-token", "root", "--trusted-proxy", "127.0.0.1"]);
    let from = |hops: &str| server.get("s").header("x-forwarded-for", hops);
    from("192.0.2.1").await.is(401);
    from("192.0.2.1:999, 127.0.0.1").bearer("guess").await.is(401);
    let refused = from("198.51.100.7, 192.0.2.1").await.fails(429, "RATE_LIMITED", "--rate-limit");
    assert!((1700..=1801).contains(&refused.header("retry-after").unwrap().parse::<u32>().unwrap()));
    for (hop, status) in [("2001:db8::1", 401), ("2001:db8::2", 401), ("2001:db8::3", 429), ("192.0.2.2", 401)] {
        from(hop).await.is(status);
    }
    for (hop, status) in [("192.0.2.1", 404), ("192.0.2.3", 404), ("192.0.2.4", 429)] {
        from(hop).bearer("root").await.is(status);
    }
    server.get("/healthz").header("x-forwarded-for", "192.0.2.1").await.is(200);

    let wary = Server::start(&["--rate-limit", "1/h"]);
    for (hop, status) in [("192.0.2.1", 404), ("192.0.2.2", 429)] {
        wary.get("s").header("x-forwarded-for", hop).await.is(status);
    }
}

#[tokio::test]
async fn an_address_that_guesses_tokens_cannot_tell_a_right_guess_from_a_wrong_one() {
    let server = Server::start(&["--rate-limit", "5/h", "--auth-token", "root", "--trusted-proxy", "127.0.0.1"]);
    let from = |address: &str, token: &str| server.get("s").header("x-forwarded-for", address).bearer(token);
    let (shared, guesser) = ("192.0.2.1", "192.0.2.2");
    from(shared, "root").await.is(404);
    for address in [shared, guesser] {
        for guess in 0..6 {
            from(address, &format!("guess-{guess}")).await.is(if guess < 5 { 401 } else { 429 });
        }
    }
    from(guesser, "root").await.fails(429, "RATE_LIMITED", "--rate-limit");
    from(shared, "root").await.is(404);
    from("192.0.2.3", "root").await.is(404);
}
