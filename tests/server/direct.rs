//! The fast path for plain HTTP/1.1, which must look like hyper from outside.

use std::time::Duration;

use crate::support::*;

fn request(method: &str, target: &str, fields: &str, body: &str) -> String {
    let length = if body.is_empty() { String::new() } else { format!("content-length: {}\r\n", body.len()) };
    format!("{method} /v1/stream/{target} HTTP/1.1\r\nhost: localhost\r\n{fields}{length}\r\n{body}")
}

fn append(body: &str) -> String {
    request("POST", "s", "content-type: text/plain\r\n", body)
}

/// Only hyper reads such a request, and it then keeps the connection.
fn chunked_append(body: &str) -> String {
    let head = request("POST", "s", "content-type: text/plain\r\ntransfer-encoding: chunked\r\n", "");
    format!("{head}{:x}\r\n{body}\r\n0\r\n\r\n", body.len())
}

/// The lines of a series of responses, without what differs from one run to the next. The fields of each are sorted.
fn normalised(responses: &[u8]) -> Vec<Vec<String>> {
    let varies = |line: &&str| {
        ["date:", "etag:", "stream-next", "stream-earliest", "stream-cursor", "id:", "data:{", "last-modified"]
            .iter()
            .any(|name| line.starts_with(name))
    };
    let lines = |response: &str| {
        let mut lines: Vec<String> = response
            .lines()
            .map(|line| if varies(&line) { line.split(':').next().unwrap() } else { line }.into())
            .collect();
        lines.sort();
        lines
    };
    String::from_utf8_lossy(responses).split("HTTP/1.1 ").skip(1).map(lines).collect()
}

#[tokio::test]
async fn both_paths_send_the_same_responses() {
    let (text, large) = ("content-type: text/plain\r\n", "x".repeat(100_000));
    let requests = [
        request("PUT", "t", text, "first"),
        request("POST", "t", text, "second"),
        request("POST", "t", "content-type: application/json\r\n", "1"),
        request("GET", "t", "", ""),
        request("GET", "t", "if-none-match: *\r\n", ""),
        request("GET", "t", "origin: http://localhost:8000\r\n", ""),
        request("GET", "t?offset=now&live=long-poll", "", ""),
        request("HEAD", "t", "", ""),
        request("HEAD", "missing", "", ""),
        request("GET", "missing", "empty:\r\n", "a body that nobody reads"),
        request("OPTIONS", "t", "", ""),
        request("BREW", "t", "", ""),
        request("POST", "t", "stream-closed: true\r\n", ""),
        request("GET", "t?offset=-1&live=sse", "", ""),
        request("PUT", "large", text, &large),
        request("GET", "large", "", ""),
        request("GET", "large", "accept-encoding: gzip\r\n", ""),
        request("DELETE", "t", "", ""),
        request("DELETE", "large", "connection: close\r\n", ""),
    ];
    let (server, mut answers) = (Server::start(&["--long-poll-timeout", "10ms"]), Vec::new());
    server.create("s", TEXT).await;
    for first in [append("x"), chunked_append("x")] {
        let mut wire = server.connect().await;
        wire.send(first + &requests.concat()).await;
        answers.push(normalised(&wire.rest().await));
    }
    assert_eq!(answers.iter().map(Vec::len).collect::<Vec<_>>(), [requests.len() + 1; 2]);
    for (direct, by_hyper) in answers[0].iter().zip(&answers[1]) {
        assert_eq!(direct, by_hyper);
    }
}

#[tokio::test]
async fn pipelined_requests_in_any_pieces_are_each_done_once_across_the_change_to_hyper() {
    let server = Server::start(&[]);
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        server.create("s", TEXT).await;
        let bodies: Vec<_> = ('a'..='h')
            .map(|letter| letter.to_string().repeat(rng.choice([1, 300, 4096, 70_000, 140_000]).unwrap()))
            .collect();
        let requests: String =
            bodies.iter().map(|body| if rng.u8(..8) == 0 { chunked_append(body) } else { append(body) }).collect();
        let (mut wire, mut unsent) = (server.connect().await, requests.as_bytes());
        wire.0.get_ref().set_nodelay(true).unwrap();
        while !unsent.is_empty() {
            let len = rng.choice([1, 7, 100, 50_000]).unwrap().min(unsent.len());
            wire.send(unsent.split_off(..len).unwrap()).await;
        }
        for _ in &bodies {
            wire.reply().await.is(204);
        }
        assert!(server.read("s").await == bodies.concat(), "seed {seed}");
        server.delete("s").await;
    }
}

#[tokio::test]
async fn a_body_that_pauses_is_appended_whole_and_one_that_breaks_off_is_not() {
    let server = Server::start(&[]);
    server.create("s", TEXT).await;
    let request = append("first and second");
    let (start, end) = request.split_at(request.len() - 6);
    let (mut pausing, mut breaking) = (server.connect().await, server.connect().await);
    pausing.send(start).await;
    breaking.send(start).await;
    drop(breaking);
    // The pause is the input here. It is longer than the fast path waits for a body.
    tokio::time::sleep(Duration::from_millis(600)).await;
    pausing.send(end).await;
    pausing.reply().await.is(204);
    assert_eq!(server.read("s").await, "first and second");
}

#[tokio::test]
async fn a_request_whose_end_is_in_doubt_smuggles_no_second_one() {
    let server = Server::start(&[]);
    server.put("s", TEXT).body("kept").await.is(201);
    let smuggled = request("DELETE", "s", "", "");
    let len = smuggled.len();
    for fields in [
        format!("content-length: 0\r\ncontent-length: {len}\r\n"),
        format!("content-length: {len}\r\ncontent-length: 0\r\n"),
        format!("content-length: 0, {len}\r\n"),
        format!("content-length : {len}\r\n"),
        "content-length: +0\r\n".into(),
        "content-length:\r\n".into(),
        "content-length: 18446744073709551616\r\n".into(),
        "content-length: 0\r\ntransfer-encoding: chunked\r\n".into(),
        "transfer-encoding: identity\r\n".into(),
    ] {
        let mut wire = server.connect().await;
        wire.send(request("POST", "s", &format!("content-type: text/plain\r\n{fields}"), "") + &smuggled).await;
        let answers = String::from_utf8(wire.rest().await).unwrap();
        assert!(answers.starts_with("HTTP/1.1 4") && answers.matches("HTTP/1.1 ").count() == 1, "{fields}: {answers}");
        assert_eq!(server.read("s").await, "kept");
    }
}
