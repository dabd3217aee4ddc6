//! Stopping while responses are under way.

use rustix::process::Signal;

use super::*;

#[tokio::test]
async fn a_drain_refuses_new_work_and_lets_responses_and_their_readers_finish() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[&FLAGS[..], &["--drain-timeout", "1h"]].concat());
    let ((url, mut upstream), slow) = (begin(&server, SSE).await, Remote::start().await);
    let (waiting, mut slow_visit) = (tokio::spawn(allowed(&server, &slow).into_future()), slow.visit().await);
    let reader = server.get(&format!("{url}&offset=-1&live=sse")).start().await.unwrap();
    upstream.chunk("before").await;

    server.signal(Signal::TERM);
    server.logs("draining").await;
    server.get("/readyz").await.fails(503, "NOT_READY", "stopping");
    server.get("/healthz").await.is(200);
    for call in [allowed(&server, &slow), server.put("s", TEXT).bearer("root")] {
        assert!(call.await.fails(503, "STOPPING", "try again").header("retry-after").is_some());
    }
    slow_visit.begin(SSE).await;
    slow_visit.chunk("").await;
    let late_url = url_of(&server, waiting.await.unwrap());
    upstream.chunk(" and after").await;
    upstream.chunk("").await;
    assert!(reader.text().await.unwrap().contains(r#""upstreamOutcome":"complete""#));
    assert!(server.wait().success());

    let server = Server::on_disk(&data, &FLAGS);
    assert_ends(&server, &url, b"before and after", "complete").await;
    assert_ends(&server, &late_url, b"", "complete").await;
}

#[tokio::test]
async fn a_drain_ends_at_its_timeout_or_at_a_later_signal_and_is_skipped_when_idle() {
    for timeout in ["100ms", "1h"] {
        let data = DataDir::new();
        let server = Server::on_disk(&data, &[&FLAGS[..], &["--drain-timeout", timeout]].concat());
        let (url, mut upstream) = begin(&server, SSE).await;
        upstream.chunk("saved").await;
        holds(&server, &url, b"saved").await;
        server.signal(Signal::TERM);
        eventually("it stopped", async || {
            if timeout == "1h" {
                server.signal(Signal::INT);
            }
            server.log().contains("stopping")
        })
        .await;
        assert!(server.wait().success());
        assert_ends(&Server::on_disk(&data, &FLAGS), &url, b"saved", "interrupted").await;
    }
    start(&["--drain-timeout", "1h"]).stop();
}
