use crate::support::*;

async fn expires(server: &Server, name: &str) {
    eventually("the stream expired", async || server.head(name).await.status == 404).await;
}

#[tokio::test]
async fn a_fixed_ttl_counts_down_through_reads_and_keeps_its_mode() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &["--ttl-mode", "fixed"]);
    server.put("fixed", TEXT).header("stream-ttl", "1000").await.is(201);
    server.put("brief", TEXT).header("stream-ttl", "1").await.is(201);
    server.kill();

    let server = Server::on_disk(&data, &[]);
    server.put("sliding", TEXT).header("stream-ttl", "1000").await.is(201);
    eventually("reads failed to keep it", async || server.get("brief").await.status == 404).await;
    assert!(server.head("fixed").await.header("stream-ttl").unwrap().parse::<u32>().unwrap() < 1000);
    assert_eq!(server.head("sliding").await.header("stream-ttl"), Some("1000"));
}

#[tokio::test]
async fn a_live_reader_keeps_a_sliding_ttl_from_running_out() {
    let server = Server::start(&[]);
    server.put("watched", TEXT).header("stream-ttl", "2").await.is(201);
    let events = server.tail("watched", "-1").await;
    server.put("clock", TEXT).header("stream-ttl", "3").await.is(201);
    expires(&server, "clock").await;
    server.head("watched").await.is(200);
    drop(events);
    expires(&server, "watched").await;
}

#[tokio::test]
async fn a_crash_that_forgets_reads_does_not_expire_a_stream_early() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    server.put("read", TEXT).header("stream-ttl", "3").await.is(201);
    server.put("clock", TEXT).header("stream-ttl", "3").await.is(201);
    eventually("the TTL passed", async || {
        server.get("read").await.status == 200 && server.head("clock").await.status == 404
    })
    .await;
    server.kill();
    let server = Server::on_disk(&data, &[]);
    server.head("read").await.is(200);
    expires(&server, "read").await;
}

#[tokio::test]
async fn an_expiry_time_is_the_same_in_any_zone() {
    let server = Server::start(&[]);
    server.put("s", TEXT).header("stream-expires-at", "2999-01-01t02:00:00.5+02:00").await.is(201);
    server.put("s", TEXT).header("stream-expires-at", "2999-01-01 00:00:00.500Z").await.is(200);
    assert_eq!(server.head("s").await.header("stream-expires-at"), Some("2999-01-01T00:00:00.500Z"));
    server.put("never", TEXT).header("stream-expires-at", "9999-12-31T23:59:59Z").await.is(201);
    assert!(server.head("never").await.header("stream-expires-at").unwrap().starts_with("9999-12-30"));
}
