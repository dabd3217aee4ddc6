//! What earlier releases stored, which every later one must open. Never replace an archive.
//!
//! When a new format is released, `SAVE_FIXTURES=FOLDER tests/run` makes its own.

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

async fn populate_braid(server: &Server, place: &str) {
    let [list, text, upload] = ["list", "text", "upload"].map(|leaf| format!("{place}/{leaf}"));
    server.create_document(&list, JSON, "[]").await;
    for number in 2..100 {
        server.patch(&list, "json [-0:-0]", &format!("[{number}]")).version(&number.to_string()).await.is(200);
    }
    server.put(&list, "application/json-patch+json").body(r#"[{"op":"remove","path":"/0"}]"#).await.is(200);
    let edit = |range, content, version| {
        server.patch(&text, range, content).header("merge-type", "simpleton").version(version)
    };
    edit("text [0:0]", "he😀lo", "a-4").header("parents", "").await.is(200);
    edit("text [0:0]", "<", "a-5").parent("a-4").await.is(200);
    edit("text [2:5]", "y", "b-3").parent("a-4").await.is(200);
    let start = server.call("PUT", &upload).header("version-type", "bytestream").header("current-version", "\"me-6\"");
    start.parent("me-0").header("content-range", "bytes 0-2/6").body("abc").await.is(200);
}

async fn verify_braid(server: &Server) {
    for place in PLACES {
        let [list, text, upload] = ["list", "text", "upload"].map(|leaf| format!("{place}/{leaf}"));
        assert_eq!(server.get(&list).await.json(), serde_json::json!((3..100).collect::<Vec<_>>()));
        assert_eq!(server.get(&list).version("4").await.json(), serde_json::json!([2, 3, 4]));
        assert_eq!(server.get(&text).version("b-3").await.text(), "hey");
        let late = server.patch(&text, "text [5:5]", "!").header("merge-type", "simpleton");
        late.version("c-0").parent("a-4").await.is(200);
        assert_eq!(server.read(&text).await, "<hey!");
        let rest = server.call("PUT", &upload).header("current-version", "\"me-6\"").parent("me-3");
        rest.header("content-range", "bytes 3-5/6").body("def").await.is(200);
        assert_eq!(server.read(&upload).await, "abcdef");
    }
}

async fn verify(server: &Server) {
    for place in PLACES {
        let name = |leaf: &str| format!("{place}/{leaf}");
        verify_subscriptions(server, place).await;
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

fn save_if_asked(archive: &str, data: &DataDir) {
    if let Ok(folder) = std::env::var("SAVE_FIXTURES") {
        let archive = format!("{folder}/{archive}.tar.gz");
        let arguments = ["-czf", &archive, "--numeric-owner", "--exclude=reserve", "-C", data.as_str(), "."];
        assert!(Command::new("tar").args(arguments).status().unwrap().success());
    }
}

fn checked(data: &DataDir) -> Server {
    let (is_intact, report) = data.check();
    assert!(is_intact, "{report}");
    Server::on_disk(data, &[])
}

fn on_jetstream(data: &DataDir) -> (Server, Nats) {
    let nats = Nats::start(1, &["--store_dir", data.as_str()]);
    (Server::start(&["--nats-url", &nats.urls(), "--nats-replicas", "1", "--nats-shards", "2"]), nats)
}

#[tokio::test]
async fn directories_of_format_1_open_whole() {
    verify(&checked(&DataDir::unpack("format-1"))).await;
    verify_braid(&checked(&DataDir::unpack("format-1-braid"))).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn jetstream_messages_of_format_1_open_whole() {
    let data = DataDir::unpack("jetstream-1");
    let (server, _nats) = on_jetstream(&data);
    verify(&server).await;
    verify_braid(&server).await;
}

#[tokio::test]
async fn a_directory_of_this_release_opens_whole() {
    let data = DataDir::new();
    for (place, saves) in PLACES.into_iter().zip([true, false]) {
        let server = Server::on_disk(&data, &[]);
        populate(&server, place).await;
        populate_braid(&server, place).await;
        if saves {
            server.stop();
        } else {
            server.kill();
        }
    }
    save_if_asked("format-N", &data);
    let server = checked(&data);
    verify(&server).await;
    verify_braid(&server).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn jetstream_messages_of_this_release_open_whole() {
    let data = DataDir::new();
    for place in PLACES {
        let (server, _nats) = on_jetstream(&data);
        populate(&server, place).await;
        populate_braid(&server, place).await;
    }
    save_if_asked("jetstream-N", &data);
    let (server, _nats) = on_jetstream(&data);
    verify(&server).await;
    verify_braid(&server).await;
}
