//! Snapshots.

use crate::support::*;

async fn newest(server: &Server, name: &str) -> Option<String> {
    server.head(name).await.is(200).header("stream-snapshot-offset").map(String::from)
}

fn without_redirects(mut server: Server) -> Server {
    server.client = client().redirect(reqwest::redirect::Policy::none()).build().unwrap();
    server
}

#[tokio::test]
async fn a_snapshot_is_stored_once_and_found_by_redirect() {
    for server in each_store(&[]).map(without_redirects) {
        let at = server.put("s", JSON).body("[1,22]").await.is(201).next();
        server.append("s", JSON, "3").await;
        let location = async || {
            let redirect = server.get("s?token=a%2Bb&offset=snapshot&live=sse").await.is(307);
            assert_eq!(redirect.header("cache-control"), Some("no-store"));
            redirect.header("location").unwrap().to_owned()
        };
        assert_eq!(location().await, "/v1/stream/s?token=a%2Bb&offset=-1&live=sse");
        let put = |body| server.put(&format!("s?offset={at}_snapshot"), JSON).body(body);
        put("[not even JSON").await.is(201);
        put("[not even JSON").await.is(200);
        put("other").await.fails(409, "SNAPSHOT_EXISTS", "another body");
        server.put_snapshot("s", &at, "[not even JSON").await.is(409);
        assert_eq!(location().await, format!("/v1/stream/s?token=a%2Bb&offset={at}_snapshot&live=sse"));

        let snapshot = server.get(&location().await).await.is(200);
        assert_eq!((&*snapshot.text(), snapshot.header("content-type")), ("[not even JSON", Some(JSON)));
        assert_eq!((snapshot.next(), snapshot.header("stream-snapshot-offset")), (at.clone(), Some(&*at)));
        assert_eq!(snapshot.header("cache-control"), Some("public, max-age=86400, immutable"));
        assert!(snapshot.header("content-security-policy").unwrap().contains("sandbox"));
        server.get(&location().await).header("if-none-match", snapshot.header("etag").unwrap()).await.is(304);
        assert_eq!(server.head(&location().await).await.is(200).header("content-length"), Some("14"));
        assert_eq!((newest(&server, "s").await, server.read("s").await), (Some(at.clone()), "[1,22,3]".into()));
        assert_eq!(server.get("__ds/streams").await.json()["streams"].as_array().unwrap().len(), 1);
    }
}

#[tokio::test]
async fn a_request_that_names_no_boundary_changes_nothing() {
    for server in each_store(&[]) {
        for (name, content_type) in [("json", JSON), ("text", TEXT)] {
            let tail = server.put(name, content_type).body("1234").await.is(201).next();
            for offset in [&*moved(&tail, -2), &moved(&tail, 1), "-1", "now", "x"] {
                server.put_snapshot(name, offset, "x").await.fails(400, "INVALID_OFFSET", "");
            }
            server.put(&format!("{name}?offset=snapshot"), content_type).await.is(400);
            server.get(&format!("{name}?offset={tail}_snapshot")).await.fails(404, "SNAPSHOT_NOT_FOUND", "newest");
            server.call("DELETE", &format!("{name}?offset={tail}_snapshot")).await.is(405);
            server.put_snapshot("missing", &tail, "x").await.fails(404, "STREAM_NOT_FOUND", "");
            let later = server.append(name, content_type, "5").await;
            server.put_snapshot(name, &tail, "x").header("stream-trim-before", &later).await.is(400);
            assert_eq!(newest(&server, name).await, None);
        }
    }
}

#[tokio::test]
async fn a_trim_goes_with_its_snapshot_and_the_refusal_names_that() {
    for server in each_store(&[]) {
        let start = server.create("s", TEXT).await;
        let [first, second] = [server.append("s", TEXT, "a").await, server.append("s", TEXT, "b").await];
        server.put_snapshot("s", &first, "A").await.is(201);
        server.put_snapshot("s", &first, "other").header("stream-trim-before", &first).await.is(409);
        assert_eq!(server.read("s").await, "ab");
        server.put_snapshot("s", &second, "AB").header("stream-trim-before", &second).await.is(201);
        server.append("s", TEXT, "c").await;
        for refused in [
            server.get(&format!("s?offset={start}")),
            server.get(&format!("s?offset={start}&live=sse")),
            server.get(&format!("s?offset={first}_snapshot")),
            server.put_snapshot("s", &start, ""),
        ] {
            let reply = refused.await.fails(410, "OFFSET_TRIMMED", &second);
            assert_eq!(reply.header("stream-snapshot-offset"), Some(&*second));
        }
        assert_eq!([server.read("s?offset=snapshot").await, server.read("s").await], ["AB", "c"]);

        server.append("s", TEXT, "d").await;
        server.change("s", "stream-retention-bytes", "1").await.is(204);
        eventually("retention overtook the snapshot", async || newest(&server, "s").await.is_none()).await;
        assert_eq!(server.read("s?offset=snapshot").await, "d");
    }
}

#[tokio::test]
async fn the_four_newest_are_kept_and_a_fork_keeps_those_before_it() {
    for server in each_store(&[]) {
        server.create("s", TEXT).await;
        let mut offsets = Vec::new();
        for number in 0..6 {
            offsets.push(server.append("s", TEXT, "x").await);
            server.put_snapshot("s", &offsets[number], noise(number as u64, 100_000 * number)).await.is(201);
        }
        let fork = || server.fork("fork", "s").header("stream-fork-offset", &offsets[3]);
        fork().await.is(201);
        fork().await.is(200);
        server.fork("second", "fork").await.is(201);
        let check = async |name: &str, kept: std::ops::Range<usize>| {
            for (number, offset) in offsets.iter().enumerate().take(kept.end) {
                let reply = server.get(&format!("{name}?offset={offset}_snapshot")).await;
                let is_whole = reply.status == 200 && reply.body == noise(number as u64, 100_000 * number);
                assert!(if kept.contains(&number) { is_whole } else { reply.status == 404 }, "{name} {number}");
            }
            assert_eq!(newest(&server, name).await.as_ref(), Some(&offsets[kept.end - 1]));
        };
        server.put_snapshot("s", &offsets[1], "other").await.fails(409, "SNAPSHOT_TOO_OLD", "four newest");
        check("s", 2..6).await;
        server.delete("s").await;
        check("fork", 2..4).await;
        server.delete("fork").await;
        check("second", 2..4).await;
        server.delete("second").await;
        server.create("s", TEXT).await;
        assert_eq!(newest(&server, "s").await, None);
    }
}

#[tokio::test]
async fn storing_needs_the_right_to_write_and_trimming_that_to_administer() {
    let server = Server::start(&["--jwt-secret", JWT_SECRET]);
    let [read, write, admin] = ["read:s", "write:s", "admin:s"].map(mint);
    let tail = server.put("s", TEXT).body("a").bearer(&write).await.is(201).next();
    server.put_snapshot("s", &tail, "A").bearer(&read).await.is(403);
    server.put_snapshot("s", &tail, "A").header("stream-trim-before", &tail).bearer(&write).await.is(403);
    server.put_snapshot("s", &tail, "A").header("stream-trim-before", &tail).bearer(&admin).await.is(403);
    server.put_snapshot("s", &tail, "A").bearer(&write).await.is(201);
    for offset in ["snapshot".into(), format!("{tail}_snapshot")] {
        server.get(&format!("s?offset={offset}")).await.is(401);
        server.get(&format!("s?offset={offset}&token={write}")).await.is(403);
        let snapshot = server.get(&format!("s?offset={offset}&token={read}")).await.is(200);
        assert!(snapshot.text() == "A" && snapshot.header("cache-control").unwrap().starts_with("private"));
    }
}

#[tokio::test]
async fn snapshots_survive_a_crash_and_their_space_comes_back() {
    let data = DataDir::new();
    let mut server = Server::on_disk(&data, &[]);
    let format = || std::fs::read_to_string(data.path("FORMAT")).unwrap();
    let names = ["deleted", "expired", "trimmed"];
    for name in names {
        let tail = server.put(name, TEXT).body("a").await.is(201).next();
        assert!(name != "deleted" || format().contains("format 1"));
        server.put_snapshot(name, &tail, noise(1, 3 << 20)).header("stream-trim-before", &tail).await.is(201);
    }
    assert!(format().contains("format 4"));
    for stop in [Server::kill, Server::stop] {
        stop(server);
        assert!(data.check().0);
        server = Server::on_disk(&data, &[]);
        for name in names {
            assert!(server.get(&format!("{name}?offset=snapshot")).await.body == noise(1, 3 << 20));
            assert_eq!(server.read(name).await, "");
        }
    }
    assert!(data.segment_bytes() > 9 << 20);
    server.delete("deleted").await;
    server.change("expired", "stream-ttl", "1").await.is(204);
    server.append("trimmed", TEXT, "b").await;
    server.change("trimmed", "stream-trim-before", "now").await.is(204);
    let _server = server.restart();
    eventually("the space came back", async || data.segment_bytes() < 1 << 20).await;
}
