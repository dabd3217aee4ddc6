mod decoding;
mod draining;
mod headers;
mod https;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::*;

const FLAGS: [&str; 4] = ["--auth-token", "root", "--proxy-allow", "http://127.0.0.1:*/allowed/**"];
const SSE: &str = "200 OK\r\ncontent-type: text/event-stream";

fn start(flags: &[&str]) -> Server {
    Server::start(&[&FLAGS, flags].concat())
}

fn request(server: &Server, url: &str, method: &str) -> Call {
    server.call("POST", "/v1/proxy").bearer("root").header("upstream-url", url).header("upstream-method", method)
}

fn allowed(server: &Server, upstream: &Remote) -> Call {
    request(server, &format!("{}/allowed/chat", upstream.origin), "POST")
}

/// Returns the signed URL from its path on, and the upstream's side of the response.
async fn begin(server: &Server, start: &str) -> (String, Visit) {
    let upstream = Remote::start().await;
    let answer = async {
        let mut visit = upstream.visit().await;
        visit.begin(start).await;
        visit
    };
    let (created, visit) = tokio::join!(allowed(server, &upstream), answer);
    assert!(created.body.is_empty() && created.header("upstream-content-type").is_some());
    (url_of(server, created), visit)
}

fn unsigned(url: &str) -> &str {
    url.split('?').next().unwrap()
}

async fn holds(server: &Server, url: &str, bytes: &[u8]) {
    eventually("the bytes were stored", async || server.get(url).await.body == bytes).await;
}

/// Waits for the end, and returns the outcome and the bytes.
async fn ending(server: &Server, url: &str) -> (String, Vec<u8>) {
    eventually("it ended", async || server.get(url).await.header("stream-closed").is_some()).await;
    let stored = server.get(url).await;
    (stored.header("upstream-outcome").unwrap().into(), stored.body.into())
}

fn url_of(server: &Server, created: Reply) -> String {
    created.is(201).header("location").unwrap().strip_prefix(&server.origin).unwrap().into()
}

/// Has an upstream send these bytes and close its connection. Returns the proxy's reply, and the request's head.
async fn exchange(server: &Server, call: impl FnOnce(Call) -> Call, response: impl AsRef<[u8]>) -> (Reply, String) {
    let upstream = Remote::start().await;
    let answer = async {
        let mut visit = upstream.visit().await;
        visit.wire.send(response).await;
        visit.head
    };
    tokio::join!(call(allowed(server, &upstream)), answer)
}

/// Checks that every way to read ends in these bytes and this outcome.
async fn assert_ends(server: &Server, url: &str, bytes: &[u8], outcome: &str) {
    let events = server.get(&format!("{url}&offset=-1&live=sse")).await.is(200).text();
    let fields = events.lines().filter_map(|line| line.strip_prefix("data:"));
    let (controls, data): (Vec<&str>, Vec<&str>) = fields.partition(|field| field.starts_with('{'));
    assert!(data.iter().flat_map(|data| STANDARD.decode(data).unwrap()).eq(bytes.iter().copied()));
    assert_eq!(controls.last().unwrap().parse::<serde_json::Value>().unwrap()["upstreamOutcome"], outcome);
    let whole = server.get(url).await.is(200);
    assert!(whole.body == bytes);
    assert_eq!(whole.header("content-type"), Some(BINARY));
    let at_end = server.get(&format!("{url}&offset={}&live=long-poll", whole.next())).await.is(204);
    for reply in [whole, at_end, server.head(unsigned(url)).bearer("root").await.is(200)] {
        assert_eq!((reply.header("upstream-outcome"), reply.header("stream-closed")), (Some(outcome), Some("true")));
        assert_eq!(reply.header("upstream-content-type"), Some("text/event-stream"));
    }
}

#[tokio::test]
async fn each_chunk_is_readable_as_it_arrives_and_the_bytes_are_exact() {
    for server in each_store(&FLAGS) {
        let (url, mut upstream) = begin(&server, SSE).await;
        let mut events = server.get(&format!("{url}&offset=-1&live=sse")).events().await;
        assert_eq!(events.headers["upstream-content-type"], "text/event-stream");
        let chunks: [&[u8]; 2] = [b"data: \xE2\x82", b"\xAC\r\n\r\n"];
        for chunk in chunks {
            upstream.chunk(chunk).await;
            assert_eq!(STANDARD.decode(events.data().await).unwrap(), chunk);
        }
        let open = server.get(&url).await;
        assert!(
            open.header("upstream-outcome").is_none() && open.header("cache-control").unwrap().starts_with("private")
        );
        let burst = noise(1, 3 << 20);
        for chunk in burst.chunks(1000) {
            upstream.chunk(chunk).await;
        }
        upstream.chunk("").await;
        assert_ends(&server, &url, &[&chunks.concat(), &burst[..]].concat(), "complete").await;
    }
}

#[tokio::test]
async fn a_full_store_wastes_no_upstream_request() {
    let (server, upstream) = (start(&["--max-memory", "1KiB"]), Remote::start().await);
    allowed(&server, &upstream).await.fails(507, "STORAGE_FULL", "--max-memory");
    assert!(upstream.has_no_visitor().await);
}

#[tokio::test]
async fn an_abort_hangs_up_on_the_upstream_and_keeps_what_came() {
    let server = Server::on_disk(&DataDir::new(), &FLAGS);
    let (url, mut upstream) = begin(&server, SSE).await;
    upstream.chunk("kept").await;
    holds(&server, &url, b"kept").await;
    for _ in 0..2 {
        server.call("PATCH", &format!("{url}&action=abort")).await.is(204);
        assert_eq!(server.get(&url).await.header("upstream-outcome"), Some("aborted"));
    }
    upstream.wire.rest().await;
    assert_ends(&server, &url, b"kept", "aborted").await;

    let (url, mut upstream) = begin(&server, SSE).await;
    upstream.chunk("").await;
    assert_ends(&server, &url, b"", "complete").await;
    server.call("PATCH", &format!("{url}&action=abort")).await.is(204);
    assert_ends(&server, &url, b"", "complete").await;
}

#[tokio::test]
async fn a_response_that_breaks_off_stalls_or_grows_too_large_is_closed_and_says_so() {
    let server = start(&["--proxy-max-response", "4"]);
    let (url, mut upstream) = begin(&server, SSE).await;
    upstream.chunk("part").await;
    drop(upstream);
    assert_ends(&server, &url, b"part", "failed").await;

    let (url, mut upstream) = begin(&server, SSE).await;
    upstream.chunk("too much").await;
    assert_ends(&server, &url, b"too ", "failed").await;

    let server = start(&["--proxy-idle-timeout", "200ms"]);
    let (url, mut upstream) = begin(&server, SSE).await;
    assert_ends(&server, &url, b"", "timeout").await;
    upstream.wire.rest().await;
}

#[tokio::test]
async fn a_response_that_the_store_has_no_space_for_fails_without_a_hole() {
    let server = start(&["--max-memory", "100KB"]);
    let (url, mut upstream) = begin(&server, SSE).await;
    upstream.chunk("fits").await;
    holds(&server, &url, b"fits").await;
    let rest = noise(1, 100_000);
    upstream.chunk(&rest).await;
    eventually("it failed", async || server.get(&url).await.header("upstream-outcome") == Some("failed")).await;
    assert!([b"fits", &rest[..]].concat().starts_with(&server.get(&url).await.body));
}

#[tokio::test]
async fn after_a_kill_or_a_stop_readers_get_what_was_saved_and_then_an_interrupted_end() {
    for end in [Server::kill, Server::stop] {
        let data = DataDir::new();
        let server = Server::on_disk(&data, &FLAGS);
        let (url, mut upstream) = begin(&server, SSE).await;
        upstream.chunk("saved").await;
        holds(&server, &url, b"saved").await;
        end(server);
        assert_ends(&Server::on_disk(&data, &FLAGS), &url, b"saved", "interrupted").await;
    }
}

#[tokio::test]
async fn a_deletion_hangs_up_and_frees_the_place_of_its_upstream() {
    let server = start(&["--proxy-max-upstreams", "1"]);
    let ((url, mut upstream), other) = (begin(&server, SSE).await, Remote::start().await);
    allowed(&server, &other).await.fails(503, "TOO_MANY_UPSTREAMS", "--proxy-max-upstreams");
    for _ in 0..2 {
        server.call("DELETE", unsigned(&url)).bearer("root").await.is(204);
    }
    upstream.wire.rest().await;
    server.get(&url).await.fails(404, "NOT_FOUND", "no such stream");
    server.call("PATCH", &format!("{url}&action=abort")).await.is(404);
    assert!(other.has_no_visitor().await);
    begin(&server, SSE).await;
}

#[tokio::test]
async fn the_upstream_gets_the_request_without_what_concerns_the_proxy() {
    let (server, upstream) = (start(&[]), Remote::start().await);
    let withheld =
        ["keep-alive", "proxy-authenticate", "proxy-authorization", "te", "trailers", "upgrade", "x-of-this-hop"];
    let lines: String = withheld.iter().map(|name| format!("{name}: x\r\n")).collect();
    for (credentials, expected) in [("upstream-authorization: Bearer theirs\r\n", Some("Bearer theirs")), ("", None)] {
        let sent = server.raw(format!(
            "POST /v1/proxy HTTP/1.1\r\nhost: proxy\r\nauthorization: Bearer root\r\n{credentials}upstream-method: put\r\n\
             upstream-url: {}/allowed/a?b=%20\r\nconnection: X-Of-This-Hop\r\n{lines}\
             accept-encoding: dcb, br\r\nx-api-key: k\r\nx-twice: 1\r\nx-twice: 2\r\n\
             content-encoding: gzip\r\ntransfer-encoding: chunked\r\n\r\n5\r\nas is\r\n0\r\n\r\n",
            upstream.origin
        ));
        let check = async {
            let visit = upstream.visit().await;
            assert!(visit.head.starts_with("PUT /allowed/a?b=%20 HTTP/1.1") && visit.body == b"as is");
            assert_eq!(
                (visit.header("authorization"), visit.header("host")),
                (expected, upstream.origin.strip_prefix("http://"))
            );
            assert!(
                ["accept-encoding: br", "x-api-key: k", "x-twice: 1", "x-twice: 2", "content-encoding: gzip"]
                    .iter()
                    .all(|line| visit.head.contains(line))
            );
            assert!(
                withheld.iter().chain(&["connection", "transfer-encoding"]).all(|name| visit.header(name).is_none())
            );
            assert!(!visit.head.contains("upstream-") && !visit.head.contains("root"));
            visit.answer("204 No Content", "").await;
        };
        assert_eq!(tokio::join!(sent, check).0.is(201).header("upstream-content-type"), Some(BINARY));
    }
}

#[tokio::test]
async fn a_bad_or_forbidden_request_never_reaches_the_upstream() {
    let server = start(&["--proxy-allow", "http://*:*/wild/**"]);
    let upstream = Remote::start().await;
    let (good, port) = (format!("{}/allowed/x", upstream.origin), upstream.origin.rsplit(':').next().unwrap());
    let refused = [
        ("", "GET", 400, "MISSING_UPSTREAM_URL"),
        (&good, "", 400, "MISSING_UPSTREAM_METHOD"),
        (&good, "HEAD", 400, "INVALID_UPSTREAM_METHOD"),
        ("/allowed/x", "GET", 400, "INVALID_UPSTREAM_URL"),
        (&format!("{good}/../../other"), "GET", 403, "UPSTREAM_NOT_ALLOWED"),
        (&format!("http://localhost:{port}/allowed/x"), "GET", 403, "UPSTREAM_NOT_ALLOWED"),
        (&format!("http://localhost:{port}/wild/x"), "GET", 403, "UPSTREAM_NOT_ALLOWED"),
        (&format!("http://0x7f.1:{port}/wild/x"), "GET", 403, "UPSTREAM_NOT_ALLOWED"),
        (&format!("http://[::ffff:127.0.0.1]:{port}/wild/x"), "GET", 403, "UPSTREAM_NOT_ALLOWED"),
    ];
    for (url, method, status, code) in refused {
        request(&server, url, method).await.fails(status, code, "");
    }
    assert!(upstream.has_no_visitor().await);
    assert!(refusal_to_start(&FLAGS[2..]).contains("--auth-token"));
    Server::start(&[]).call("POST", "/v1/proxy").await.is(404);
}

#[tokio::test]
async fn an_upstream_that_refuses_redirects_or_is_silent_makes_no_stream() {
    let (server, upstream, elsewhere) = (start(&[]), Remote::start().await, Remote::start().await);
    let answered = async |start: &str, body: &[u8]| {
        tokio::join!(allowed(&server, &upstream), async { upstream.visit().await.answer(start, body).await }).0
    };
    let refused =
        answered("429 Slow Down\r\nretry-after: 7\r\ncontent-type: text/html", &[b'x'; 100_000]).await.is(502);
    let labels = ["upstream-status", "upstream-content-type", "content-type"].map(|name| refused.header(name).unwrap());
    assert_eq!((labels, refused.body.len()), (["429", "text/html", "text/html"], 64 << 10));
    assert_eq!(refused.header("retry-after"), Some("7"));
    answered(&format!("307 Go\r\nlocation: {}/allowed/x", elsewhere.origin), b"").await.fails(
        400,
        "REDIRECT_NOT_ALLOWED",
        "",
    );
    assert!(elsewhere.has_no_visitor().await);

    let hung_up = tokio::join!(allowed(&server, &upstream), async { drop(upstream.visit().await) }).0;
    for reply in [hung_up, answered("200 OK\r\ncontent-encoding: br, br, br, br, br, br", b"x").await] {
        let reply = reply.fails(502, "UPSTREAM_ERROR", "upstream");
        assert_eq!((reply.header("upstream-status"), reply.header("upstream-content-type")), (Some("502"), Some(JSON)));
    }
    let metrics = server.get("/metrics").bearer("root").await.text();
    assert!(metrics.contains("durable_streams_cached_streams 1\n"), "only the keys are stored");
    allowed(&start(&["--proxy-header-timeout", "100ms"]), &upstream).await.fails(
        504,
        "UPSTREAM_TIMEOUT",
        "--proxy-header-timeout",
    );
}

#[tokio::test]
async fn each_route_takes_its_own_kind_of_credentials() {
    let server = start(&["--jwt-secret", JWT_SECRET]);
    let (service, narrow) = (mint("proxy"), mint("read:** write:** admin:**"));
    let ((url, _upstream), (other, _other_upstream)) = (begin(&server, SSE).await, begin(&server, SSE).await);
    let (path, signature) = url.split_once('?').unwrap();
    let cases = [
        (String::new(), ["UNAUTHORIZED", "MISSING_SIGNATURE", "MISSING_SIGNATURE", "UNAUTHORIZED"]),
        ("secret=wrong".into(), ["UNAUTHORIZED", "UNAUTHORIZED", "MISSING_SIGNATURE", "UNAUTHORIZED"]),
        (format!("secret={narrow}"), ["UNAUTHORIZED", "UNAUTHORIZED", "MISSING_SIGNATURE", "UNAUTHORIZED"]),
        (
            other.split_once('?').unwrap().1.into(),
            ["UNAUTHORIZED", "SIGNATURE_INVALID", "SIGNATURE_INVALID", "UNAUTHORIZED"],
        ),
        (
            signature.replace("expires=", "expires=1"),
            ["UNAUTHORIZED", "SIGNATURE_INVALID", "SIGNATURE_INVALID", "UNAUTHORIZED"],
        ),
        (signature.into(), ["UNAUTHORIZED", "", "INVALID_ACTION", "UNAUTHORIZED"]),
        (format!("secret={service}"), ["MISSING_UPSTREAM_URL", "", "MISSING_SIGNATURE", ""]),
    ];
    for (query, codes) in cases {
        server.head(&format!("{path}?{query}")).await.is(if codes[3].is_empty() { 200 } else { 401 });
        for ((method, path), code) in
            [("POST", "/v1/proxy"), ("GET", path), ("PATCH", path), ("DELETE", path)].into_iter().zip(codes)
        {
            let reply = server.call(method, &format!("{path}?{query}")).await;
            match code {
                "" => assert!(reply.status < 300, "{method} {query}"),
                "INVALID_ACTION" | "MISSING_UPSTREAM_URL" => drop(reply.fails(400, code, "")),
                _ => drop(reply.fails(401, code, "")),
            }
        }
    }
    let name = format!("__ds/proxy/{}", unsigned(&other).rsplit('/').next().unwrap());
    for call in [server.get(&name), server.fork("copy", &name), server.get("__ds/keys")] {
        call.bearer("root").await.fails(400, "INVALID_NAME", "reserved");
    }
    server.get("/v1/proxy/../keys").bearer("root").await.is(404);
}

#[tokio::test]
async fn urls_and_streams_expire() {
    let server = start(&["--proxy-url-expiry", "1s", "--sse-lifetime", "1h"]);
    let (url, _upstream) = begin(&server, SSE).await;
    assert!(!server.get(&format!("{url}&offset=-1&live=sse")).await.text().contains("streamClosed"));
    eventually("the URL expired", async || server.get(&url).await.text().contains("SIGNATURE_EXPIRED")).await;
    server.call("PATCH", &format!("{url}&action=abort")).await.fails(401, "SIGNATURE_EXPIRED", "expired");
    server.get(&url).bearer("root").await.is(200);

    let server = start(&["--proxy-stream-ttl", "2s"]);
    let (url, mut upstream) = begin(&server, SSE).await;
    upstream.wire.rest().await;
    server.get(&url).await.is(404);
}

#[tokio::test]
async fn pages_may_send_and_see_the_proxys_headers() {
    let preflight = start(&[]).call("OPTIONS", "/v1/proxy").header("origin", "https://app.example.com").await.is(204);
    let lists = |list: &str, names: [&str; 3]| names.iter().all(|name| preflight.header(list).unwrap().contains(name));
    assert!(lists("access-control-allow-headers", ["upstream-url", "upstream-method", "upstream-authorization"]));
    assert!(lists("access-control-expose-headers", ["upstream-content-type", "upstream-status", "upstream-outcome"]));
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn another_node_reads_aborts_and_closes_what_a_dead_one_left() {
    let (_nats, [first, second]) = crate::cluster::pair(&FLAGS);
    let mut responses = Vec::new();
    for node in [&first, &first, &second] {
        let (url, mut upstream) = begin(node, SSE).await;
        upstream.chunk("partial").await;
        holds(&second, &url, b"partial").await;
        responses.push((url, upstream));
    }
    second.call("PATCH", &format!("{}&action=abort", responses[0].0)).await.is(204);
    responses[0].1.wire.rest().await;
    assert_ends(&first, &responses[0].0, b"partial", "aborted").await;

    first.kill();
    assert_ends(&second, &responses[1].0, b"partial", "interrupted").await;
    responses[2].1.chunk("").await;
    assert_ends(&second, &responses[2].0, b"partial", "complete").await;
}

#[tokio::test]
async fn an_upload_that_the_upstream_never_reads_is_dropped_with_its_connection() {
    let (server, upstream) =
        (start(&["--proxy-header-timeout", "200ms"]), tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let url = format!("http://{}/allowed/x", upstream.local_addr().unwrap());
    request(&server, &url, "POST").body(vec![0; 48 << 20]).await.is(504);
    let received = Wire(tokio::io::BufReader::new(upstream.accept().await.unwrap().0)).rest().await;
    assert!(received.len() < 48 << 20);
}

#[tokio::test]
async fn a_get_is_repeated_if_its_idle_connection_dies_and_a_post_is_not() {
    for (method, status) in [("GET", 201), ("POST", 502)] {
        let (server, upstream) = (start(&[]), Remote::start().await);
        let call = || request(&server, &format!("{}/allowed/x", upstream.origin), method);
        let (created, mut visit) = tokio::join!(call(), async {
            let mut visit = upstream.visit().await;
            visit.wire.send("HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\nx").await;
            visit
        });
        ending(&server, &url_of(&server, created)).await;
        let hang_up = async {
            tokio::io::AsyncReadExt::read_u8(&mut visit.wire.0).await.unwrap();
            drop(visit);
            if method == "GET" {
                upstream.visit().await.answer("200 OK", "x").await;
            }
        };
        tokio::join!(call(), hang_up).0.is(status);
        assert!(upstream.has_no_visitor().await);
    }
}

#[tokio::test]
async fn an_operator_sees_a_response_for_as_long_as_it_runs() {
    let server = start(&[]);
    let running = async || server.get("__ds/proxied").bearer("root").await.is(200).json();
    let (url, mut upstream) = begin(&server, SSE).await;
    upstream.chunk("abc").await;
    holds(&server, &url, b"abc").await;
    let response = running().await["responses"][0].take();
    assert!(unsigned(&url).ends_with(response["id"].as_str().unwrap()));
    assert!(response["bytes"] == 3 && !response["upstream"].as_str().unwrap().contains("allowed"), "{response}");
    server.get("__ds/proxied").await.is(401);
    upstream.chunk("").await;
    eventually("it was no longer listed", async || running().await["count"] == 0).await;
}
