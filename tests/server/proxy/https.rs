//! Upstreams over TLS, in HTTP/1.1 and HTTP/2, directly and through a forward proxy.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use h2::SendStream;
use tokio::net::TcpStream;

use super::*;

/// A server that trusts the upstream.
fn trusting(upstream: &Https, variables: &[(&str, &str)]) -> Server {
    let mut command = binary();
    command.args(["--auth-token", "root", "--proxy-allow", "https://127.0.0.1:*,https://upstream.invalid,https://*:*"]);
    Server::spawn(command.env("SSL_CERT_FILE", upstream.certificate.path()).envs(variables.iter().copied()), None)
}

#[tokio::test]
async fn a_close_without_close_notify_ends_a_body_unless_its_framing_says_that_it_is_short() {
    let upstream = Https::start("http/1.1").await;
    let server = trusting(&upstream, &[]);
    for (rest, outcome) in [
        ("\r\nwhole", "complete"),
        ("content-length: 5\r\nconnection: close\r\n\r\nwhole", "complete"),
        ("content-length: 6\r\n\r\nwhole", "failed"),
        ("transfer-encoding: chunked\r\n\r\n5\r\nwhole\r\n", "failed"),
    ] {
        let response = format!("HTTP/1.1 200 OK\r\n{rest}");
        let (created, ()) = tokio::join!(request(&server, &upstream.url(), "GET"), upstream.answer(&response));
        assert_eq!(ending(&server, &url_of(&server, created)).await, (outcome.into(), b"whole".into()), "{rest}");
    }
}

#[tokio::test]
async fn an_http2_upstream_holds_more_responses_than_its_limit_and_each_ends_by_itself() {
    const RESPONSES: usize = 150;
    let upstream = Https::start("h2").await;
    let (server, target) = (trusting(&upstream, &[]), upstream.url());
    let (mut bodies, mut running) = (upstream.serve_http2(), Vec::new());
    for _ in 0..RESPONSES {
        let url = url_of(&server, request(&server, &target, "POST").body("prompt").await);
        running.push((url, bodies.recv().await.unwrap().1));
    }
    let (burst, mut tiny) = running.pop().unwrap();
    for _ in 0..100_000 {
        tiny.send_data("x".into(), false).unwrap();
    }
    tiny.send_data(Bytes::new(), true).unwrap();
    assert!(ending(&server, &burst).await == ("complete".into(), vec![b'x'; 100_000]));

    // So many empty frames make the server close that connection.
    let (flooded, mut empty) = running.pop().unwrap();
    for _ in 0..1000 {
        drop(empty.send_data(Bytes::new(), false));
    }
    let (reset, mut body) = running.pop().unwrap();
    body.send_data("part".into(), false).unwrap();
    holds(&server, &reset, b"part").await;
    body.send_reset(h2::Reason::NO_ERROR);
    assert_eq!([ending(&server, &flooded).await.0, ending(&server, &reset).await.0], ["failed", "failed"]);

    let finish = async |(url, mut body): (String, SendStream<Bytes>)| {
        body.send_data("whole".into(), true).unwrap();
        assert_eq!(ending(&server, &url).await, ("complete".into(), b"whole".into()));
    };
    stream::iter(running).for_each_concurrent(16, finish).await;
    request(&server, &target, "GET").await.is(201);
    assert!(bodies.recv().await.unwrap().0 <= RESPONSES, "an idle connection is used again");
}

#[tokio::test]
async fn https_proxy_is_used_unless_no_proxy_exempts_the_host_and_the_guard_still_holds() {
    const OK: &str = "HTTP/1.1 200 OK\r\n\r\nok";
    let (upstream, forwarder) = (Https::start("http/1.1").await, Remote::start().await);
    let address = forwarder.origin.replace("//", "//user:p%40ss@");
    let server =
        trusting(&upstream, &[("HTTPS_PROXY", ""), ("https_proxy", &address), ("NO_PROXY", "a.test, 127.0.0.0/8")]);
    let tunnel = async {
        let mut visit = forwarder.visit().await;
        assert!(visit.head.starts_with("CONNECT upstream.invalid:443 HTTP/1.1"), "{}", visit.head);
        assert_eq!(visit.header("proxy-authorization"), Some(&*format!("Basic {}", STANDARD.encode("user:p@ss"))));
        visit.wire.send("HTTP/1.0 200 Connection established\r\n\r\n").await;
        let mut onward = TcpStream::connect(("127.0.0.1", upstream.port)).await.unwrap();
        drop(tokio::io::copy_bidirectional(&mut visit.wire.0, &mut onward).await);
    };
    let (created, ..) = tokio::join!(request(&server, "https://upstream.invalid/", "GET"), tunnel, upstream.answer(OK));
    assert_eq!(ending(&server, &url_of(&server, created)).await, ("complete".into(), b"ok".into()));

    let refuse = async { forwarder.visit().await.answer("407 Who", "").await };
    let (refused, ()) = tokio::join!(request(&server, "https://upstream.invalid/", "GET"), refuse);
    assert!(
        !refused.fails(502, "UPSTREAM_ERROR", "HTTPS_PROXY gave no tunnel: it answered 407").text().contains("user")
    );

    tokio::join!(request(&server, &upstream.url(), "GET"), upstream.answer(OK)).0.is(201);
    for host in ["localhost", "[::1]"] {
        request(&server, &format!("https://{host}:{}/", upstream.port), "GET").await.is(403);
    }
    assert!(forwarder.has_no_visitor().await);
}
