//! Changing a stream's lifetime, and what HEAD says of a fork.

use crate::support::*;

const LIFETIME: [&str; 4] = ["stream-ttl", "stream-expires-at", "stream-retention-seconds", "stream-retention-bytes"];
const LATER: &str = "2999-01-01T00:00:00.000Z";

async fn lifetime(server: &Server, name: &str) -> [String; 4] {
    let reply = server.head(name).await.is(200);
    LIFETIME.map(|header| reply.header(header).unwrap_or_default().into())
}

#[tokio::test]
async fn each_setting_changes_alone_and_none_removes_it() {
    for server in each_store(&[]) {
        server.put("s", TEXT).header("stream-ttl", "900").header("stream-retention-bytes", "50").await.is(201);
        for (header, value, expected) in [
            ("stream-retention-seconds", "700", ["900", "", "700", "50"]),
            ("stream-expires-at", LATER, ["", LATER, "700", "50"]),
            ("stream-retention-bytes", "none", ["", LATER, "700", ""]),
            ("stream-ttl", "none", ["", "", "700", ""]),
            ("stream-ttl", "800", ["800", "", "700", ""]),
        ] {
            server.change("s", header, value).await.is(204);
            assert_eq!(lifetime(&server, "s").await, expected);
        }
        server.change("s", "stream-ttl", "5").header("stream-expires-at", LATER).await.is(400);
        server.change("s", "stream-ttl", "5").header("stream-retention-bytes", "0").await.is(400);
        server.change("s", "stream-ttl", "5").header("stream-compact-by", "/k").await.is(400);
        server.change("missing", "stream-ttl", "5").await.is(404);
        let create = |ttl| server.put("s", TEXT).header("stream-ttl", ttl).header("stream-retention-seconds", "700");
        create("800").await.is(200);
        create("900").await.is(409);
        server.fork("fork", "s").await.is(201);
        assert_eq!(lifetime(&server, "fork").await, ["800", "", "", ""]);
    }
}

#[tokio::test]
async fn the_new_lifetime_is_the_one_that_counts() {
    for server in each_store(&[]) {
        server
            .put("kept", TEXT)
            .header("stream-ttl", "3")
            .header("stream-retention-seconds", "3")
            .body("a")
            .await
            .is(201);
        server.change("kept", "stream-ttl", "none").header("stream-retention-seconds", "none").await.is(204);
        for (name, header) in [("trimmed", "stream-retention-seconds"), ("gone", "stream-ttl")] {
            server.put(name, TEXT).body("a").await.is(201);
            server.change(name, header, "4").await.is(204);
        }
        eventually("the stream expired", async || server.head("gone").await.status == 404).await;
        eventually("retention trimmed", async || server.read("trimmed").await.is_empty()).await;
        assert_eq!(server.read("kept").await, "a");
        server.change("kept", "stream-expires-at", "2020-01-01T00:00:00Z").await.is(204);
        server.get("kept").await.is(404);
    }
}

#[tokio::test]
async fn a_fixed_ttl_counts_from_its_change_and_survives_a_crash() {
    let (data, clock) = (DataDir::new(), WrongClock::days_ahead(-5));
    let server = Server::spawn(clock.binary().args(["--ttl-mode", "fixed"]), Some(&data));
    server.put("s", TEXT).body("a").await.is(201);
    clock.set_days_ahead(0);
    server.change("s", "stream-ttl", "86400").header("stream-trim-before", "now").await.is(204);
    let server = server.restart();
    assert!((86_000..=86_400).contains(&lifetime(&server, "s").await[0].parse::<u32>().unwrap()));
    assert_eq!(server.read("s").await, "");
}

#[tokio::test]
async fn a_fork_names_its_source_to_those_who_ask_and_may_read_that() {
    for server in each_store(&["--jwt-secret", JWT_SECRET]) {
        let [all, own] = ["read:** write:**", "read:fork write:fork"].map(mint);
        let at = server.put("caf%C3%A9/a%3Fb", TEXT).body("a").bearer(&all).await.is(201).next();
        server.fork("fork", "caf%C3%A9/a%3Fb").body("b").bearer(&all).await.is(201);
        for (token, expected) in [(&all, [Some("/v1/stream/caf%C3%A9/a%3Fb"), Some(&*at)]), (&own, [None, None])] {
            for (target, expected) in [("fork?fork_source=true", expected), ("fork", [None, None])] {
                let reply = server.head(target).bearer(token).await.is(200);
                assert_eq!(["stream-forked-from", "stream-fork-offset"].map(|name| reply.header(name)), expected);
            }
        }
        server.head("fork?fork_source=yes").bearer(&all).await.is(400);
        server.change("fork", "stream-ttl", "1").bearer(&all).await.is(403);
    }
}
