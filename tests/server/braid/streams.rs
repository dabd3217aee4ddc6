use futures_util::future::join_all;

use super::quoted;
use crate::support::*;

#[tokio::test]
async fn a_subscriber_gets_a_snapshot_then_each_append_then_the_closure() {
    for server in each_store(&[]) {
        server.create("chat", JSON).await;
        let first = server.append("chat", JSON, r#"[{"n":1},{"n":2}]"#).await;
        // 4: the draft's Subscribe is blank.
        let mut updates = server.get("chat").header("subscribe", "").updates().await;
        assert_eq!(updates.headers["current-version"], quoted(&first));
        assert_eq!(updates.headers["subscribe"], "true");
        assert_eq!(updates.headers["cache-control"], "no-cache, no-store, no-transform");
        let snapshot = updates.next().await;
        assert_eq!(
            (snapshot.text().as_str(), snapshot.versions("version")),
            (r#"[{"n":1},{"n":2}]"#, vec![first.clone()])
        );
        assert_eq!((snapshot.field("status"), snapshot.field("content-type")), (Some("200 OK"), Some(JSON)));

        let second = server.append("chat", JSON, r#"{"n":3}"#).await;
        let third = server.append("chat", JSON, "[4,5]").await;
        server.close("chat").await;
        let rest = updates.rest().await;
        assert_eq!(
            rest.iter().map(Message::edits).collect::<Vec<_>>(),
            [&[r#"json [-0:-0]=[{"n":3}]"#][..], &["json [-0:-0]=[4,5]"], &[]]
        );
        assert_eq!(
            [rest[0].versions("parents"), rest[0].versions("version"), rest[1].versions("parents")].concat(),
            [&first, &second, &second].map(String::clone)
        );
        assert_eq!((rest[2].field("stream-closed"), rest[2].versions("version")), (Some("true"), vec![third.clone()]));

        // 4.3
        assert_eq!(server.get("chat").parent(&second).subscribe().await.rest().await.len(), 2);
        let at_the_end = server.get("chat").parent(&third).header("subscribe", "?1").await;
        assert_eq!(at_the_end.fails(409, "STREAM_CLOSED", "closed").header("stream-closed"), Some("true"));
    }
}

#[tokio::test]
async fn past_states_and_ranges_are_named_by_offsets() {
    for server in each_store(&[]) {
        let start = server.create("log", TEXT).await;
        let mut ends = Vec::new();
        for line in ["a\n", "b\n", "c\n"] {
            ends.push(server.append("log", TEXT, line).await);
        }
        let past = server.get("log").version(&ends[1]).await.is(200);
        assert_eq!((past.text().as_str(), past.header("version")), ("a\nb\n", Some(&*quoted(&ends[1]))));
        assert_eq!(server.get("log").version(&start).await.is(200).text(), "");
        assert_eq!(
            server.head("log").version(&ends[0]).await.is(200).header("current-version"),
            Some(&*quoted(&ends[2]))
        );

        let range =
            async |call: Call| call.updates().await.rest().await.iter().flat_map(Message::edits).collect::<Vec<_>>();
        assert_eq!(range(server.get("log").parent(&ends[0]).version(&ends[1])).await, ["bytes -0=b\n"]);
        assert_eq!(
            range(server.get("log").parent(&ends[0]).version(&moved(&ends[1], 1))).await,
            ["bytes -0=b\n", "bytes -0=c"]
        );
        assert_eq!(range(server.get("log").header("parents", "")).await.len(), 3);
        assert!(range(server.get("log").parent(&ends[2])).await.is_empty());

        server.get("log").parent(&ends[2]).version(&ends[0]).await.fails(400, "INVALID_HEADER", "before Version");
        server.get("log").version("v1").await.fails(400, "INVALID_HEADER", "this stream gave out");
        server.get("log").header("version", &ends[0]).await.fails(400, "INVALID_HEADER", "quoted");
        // 2.5
        server.get("log").version(&ends[0]).header("subscribe", "true").await.fails(400, "INVALID_HEADER", "Subscribe");

        // 4.5
        server.call("PATCH", "log").header("stream-trim-before", &ends[1]).await.is(204);
        for call in [
            server.get("log").parent(&ends[0]),
            server.get("log").header("parents", ""),
            server.get("log").version(&ends[1]),
        ] {
            call.await.fails(410, "OFFSET_TRIMMED", "no longer kept");
        }
        assert_eq!(server.get("log").subscribe().await.next().await.text(), "c\n");
        server.delete("log").await;
        server.create("log", TEXT).await;
        server.get("log").parent(&ends[2]).await.fails(410, "OFFSET_OF_EARLIER_STREAM", "earlier");
    }
}

#[tokio::test]
async fn a_capped_snapshot_has_its_own_version_and_the_rest_follows_whole() {
    for server in each_store(&["--max-read", "1KiB"]) {
        server.create("big", BINARY).await;
        let appends = [noise(1, 600), noise(2, 600), noise(3, 700_000), noise(4, 10)];
        let mut ends = Vec::new();
        for append in &appends {
            ends.push(server.append("big", BINARY, append.clone()).await);
        }
        let page = server.get("big").version(&ends[3]).await.is(200);
        assert_eq!((page.body.len(), page.header("version")), (600, Some(&*quoted(&ends[0]))));
        let mut updates = server.get("big").subscribe().await;
        assert_eq!(updates.headers["current-version"], quoted(&ends[3]));
        for (append, end) in appends.iter().zip(ends) {
            let update = updates.next().await;
            assert!(update.body == *append && update.versions("version") == [end]);
        }
    }
}

#[tokio::test]
async fn heartbeats_deletion_and_shutdown_reach_a_subscriber() {
    let server = Server::start(&[]);
    let tail = server.create("s", TEXT).await;
    let mut updates = server.get("s").parent(&tail).header("heartbeats", "0.05s").subscribe().await;
    assert_eq!(updates.headers["heartbeats"], "0.05s");
    assert_eq!(updates.bytes(6).await, b"\r\n\r\n\r\n");
    assert_eq!(server.metric("live_readers{mode=\"braid\"}").await, 1.0);
    server.get("s").header("subscribe", "true").header("heartbeats", "NaN").await.fails(400, "INVALID_HEADER", "20s");
    server.delete("s").await;
    assert_eq!(
        updates.rest().await.iter().map(|update| update.field("status")).collect::<Vec<_>>(),
        [Some("404 Not Found")]
    );

    server.create("s", TEXT).await;
    let mut updates = server.get("s").subscribe().await;
    updates.next().await;
    server.stop();
    assert!(updates.rest().await.is_empty());
}

#[tokio::test]
async fn a_patch_at_the_end_appends_and_no_other_edit_does() {
    let server = Server::start(&[]);
    let start = server.create("logs", TEXT).await;
    // 6.1.3
    let first = server.patch("logs", "lines -", "one\n").header("content-type", TEXT).await.is(200);
    assert_eq!(first.header("version"), Some(&*quoted(&first.next())));
    let stale = server.patch("logs", "bytes -0", "lost").parent(&start).await.fails(409, "STALE_PARENTS", "current");
    assert_eq!(stale.header("current-version"), first.header("version"));
    let second = server
        .call("PUT", "logs")
        .patches(&[("bytes -0", "tw"), ("lines -", "o\n")])
        .parent(&first.next())
        .await
        .is(200);
    server.post("logs", TEXT, "lost").parent(&first.next()).await.is(409);
    assert_eq!(server.call("PUT", "logs").patches(&[("", ""); 0]).await.is(200).next(), second.next());

    let edits = [
        server.patch("logs", "bytes 0-1", "x"),
        server.patch("logs", "lines 0-1", "x"),
        server.patch("logs", "json [-0:-0]", "[1]"),
        server.call("PUT", "logs").patches(&[("bytes -0", "x"), ("bytes 0", "x")]),
        server.put("logs", TEXT).version("v").body("x"),
        server.patch("logs", "bytes -0", "x").header("merge-type", "simpleton"),
    ];
    for edit in edits {
        edit.await.fails(422, "UNFIT_UPDATE", "only grows");
    }
    assert_eq!(server.read("logs").await, "one\ntwo\n");
    server.patch("absent", "lines -", "x").await.fails(404, "STREAM_NOT_FOUND", "PUT creates");

    server.create("events", JSON).await;
    server.call("PUT", "events").patches(&[("json [-0:-0]", "[1, 2]"), ("json /-", "[[3]]")]).await.is(200);
    server.call("PUT", "events").patches(&[("json [-0:-0]", "[4]"), ("json /-", "[")]).await.is(400);
    for _ in 0..2 {
        server.patch("events", "json [-0:-0]", "[5]").producer(0, 0).header("stream-closed", "true").await.is(200);
    }
    server.patch("events", "json [-0:-0]", "[6]").await.fails(409, "STREAM_CLOSED", "closed");
    assert_eq!(server.read("events").await, "[1,2,[3],5]");
}

#[tokio::test]
async fn of_writers_with_one_parent_one_wins() {
    let server = Server::on_disk(&DataDir::new(), &[]);
    let start = server.create("s", TEXT).await;
    let replies = join_all((0..20).map(|_| server.patch("s", "bytes -0", "x").parent(&start).into_future())).await;
    assert_eq!(replies.iter().filter(|reply| reply.status == 200).count(), 1);
    assert_eq!(server.read("s").await, "x");
}

#[tokio::test]
async fn the_base_protocol_is_as_it_was_but_for_vary() {
    let server = Server::start(&[]);
    server.put("s", TEXT).body("a").await.is(201);
    server.put("s", TEXT).body("b").await.is(200);
    server.post("s", TEXT, "c").header("version", "2024-01").await.is(204);
    let plain = server.get("s").header("subscribe", "?0").await.is(200);
    assert_eq!((plain.text().as_str(), plain.header("version")), ("ac", None));
    assert_eq!(plain.header("vary"), Some("subscribe, version, parents, accept-events, origin"));
    let page = server.get("s?offset=-1").header("subscribe", "true").header("accept-events", "PREP").await.is(200);
    assert_eq!((page.text().as_str(), page.header("events"), page.header("vary")), ("ac", None, Some("origin")));
    server.call("POST", "/.well-known/multiplexer/abc").await.is(404);
    server.call("MULTIPLEX", "/abc").await.is(404);
}

#[tokio::test]
async fn one_append_reaches_every_kind_of_reader() {
    for server in each_store(&[]) {
        let tail = server.create("s", JSON).await;
        let mut events = server.tail("s", &tail).await;
        let poll = tokio::spawn(server.get(&format!("s?offset={tail}&live=long-poll")).into_future());
        let mut updates = server.get("s").parent(&tail).subscribe().await;
        let mut notifications =
            server.get("s").notifications("PREP; accept=(message/rfc822; delta=application/json)").await;
        server.has_a_long_poll_waiting().await;

        let content = r#"[{"text":"héllo 🌍"},2]"#;
        let next = server.append("s", JSON, content).await;
        let (update, notification, page) = (updates.next().await, notifications.next().await, poll.await.unwrap());
        assert_eq!([events.data().await, page.text(), update.text(), notification.text()], [content; 4]);
        assert_eq!([&page.next(), &update.versions("version")[0], notification.field("event-id").unwrap()], [&next; 3]);
    }
}

#[tokio::test]
async fn a_version_has_one_state_before_and_after_a_trim() {
    let server = Server::start(&[]);
    let cut = server.put("s", TEXT).body("a").await.is(201).next();
    let mut early = server.get("s").subscribe().await;
    let end = server.append("s", TEXT, "b").await;
    assert_eq!([early.next().await.text(), early.next().await.versions("version").remove(0)], ["a", &end]);
    server.change("s", "stream-trim-before", &cut).await.is(204);
    server.get("s").version(&end).await.fails(410, "OFFSET_TRIMMED", "no longer kept");

    let mut late = server.get("s").subscribe().await;
    let snapshot = late.next().await;
    let trimmed = snapshot.versions("version").remove(0);
    assert_eq!((snapshot.text(), &trimmed), ("b".into(), &format!("{end}~1")));
    assert_eq!(late.headers["current-version"], quoted(&trimmed));
    let next = server.patch("s", "bytes -0", "c").parent(&trimmed).await.is(200).next();
    assert_eq!(early.next().await.versions("version"), [next.as_str()]);
    for mut updates in [late, server.get("s").parent(&trimmed).subscribe().await] {
        let update = updates.next().await;
        assert_eq!(
            [update.versions("parents"), update.versions("version")].concat(),
            [trimmed.clone(), format!("{next}~1")]
        );
    }
    assert_eq!(server.get("s").version(&trimmed).await.is(200).text(), "b");
    server.change("s", "stream-trim-before", &end).await.is(204);
    server.get("s").version(&format!("{next}~1")).await.is(410);
}

#[tokio::test]
async fn an_appending_patch_changes_the_expiry() {
    let server = Server::start(&[]);
    server.create("s", TEXT).await;
    server.patch("s", "bytes -0", "a").header("stream-ttl", "bad").await.is(400);
    server.patch("s", "bytes -0", "b").header("stream-ttl", "100").await.is(200);
    assert_eq!((server.head("s").await.header("stream-ttl"), &*server.read("s").await), (Some("100"), "b"));
}
