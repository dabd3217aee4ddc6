//! Per Resource Events. A number in a comment is the section of the draft whose exchange is made there.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::*;

const PLAIN: &str = "PREP; accept=message/rfc822; accept-encoding=identity";
const DELTA: &str = r#""prep"; accept=("message/rfc822"; delta="text/plain")"#;

// 6
#[tokio::test]
async fn head_offers_both_dialects_and_nothing_else_does() {
    let server = Server::start(&[]);
    assert_eq!(server.put("s", TEXT).header("accept-events", PLAIN).await.is(201).header("accept-events"), None);
    server.create_document("d", TEXT, "").await;
    for name in ["s", "d"] {
        let head = server.head(name).header("accept-events", PLAIN).await.is(200);
        assert_eq!(
            head.header("accept-events"),
            Some(r#"PREP; accept=message/rfc822, "prep"; accept="message/rfc822""#)
        );
        assert_eq!(head.header("events"), None);
    }
    assert_eq!(server.head("absent").await.is(404).header("accept-events"), None);
}

// 8
#[tokio::test]
async fn a_request_that_cannot_be_served_gets_its_base_response() {
    let server = Server::start(&[]);
    server.put("s", TEXT).body("hello").await.is(201);
    let ask = |name, events| server.get(name).header("accept-events", events);
    assert_eq!(ask("absent", PLAIN).await.is(404).header("events"), Some("protocol=PREP, status=412"));
    let unacceptable = ask("s", r#""prep"; accept="application/ld+json""#).await.is(200);
    assert_eq!(
        (unacceptable.text().as_str(), unacceptable.header("events")),
        ("hello", Some(r#"protocol="prep", status=406"#))
    );
    for ignored in ["\"other\"", "PREP;q=0", "((", "other; note=\"a, PREP\""] {
        let reply = ask("s", ignored).await.is(200);
        assert_eq!((reply.text().as_str(), reply.header("events")), ("hello", None));
    }
}

// 9.3, 9.4, and the appendix's POST
#[tokio::test]
async fn the_representation_comes_first_and_then_each_append_the_closure_and_the_deletion() {
    for server in each_store(&[]) {
        let start = server.put("s", TEXT).body("hello").await.is(201).next();
        let mut bare = server.get("s").notifications(&format!("other, \"prep\";q=0.5, {PLAIN}")).await;
        let mut full = server.get("s").notifications(DELTA).await;
        assert_eq!(bare.headers["events"], "protocol=PREP, status=200, expires=60");
        assert_eq!(full.headers["events"], "protocol=\"prep\", status=200, expires=60");
        assert_eq!(bare.headers["etag"], server.get("s").await.header("etag").unwrap());
        assert!(["date", "last-modified", "accept-events"].iter().all(|name| bare.headers.contains_key(*name)));
        let vary: Vec<_> =
            bare.headers.get_all("vary").iter().flat_map(|line| line.to_str().unwrap().split(", ")).collect();
        assert!(vary.contains(&"accept-events") && vary.contains(&"last-event-id"));
        let first = bare.representation.take().unwrap();
        assert_eq!(
            (first.text().as_str(), first.field("content-type"), first.field("event-id")),
            ("hello", Some(TEXT), Some(&*start))
        );

        for content in [b"\r\n world\r\n".to_vec(), noise(1, 400_000)] {
            let next = server.append("s", TEXT, content.clone()).await;
            let (bare, full) = (bare.next().await, full.next().await);
            assert_eq!(
                (bare.field("method"), bare.field("event-id"), bare.text()),
                (Some("POST"), Some(&*next), String::new())
            );
            assert_eq!(bare.field("etag"), server.get("s").await.header("etag"));
            assert!(bare.field("date").unwrap().ends_with(" GMT") && full.body == content);
        }
        server.close("s").await;
        let closure = full.next().await;
        assert_eq!((closure.field("stream-closed"), closure.body.len()), (Some("true"), 0));
        server.delete("s").await;
        assert_eq!(full.next().await.field("method"), Some("DELETE"));
        assert!(full.try_next().await.is_none());
    }
}

// 7 and 9.2
#[tokio::test]
async fn last_event_id_skips_the_representation_and_replays_what_was_missed() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    server.create("s", TEXT).await;
    let mut ids = Vec::new();
    for letter in ["a", "b", "c"] {
        ids.push(server.append("s", TEXT, letter).await);
    }
    server.kill();
    let server = Server::on_disk(&data, &[]);
    let after = |id: &str, events| server.get("s").header("last-event-id", id).notifications(events);

    let (mut digest, mut mixed) = (after("*", PLAIN).await, after(&ids[0], DELTA).await);
    assert!(digest.representation.is_none() && mixed.representation.as_ref().unwrap().body.is_empty());
    assert_eq!([mixed.next().await.text(), mixed.next().await.text()], ["b", "c"]);
    server.close("s").await;
    let closure = digest.next().await;
    assert_eq!(after(&ids[2], PLAIN).await.next().await.field("event-id"), closure.field("event-id"));
    let mut finished = after(closure.field("event-id").unwrap(), PLAIN).await;

    server.call("PATCH", "s").header("stream-trim-before", &ids[1]).await.is(204);
    for unusable in [&ids[0], "nonsense"] {
        assert_eq!(after(unusable, PLAIN).await.representation.unwrap().text(), "c");
    }
    assert_eq!(finished.next().await.field("stream-earliest-offset"), Some(&*ids[1]));
    server.delete("s").await;
    assert_eq!(finished.next().await.field("method"), Some("DELETE"));
}

// The appendix's PUT and PATCH
#[tokio::test]
async fn a_documents_edits_are_notified_and_replayed() {
    let server = Server::start(&[]);
    server.create_document("d", JSON, "{}").await;
    let mut live = server.get("d").notifications(DELTA).await;
    let first = live.representation.take().unwrap();
    assert_eq!((first.text().as_str(), first.field("version")), ("{}", Some("\"1\"")));

    let operations = r#"[{"op":"add","path":"/b","value":2}]"#;
    server.put("d", JSON).body("{\"a\":0}").await.is(200);
    server.patch("d", "json .a", "1").await.is(200);
    server.call("PATCH", "d").header("content-type", "application/json-patch+json").body(operations).await.is(200);
    let id = first.field("event-id").unwrap();
    let mut replayed = server.get("d").header("last-event-id", id).notifications(DELTA).await;
    for notifications in [&mut live, &mut replayed] {
        let (put, range, patch) = (notifications.next().await, notifications.next().await, notifications.next().await);
        assert_eq!((put.field("method"), put.text().as_str()), (Some("PUT"), "{\"a\":0}"));
        assert_eq!((range.field("content-range"), range.text().as_str()), (Some("json .a"), "1"));
        assert_eq!((patch.field("method"), patch.text().as_str()), (Some("PATCH"), operations));
        assert_eq!(patch.field("etag"), server.get("d").await.header("etag"));
    }
    let within = server.get("d").header("last-event-id", moved(id, 1)).notifications(PLAIN).await;
    assert_eq!(within.representation.unwrap().text(), r#"{"a":1,"b":2}"#);
}

#[tokio::test]
async fn a_reader_who_writes_its_own_boundary_forges_nothing() {
    let server = Server::start(&[]);
    server.create("s", TEXT).await;
    let mut notifications = server.get("s").notifications(DELTA).await;
    let forgery = format!("\r\n--{}\r\n\r\nMethod: DELETE\r\n\r\n", notifications.boundary);
    // The second puts it across two pieces of a large append.
    for content in [forgery.clone(), "x".repeat((256 << 10) - 20 - forgery.len()) + forgery.as_str()] {
        server.append("s", TEXT, content.clone()).await;
        let notification = notifications.next().await;
        assert_eq!(notification.field("content-transfer-encoding"), Some("base64"));
        assert!(STANDARD.decode(notification.text().replace("\r\n", "")).unwrap() == content.as_bytes());
    }
    server.append("s", TEXT, "plain").await;
    assert_eq!(notifications.next().await.text(), "plain");
}

#[tokio::test]
async fn a_response_ends_properly_when_it_expires_is_full_or_the_server_stops() {
    let brief = Server::start(&["--sse-lifetime", "1s"]);
    brief.create("s", TEXT).await;
    let mut notifications = brief.get("s").header("last-event-id", "*").notifications(PLAIN).await;
    assert_eq!(notifications.headers["events"], "protocol=PREP, status=200, expires=1");
    assert!(notifications.try_next().await.is_none());

    let server = Server::start(&[]);
    let mut id = server.create("s", TEXT).await;
    for _ in 0..1001 {
        server.append("s", TEXT, "x").await;
    }
    let (mut notifications, mut count) = (server.get("s").header("last-event-id", &id).notifications(PLAIN).await, 0);
    while let Some(notification) = notifications.try_next().await {
        (id, count) = (notification.field("event-id").unwrap().into(), count + 1);
    }
    assert_eq!(count, 1000);
    let mut notifications = server.get("s").header("last-event-id", id).notifications(DELTA).await;
    notifications.next().await;
    server.stop();
    assert!(notifications.try_next().await.is_none());
}

#[tokio::test]
async fn a_writer_has_its_answer_before_anybody_is_notified() {
    let server = Server::on_disk(&DataDir::new(), &[]);
    server.create("s", TEXT).await;
    let (mut notifications, mut writer) = (server.get("s").notifications(PLAIN).await, server.connect().await);
    for _ in 0..300 {
        writer.send("POST /v1/stream/s HTTP/1.1\r\nHost: localhost\r\nContent-Type: text/plain\r\nContent-Length: 1\r\n\r\nx").await;
        notifications.next().await;
        assert!(rustix::io::ioctl_fionread(writer.0.get_ref()).unwrap() > 0);
        writer.reply().await.is(204);
    }
}

// 8.2
#[tokio::test]
async fn a_reader_who_has_the_representation_gets_304_and_no_notifications() {
    let server = Server::start(&[]);
    server.put("s", TEXT).body("a").await.is(201);
    server.create_document("d", TEXT, "a").await;
    for name in ["s", "d"] {
        let etag = server.get(name).await.header("etag").unwrap().to_owned();
        let reply = server.get(name).header("accept-events", PLAIN).header("if-none-match", &etag).await.is(304);
        assert_eq!((reply.header("events"), reply.header("etag")), (Some("protocol=PREP, status=412"), Some(&*etag)));
        assert!(
            server.get(name).header("if-none-match", "\"other\"").notifications(PLAIN).await.representation.is_some()
        );
    }
}

#[tokio::test]
async fn each_request_is_one_notification_with_its_own_method() {
    for server in each_store(&[]) {
        let start = server.create("s", TEXT).await;
        let mut live = server.get("s").notifications(DELTA).await;
        server.patch("s", "bytes -0", "a").await.is(200);
        server.append("s", TEXT, "b").await;
        server.call("PATCH", "s").header("content-range", "bytes -0").body("c").await.is(200);
        server.patch("s", "bytes -0", "d").header("stream-closed", "true").await.is(200);
        let (mut replayed, mut seen) =
            (server.get("s").header("last-event-id", start).notifications(DELTA).await, Vec::new());
        for notifications in [&mut live, &mut replayed] {
            for (method, body) in [("PUT", "a"), ("POST", "b"), ("PATCH", "c"), ("PUT", "d")] {
                let event = notifications.next().await;
                assert_eq!((event.field("method"), event.text().as_str()), (Some(method), body));
                assert_eq!(event.field("stream-closed").is_some(), body == "d");
                seen.push(event);
            }
        }

        let cut = seen[0].field("stream-next-offset").unwrap();
        server.change("s", "stream-trim-before", cut).await.is(204);
        let after = |event: &Message| {
            server.get("s").header("last-event-id", event.field("event-id").unwrap()).notifications(PLAIN)
        };
        let (trim, missed) = (live.next().await, after(&seen[3]).await.next().await);
        assert_eq!(
            (trim.field("method"), trim.field("stream-earliest-offset"), trim.text()),
            (Some("PATCH"), Some(cut), String::new())
        );
        assert_eq!(
            (trim.field("etag"), trim.field("event-id")),
            (server.get("s").await.header("etag"), missed.field("event-id"))
        );
        let mut up_to_date = after(&trim).await;
        server.delete("s").await;
        assert_eq!(up_to_date.next().await.field("method"), Some("DELETE"));
    }
}

#[tokio::test]
async fn weights_are_obeyed_and_the_type_of_a_delta_is_negotiated() {
    const JSON_PATCH: &str = "application/json-patch+json";
    let server = Server::start(&[]);
    server.create_document("d", JSON, r#"{"a":[1]}"#).await;
    for accept in [r#"("message/rfc822";q=0)"#, r#""message/rfc822; q=0, */*""#, "(text/html message/*;q=0.0)"] {
        let reply = server.get("d").header("accept-events", format!("PREP; accept={accept}")).await.is(200);
        assert_eq!(reply.header("events"), Some("protocol=PREP, status=406"), "{accept}");
    }
    let id = server.get("d").notifications(PLAIN).await.representation.unwrap().field("event-id").unwrap().to_owned();
    let merge_patch = r#"{"b":2,"a":null}"#;
    server.call("PATCH", "d").header("content-type", "application/merge-patch+json").body(merge_patch).await.is(200);
    let operations = r#"[{"op":"add","path":"/b","value":2},{"op":"remove","path":"/a"}]"#;
    for (delta, content_type, body) in [
        (r#""text/unknown""#, Some("application/merge-patch+json"), merge_patch),
        (r#""application/json""#, Some(JSON), r#"{"b":2}"#),
        (JSON_PATCH, Some(JSON_PATCH), operations),
        (r#"("application/json";q=0.5 "application/json-patch+json")"#, Some(JSON_PATCH), operations),
        (r#"("*/*";q=0)"#, None, ""),
    ] {
        let accept = format!(r#""prep"; accept=("text/html" "message/rfc822"; delta={delta})"#);
        let event = server.get("d").header("last-event-id", &id).notifications(&accept).await.next().await;
        assert_eq!((event.field("content-type"), event.text().as_str()), (content_type, body), "{delta}");
    }
}
