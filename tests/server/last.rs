//! `?last=N`.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn the_last_messages_are_found_across_chunks_forks_and_trims() {
    for server in each_store(&[]) {
        server.create("s", JSON).await;
        let message = |number: usize| json!([number, "x".repeat(if number == 2990 { 600_000 } else { number % 300 })]);
        let mut ends = Vec::new();
        for first in (0..3000).step_by(500) {
            ends.push(
                server
                    .append("s", JSON, json!((first..first + 500).map(message).collect::<Vec<_>>()).to_string())
                    .await,
            );
        }
        server
            .fork("f", "s")
            .header("stream-fork-offset", &ends[3])
            .header("stream-fork-sub-offset", "7")
            .await
            .is(201);
        server.append("f", JSON, json!([message(2007)]).to_string()).await;
        server.call("PATCH", "s").header("stream-trim-before", &ends[0]).await.is(204);
        for (name, kept) in [("s", 500..3000), ("f", 0..2008)] {
            for count in [0, 1, 2, 9, 10, 11, 777, 2499, 2500, 5000] {
                let expected: Vec<_> = (kept.end - count.min(kept.len())..kept.end).map(message).collect();
                assert!(
                    server.get(&format!("{name}?last={count}")).await.is(200).json() == json!(expected),
                    "{name} {count}"
                );
            }
        }
    }
}

#[tokio::test]
async fn text_starts_with_a_whole_character_in_every_mode() {
    let server = Server::start(&[]);
    for (name, content_type) in [("text", TEXT), ("bytes", BINARY)] {
        server.put(name, content_type).body("a😀é").await.is(201);
    }
    for (count, text) in [(0, ""), (1, ""), (2, "é"), (5, "é"), (6, "😀é"), (99, "a😀é")] {
        assert_eq!(server.read(&format!("text?last={count}")).await, text);
    }
    assert_eq!(server.read("text?last=99999999999999999999999").await, "a😀é");
    let page = server.get("bytes?last=3").await.is(200);
    assert_eq!((page.body.len(), page.header("cache-control")), (3, Some("no-store")));
    assert_eq!(page.header("stream-start-offset"), Some(&*moved(&page.next(), -3)));

    assert_eq!(server.read("text?last=3&live=long-poll").await, "é");
    let mut events = server.get("text?last=3&live=sse").events().await;
    let first = events.batch().await.unwrap();
    assert_eq!(first.data.unwrap(), "é");
    server.append("text", TEXT, "more").await;
    assert_eq!(events.data().await, "more");
    assert_eq!(
        server.get("text?last=1&live=sse").header("last-event-id", first.next).events().await.data().await,
        "more"
    );
    for query in ["last=-1", "last=", "last=1.5", "last=1&offset=now", "Last=1"] {
        server.get(&format!("text?{query}")).await.fails(400, "INVALID_QUERY", "last");
    }
}

#[tokio::test]
async fn before_says_where_last_counts_back_from() {
    for server in each_store(&[]) {
        let start = server.create("j", JSON).await;
        let middle = server.append("j", JSON, "[1,2,3]").await;
        server.append("j", JSON, "[4,5]").await;
        let page = server.get(&format!("j?last=2&before={middle}")).await.is(200);
        assert_eq!((page.json(), page.next()), (json!([2, 3]), middle.clone()));
        let earlier = page.header("stream-start-offset").unwrap();
        assert_eq!(server.read(&format!("j?last=9&before={earlier}")).await, "[1]");
        assert_eq!(server.read(&format!("j?last=9&before={start}")).await, "[]");
        server.get(&format!("j?last=1&before={}", moved(&middle, 100))).await.is(400);
        server.get(&format!("j?last=1&before={middle}&until={middle}")).await.fails(400, "INVALID_QUERY", "until");
    }
}
