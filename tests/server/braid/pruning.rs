//! A document's history under retention, and reading it by offsets.

use serde_json::{Value, json};

use crate::support::*;

async fn listed_bytes(server: &Server) -> u64 {
    server.get("__ds/streams").await.json()["streams"][0]["bytes"].as_u64().unwrap()
}

fn state(number: u64) -> Vec<u8> {
    noise(number, 1000)
}

#[tokio::test]
async fn history_beyond_a_size_is_gone_and_frees_its_space() {
    for (store, mut server) in each_store(&[]).enumerate().take(4) {
        let put =
            |server: &Server, number: u64| server.put("d", BINARY).version(&format!("v{number}")).body(state(number));
        put(&server, 0).header("stream-retention-bytes", "20000").await.is(200);
        // The index of versions is written after 256 of them, and is pruned too.
        for number in 1..=540 {
            put(&server, number).await.is(200);
        }
        eventually("the log was trimmed", async || listed_bytes(&server).await < 30_000).await;
        if store == 1 {
            server = server.restart();
        }
        for gone in ["v0", "v300", "v500"] {
            for call in [server.get("d").version(gone), server.get("d").parent(gone).header("subscribe", "true")] {
                call.await.fails(410, "VERSION_GONE", "read the current one");
            }
        }
        server.get("d").header("parents", "").await.is(410);
        assert_eq!(server.get("d").version("v530").await.is(200).body, state(530));
        assert_eq!(server.get("d").parent("v530").updates().await.rest().await.len(), 10);
        put(&server, 535).await.is(200);
        assert_eq!(server.get("d").await.body, state(540));
    }
}

#[tokio::test]
async fn history_beyond_an_age_goes_while_nobody_writes_and_the_current_version_stays() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    let put = |version: &str, body: &str| {
        server.put("d", TEXT).merging("simpleton", "a").version(version).body(body.repeat(1000))
    };
    put("a-0", "a").await.is(200);
    put("a-1", "b").await.is(200);
    server.change("d", "stream-retention-seconds", "1").await.is(204);
    assert_eq!(server.head("d").await.header("stream-retention-seconds"), Some("1"));
    for (old, current, next) in [("a-0", "a-1", "a-2"), ("a-1", "a-2", "a-3")] {
        eventually("the old version went", async || server.get("d").version(old).await.status == 410).await;
        eventually("its space went", async || listed_bytes(&server).await < 2500).await;
        server.get("d").version(current).await.is(200);
        put(next, &next[2..]).parent(current).await.is(200);
    }
    server.stop();
    let (is_intact, report) = data.check();
    assert!(is_intact, "{report}");
    assert!(std::fs::read_to_string(data.path("FORMAT")).unwrap().contains("format 5"));
    assert_eq!(Server::on_disk(&data, &[]).read("d").await, "3".repeat(1000));
}

#[tokio::test]
async fn a_subscriptions_worker_reads_a_document_from_the_offset_that_it_is_given() {
    let server = Server::start(&["--max-read", "1KiB"]);
    server.create("wakes", JSON).await;
    let spec = json!({ "type": "pull-wake", "pattern": "d", "wake_stream": "wakes" });
    server.put("__ds/subscriptions/sub", JSON).body(spec.to_string()).await.is(201);
    server.create_document("d", BINARY, &"a".repeat(2000)).await;
    server
        .call("PUT", "d")
        .header("content-range", "bytes 0-0")
        .version("2")
        .header("peer", "me")
        .body(&b"\xFF"[..])
        .await
        .is(200);
    let mut wake = Value::Null;
    eventually("there was work", async || {
        wake = server.post("__ds/subscriptions/sub/claim", JSON, r#"{"worker":"w"}"#).await.json();
        wake["token"].is_string()
    })
    .await;
    let [acked, tail] = ["acked_offset", "tail_offset"].map(|field| wake["streams"][0][field].as_str().unwrap());
    let expected = json!([
        { "version": ["1"], "method": "PUT", "peer": null, "body": "a".repeat(2000) },
        { "version": ["2"], "method": "PUT", "peer": "me", "patches": [{ "range": "bytes 0-0", "content_base64": "/w==" }] },
    ]);
    let (mut updates, end) = server.messages("d", acked, "").await;
    let last = server.get("d?last=1").await.is(200);
    assert_eq!(
        (last.json(), last.header("stream-start-offset")),
        (json!([updates[1]]), updates[0]["next_offset"].as_str())
    );
    assert_eq!(
        server.get(&format!("d?last=9&before={}", updates[1]["offset"].as_str().unwrap())).await.json(),
        json!([updates[0]])
    );
    for field in ["offset", "next_offset", "time"] {
        assert!(updates.iter_mut().all(|update| update.as_object_mut().unwrap().remove(field).unwrap().is_string()));
    }
    assert_eq!((Value::from(updates), end.as_str()), (expected, tail));
    server.get(&format!("d?offset={}", moved(tail, -1))).await.fails(400, "INVALID_OFFSET", "end of an update");
    server.get(&format!("d?offset={tail}&live=sse")).await.is(409);
}
