//! Data directories that earlier releases wrote, which every later one must open. Never replace one.
//!
//! When a new format is released, `SAVE_FIXTURE=tests/fixtures/format-N.tar.gz cargo test` adds its own.

use std::process::Command;

use crate::support::*;

/// What is under the first is in the index and segments. What is under the second is only in the log.
const PLACES: [&str; 2] = ["saved", "logged"];
const CENTURIES: &str = "9000000000";

async fn populate(server: &Server, place: &str) {
    let name = |leaf: &str| format!("{place}/{leaf}");
    subscribe(server, place).await;
    let start = server.create(&name("json"), JSON).await;
    server.post(&name("json"), JSON, r#"[{"a":1},2]"#).producer(3, 0).header("stream-seq", "m").await.is(200);
    server.post(&name("json"), JSON, "3").producer(3, 1).await.is(200);
    let fork = server.fork(&name("fork"), &name("json")).header("stream-fork-offset", start);
    fork.header("stream-fork-sub-offset", "1").body("4").await.is(201);

    server.put(&name("source"), TEXT).body("inherited").await.is(201);
    server.fork(&name("orphan"), &name("source")).await.is(201);
    server.delete(&name("source")).await;
    server.create(&name("deleted"), TEXT).await;
    server.delete(&name("deleted")).await;

    let cut = server.put(&name("trimmed"), TEXT).body("gone ").await.next();
    server.post(&name("trimmed"), TEXT, "kept").producer(0, 0).header("stream-closed", "true").await.is(200);
    server.call("PATCH", &name("trimmed")).header("stream-trim-before", cut).await.is(204);

    let limited = server.put(&name("café"), BINARY).header("stream-ttl", CENTURIES).body([0, 255].repeat(200_000));
    limited.header("stream-retention-seconds", CENTURIES).header("stream-retention-bytes", "7").await.is(201);
    server.put(&name("dated"), TEXT).header("stream-expires-at", "2999-01-01T00:00:00Z").await.is(201);
}

async fn subscribe(server: &Server, place: &str) {
    let spec = serde_json::json!({
        "type": "pull-wake",
        "pattern": format!("{place}/watched/*"),
        "streams": ["absent"],
        "wake_stream": "wakes",
    });
    server.put(&format!("{place}/watched/s"), TEXT).body("skipped").await.is(201);
    server.put(&format!("__ds/subscriptions/{place}"), JSON).body(spec.to_string()).await.is(201);
    server.append(&format!("{place}/watched/s"), TEXT, "new").await;
    eventually("its wake failed", async || {
        server.get(&format!("__ds/subscriptions/{place}")).await.json()["status"] == "failed"
    })
    .await;
    let hook =
        serde_json::json!({ "type": "webhook", "streams": ["absent"], "webhook": { "url": "https://hook.invalid/" } });
    let key = server.put(&format!("__ds/subscriptions/{place}-hook"), JSON).body(hook.to_string()).await.is(201).json();
    server.put(&format!("{place}/key"), TEXT).body(key["webhook"]["signing"]["kid"].to_string()).await.is(201);
}

async fn verify_subscriptions(server: &Server, place: &str) {
    let wake =
        server.post(&format!("__ds/subscriptions/{place}/claim"), JSON, r#"{"worker":"w"}"#).await.is(200).json();
    assert_eq!(
        server
            .read(&format!("{place}/watched/s?offset={}", wake["streams"][0]["acked_offset"].as_str().unwrap()))
            .await,
        "new"
    );
    assert_eq!(wake["streams"][1]["link_type"], "explicit");
    let hook = server.get(&format!("__ds/subscriptions/{place}-hook")).await.json();
    assert_eq!(hook["webhook"]["signing"]["kid"].to_string(), server.read(&format!("{place}/key")).await);
}

async fn verify(data: &DataDir) {
    let (is_intact, report) = data.check();
    assert!(is_intact, "{report}");
    let server = Server::on_disk(data, &[]);
    for place in PLACES {
        let name = |leaf: &str| format!("{place}/{leaf}");
        verify_subscriptions(&server, place).await;
        server.post(&name("json"), JSON, "3").producer(3, 1).await.is(204);
        server.post(&name("json"), JSON, "0").header("stream-seq", "a").await.is(409);
        let tail = server.append(&name("json"), JSON, "5").await;
        assert_eq!(server.read(&name("json")).await, r#"[{"a":1},2,3,5]"#);
        assert_eq!(server.read(&format!("{}?offset={}", name("json"), moved(&tail, -6))).await, "[2,3,5]");
        assert_eq!(server.read(&name("fork")).await, r#"[{"a":1},4]"#);

        assert_eq!(server.read(&name("orphan")).await, "inherited");
        server.head(&name("source")).await.is(410);
        server.delete(&name("orphan")).await;
        server.head(&name("source")).await.is(404);
        server.head(&name("deleted")).await.is(404);

        assert_eq!(server.read(&name("trimmed")).await, "kept");
        server.post(&name("trimmed"), TEXT, "kept").producer(0, 0).header("stream-closed", "true").await.is(204);
        server.post(&name("trimmed"), TEXT, "more").await.is(409);

        assert!(server.get(&name("café")).await.body == [0, 255].repeat(200_000));
        let head = server.head(&name("café")).await;
        let limits = ["stream-ttl", "stream-retention-seconds", "stream-retention-bytes"].map(|name| head.header(name));
        assert_eq!(limits, [CENTURIES, CENTURIES, "7"].map(Some));
        assert_eq!(server.head(&name("dated")).await.header("stream-expires-at"), Some("2999-01-01T00:00:00.000Z"));
    }
}

fn tar(arguments: &[&str]) {
    assert!(Command::new("tar").args(arguments).status().unwrap().success());
}

#[tokio::test]
async fn a_directory_of_format_1_opens_whole() {
    let data = DataDir::new();
    tar(&["-xzf", "tests/fixtures/format-1.tar.gz", "-C", data.as_str()]);
    verify(&data).await;
}

#[tokio::test]
async fn a_directory_of_this_release_opens_whole() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    populate(&server, PLACES[0]).await;
    server.stop();
    let server = Server::on_disk(&data, &[]);
    populate(&server, PLACES[1]).await;
    server.kill();
    if let Ok(archive) = std::env::var("SAVE_FIXTURE") {
        tar(&["-czf", &archive, "--numeric-owner", "--exclude=reserve", "-C", data.as_str(), "."]);
    }
    verify(&data).await;
}
