//! Compaction by key.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::support::*;

/// Every 50th message has no key.
fn message(number: u64, keys: u64) -> Value {
    let key = fastrand::Rng::with_seed(number).u64(..keys);
    if number % 50 == 49 { json!({ "n": number }) } else { json!({ "k": key, "n": number }) }
}

async fn create(server: &Server, name: &str) -> String {
    server.put(name, JSON).header("stream-compact-by", "/k").await.is(201).next()
}

async fn fill(server: &Server, name: &str, numbers: std::ops::Range<u64>, keys: u64) -> (Vec<Value>, String) {
    let (messages, mut tail): (Vec<_>, _) = (numbers.map(|number| message(number, keys)).collect(), String::new());
    for batch in messages.chunks(5000) {
        tail = server.append(name, JSON, json!(batch).to_string()).await;
    }
    (messages, tail)
}

/// The messages that no later one supersedes, in their order.
fn latest(messages: &[Value]) -> Vec<Value> {
    let last: BTreeMap<_, _> = messages.iter().enumerate().map(|(index, it)| (it["k"].as_u64(), index)).collect();
    let is_latest = |(index, it): &(usize, &Value)| it["k"].is_null() || last[&it["k"].as_u64()] == *index;
    messages.iter().enumerate().filter(is_latest).map(|(_, message)| message.clone()).collect()
}

async fn trim(server: &Server, name: &str) {
    let tail = server.head(name).await.next();
    let trimmed = server.change(name, "stream-trim-before", &tail).await.is(204);
    assert_eq!(trimmed.header("stream-earliest-offset"), Some(&*tail));
}

#[tokio::test]
async fn a_new_reader_gets_the_latest_of_each_key_and_then_the_tail() {
    for server in each_store(&[]) {
        create(&server, "s").await;
        let (mut all, _) = fill(&server, "s", 0..100_000, 500).await;
        eventually("the stream was compacted", async || server.messages("s", "-1", "").await.0.len() < 5000).await;
        let (late, tail) = fill(&server, "s", 100_000..100_010, 500).await;
        all.extend(late.clone());

        let page = server.get("s").await.is(200);
        let read = page.json().as_array().unwrap().clone();
        assert!(read.ends_with(&late) && latest(&read) == latest(&all));
        assert_eq!((page.next(), page.header("stream-up-to-date")), (tail, Some("true")));
        assert!(page.header("stream-compacted-to").is_some() && page.header("cache-control") == Some("no-store"));
        assert_eq!(server.head("s").await.header("stream-compact-by"), Some("/k"));
        assert!(server.messages("s", "-1", "compacted=false").await.0 == all);
        assert!(server.get("s?last=3000").await.json().as_array().unwrap()[..] == all[all.len() - 3000..]);

        let mut events = server.tail("s", "-1").await;
        assert!(events.data().await.parse::<Value>().unwrap() == page.json());
        server.append("s", JSON, "1").await;
        assert_eq!(events.data().await, "[1]");
    }
}

#[tokio::test]
async fn every_offset_stays_valid_through_rebuilds_and_trims() {
    for server in each_store(&["--max-read", "8KiB"]) {
        let start = create(&server, "s").await;
        let (mut all, _) = fill(&server, "s", 0..3000, 300).await;
        // Each reader has come to its offset with these messages.
        let mut readers = vec![(Vec::new(), start)];
        for round in 1..4 {
            for options in ["limit=1", "limit=100", "records=false"] {
                let page = server.get(&format!("s?{options}")).await.is(200);
                readers.push((page.json().as_array().unwrap().clone(), page.next()));
            }
            all.extend(fill(&server, "s", 3000 * round..3000 * (round + 1), 300 / (round + 1)).await.0);
            trim(&server, "s").await;
        }
        for (mut read, offset) in readers {
            read.extend(server.messages("s", &offset, "").await.0);
            assert!(latest(&read) == latest(&all), "from {offset}");
        }
        let (records, _) = server.messages("s", "-1", "records=true").await;
        assert!(records.iter().map(|record| &record["data"]).eq(&latest(&all)));
        let (middle, time) = (records[200]["offset"].as_str().unwrap(), records[200]["time"].as_str().unwrap());
        assert!(server.messages("s", middle, "records=true").await.0 == records[200..]);
        let since = server.messages("s", "-1", &format!("records=true&since={time}")).await.0;
        assert!(since == records[records.partition_point(|record| record["time"].as_str() < Some(time))..]);
        // These would have to be answered from the history, which is gone.
        for query in [format!("until={middle}"), format!("until={time}"), format!("offset={middle}&compacted=false")] {
            server.get(&format!("s?{query}")).await.fails(410, "OFFSET_TRIMMED", "");
        }
    }
}

#[tokio::test]
async fn readers_and_forks_miss_nothing_while_forms_are_replaced_under_them() {
    for server in each_store(&["--max-read", "16KiB"]) {
        create(&server, "s").await;
        let all: Vec<_> = (0..20_000).map(|number| message(number, 2000)).collect();
        let write = async {
            for start in (0..20_000).step_by(1000) {
                fill(&server, "s", start..start + 1000, 2000).await;
                trim(&server, "s").await;
            }
        };
        let read = async || {
            loop {
                let (read, _) = server.messages("s", "-1", "").await;
                let count = read.last().map_or(0, |last| last["n"].as_u64().unwrap() as usize + 1);
                assert!(latest(&read) == latest(&all[..count]));
                if count == all.len() {
                    return;
                }
            }
        };
        let fork = async {
            for _ in 0..30 {
                server.fork("fork", "s").await.is(201);
                let (read, _) = server.messages("fork", "-1", "").await;
                let count = read.last().map_or(0, |last| last["n"].as_u64().unwrap() as usize + 1);
                assert!(latest(&read) == latest(&all[..count]));
                server.delete("fork").await;
            }
        };
        tokio::join!(write, read(), read(), fork);
    }
}

#[tokio::test]
async fn retention_drops_only_what_has_been_superseded_and_a_crash_loses_nothing() {
    let data = DataDir::new();
    let mut server = Server::on_disk(&data, &[]);
    server.create("s", JSON).await;
    let (all, tail) = fill(&server, "s", 0..200_000, 100).await;
    server.change("s", "stream-compact-by", "/k").header("stream-retention-seconds", "1").await.is(204);
    eventually("retention trimmed", async || server.head("s").await.header("stream-earliest-offset") == Some(&tail))
        .await;
    for _ in 0..2 {
        server = server.restart();
        assert!(server.messages("s", "-1", "").await.0 == latest(&all));
        eventually("the space came back", async || (1..500_000).contains(&data.segment_bytes())).await;
    }
    server.delete("s").await;
    eventually("the form was deleted", async || data.segment_bytes() == 0).await;
}

#[tokio::test]
async fn a_fork_has_the_state_of_its_source_or_is_refused() {
    for server in each_store(&[]) {
        create(&server, "s").await;
        let (mut all, first) = fill(&server, "s", 0..100, 10).await;
        let (more, second) = fill(&server, "s", 100..200, 5).await;
        server.fork("early", "s").header("stream-fork-offset", &first).await.is(201);
        server.change("s", "stream-trim-before", &first).await.is(204);
        let refused = server.fork("late", "s").header("stream-fork-offset", &first).await;
        refused.fails(410, "OFFSET_TRIMMED", &second);
        server.fork("late", "s").await.is(201);
        server.delete("s").await;
        assert!(server.messages("early", "-1", "").await.0 == all);
        all.extend(more);
        all.extend(fill(&server, "late", 200..300, 3).await.0);
        trim(&server, "late").await;
        assert!(server.messages("late", "-1", "").await.0 == latest(&all));
    }
}

#[tokio::test]
async fn keys_are_checked_and_change_only_while_the_history_is_whole() {
    let server = Server::start(&[]);
    for pointers in ["key", "", "/a,", "/a~2", "/a,/b,/c,/d,/e,/f,/g,/h,/i"] {
        server.put("s", JSON).header("stream-compact-by", pointers).await.fails(400, "INVALID_HEADER", "compact-by");
    }
    server.put("s", TEXT).header("stream-compact-by", "/k").await.fails(400, "COMPACTION_NEEDS_JSON", "json");
    create(&server, "s").await;
    server.put("s", JSON).header("stream-compact-by", "/k").await.is(200);
    server.put("s", JSON).header("stream-compact-by", "/n").await.fails(409, "STREAM_EXISTS", "Compact-By");
    server.append("s", JSON, r#"[{"a":1,"k":1},{"a":1,"k":2},{"a":2,"k":2},{"k":2},{"a":1,"k":2,"last":true}]"#).await;
    server.change("s", "stream-compact-by", "none").await.is(204);
    let with_trim = server.change("s", "stream-compact-by", "/k").header("stream-trim-before", "now");
    with_trim.await.fails(409, "TRIM_WITH_NEW_KEYS", "second request");
    server.change("s", "stream-compact-by", "/a").header("stream-compact-by", "/k").await.is(204);
    trim(&server, "s").await;
    assert_eq!(server.read("s").await, r#"[{"a":1,"k":1},{"a":2,"k":2},{"k":2},{"a":1,"k":2,"last":true}]"#);
    for pointers in ["none", "/k"] {
        server.change("s", "stream-compact-by", pointers).await.fails(409, "KEYS_FIXED", "compacted form");
    }
}

#[tokio::test]
async fn more_keys_than_memory_holds_are_compacted_exactly() {
    let server = Server::on_disk(&DataDir::new(), &[]);
    server.create("s", JSON).await;
    for keys in [0..240_000, 1000..5000, 239_000..240_000] {
        server.append("s", JSON, json!(keys.map(|key| [key]).collect::<Vec<_>>()).to_string()).await;
    }
    server.change("s", "stream-compact-by", "/0").await.is(204);
    trim(&server, "s").await;
    let expected = [0..1000, 5000..239_000, 1000..5000, 239_000..240_000].into_iter().flatten();
    assert!(server.messages("s", "-1", "").await.0.into_iter().eq(expected.map(|key| json!([key]))));
}

#[tokio::test]
async fn retention_by_age_drops_a_superseded_message_however_little_follows_it() {
    let server = Server::start(&[]);
    let create = server.put("s", JSON).header("stream-compact-by", "/0").header("stream-retention-seconds", "1");
    create.body(r#"[[1,"secret"],[2],[1]]"#).await.is(201);
    eventually("the history was dropped", async || server.read("s?compacted=false").await == "[]").await;
    assert_eq!(server.read("s").await, "[[2],[1]]");
}

#[tokio::test]
async fn the_other_protocols_never_take_a_trimmed_history_for_the_state() {
    for server in each_store(&[]) {
        let start = create(&server, "s").await;
        let spec = json!({ "type": "pull-wake", "pattern": "s", "wake_stream": "wakes" });
        server.create("wakes", JSON).await;
        server.put("__ds/subscriptions/sub", JSON).body(spec.to_string()).await.is(201);
        fill(&server, "s", 0..10, 2).await;
        trim(&server, "s").await;
        let wake = server.post("__ds/subscriptions/sub/claim", JSON, r#"{"worker":"w"}"#).await.is(200).json();
        assert_eq!(wake["streams"][0]["acked_offset"], start);
        for (header, value) in [("subscribe", "true"), ("accept-events", "\"prep\"")] {
            server.get("s").header(header, value).await.fails(410, "OFFSET_TRIMMED", "");
        }
    }
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn of_two_nodes_that_both_write_only_one_rebuilds() {
    let server = Server::in_cluster([&[], &[]]);
    server.create("s", JSON).await;
    let (_, tail) = fill(&server, "s", 0..100_000, u64::MAX).await;
    let nodes = [&server, &server.twin.as_ref().unwrap().0];
    let before = nodes.map(Server::bytes_written);
    // Each node gets one of these, and with it the time of the rebuild.
    for _ in nodes {
        server.change("s", "stream-compact-by", "/k").await.is(204);
    }
    let is_compacted = async || server.head("s").await.header("stream-compacted-to") == Some(&tail);
    eventually("the stream was compacted", is_compacted).await;
    let written = [0, 1].map(|node| nodes[node].bytes_written() - before[node]);
    assert_eq!(written.iter().filter(|&&bytes| bytes > 1 << 20).count(), 1, "{written:?}");
}
