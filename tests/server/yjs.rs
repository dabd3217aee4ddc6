//! Offsets with 1 added, as the Yjs server sends them. `tests/js/yjs.test.js` runs that server itself.

use crate::support::*;

const UPDATES: &str = "yjs/s/docs/d/.updates";

#[tokio::test]
async fn one_past_the_end_of_an_append_means_that_end_in_yjs_streams_alone() {
    for server in each_store(&[]) {
        for (name, is_yjs) in [(UPDATES, true), ("yjs/s/docs/d/.index", false), ("other/.updates", false)] {
            let end = server.put(name, BINARY).body("abc").await.is(201).next();
            let target = format!("{name}?offset={}", moved(&end, 1));
            let at_tail = server.get(&target).await.is(if is_yjs { 200 } else { 400 });
            assert!(!is_yjs || (at_tail.body.is_empty() && at_tail.next() == end));
            server.append(name, BINARY, "def").await;
            assert_eq!(server.read(&target).await, if is_yjs { "def" } else { "ef" });
            assert_eq!(server.read(&format!("{target}&live=long-poll")).await, if is_yjs { "def" } else { "ef" });
        }
    }
}

#[tokio::test]
async fn every_other_offset_in_a_yjs_stream_keeps_its_meaning() {
    let server = Server::start(&["--yjs-streams", "docs/*"]);
    let start = server.create("docs/d", TEXT).await;
    for piece in ["abc", "d", "efg"] {
        server.append("docs/d", TEXT, piece).await;
    }
    for (position, rest) in [(1, "bcdefg"), (3, "defg"), (4, "efg"), (5, "efg"), (6, "g"), (7, ""), (8, "")] {
        assert_eq!(server.read(&format!("docs/d?offset={}", moved(&start, position))).await, rest, "{position}");
    }
    server.get(&format!("docs/d?offset={}", moved(&start, 9))).await.is(400);

    server.fork("docs/fork", "docs/d").await.is(201);
    let mut events = server.tail("docs/fork", &moved(&start, 8)).await;
    server.append("docs/fork", TEXT, "own").await;
    assert_eq!(events.data().await, "own");
}
