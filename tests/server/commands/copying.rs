//! `cp`.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::{command, finish, start};
use crate::support::*;

fn url(server: &Server, name: &str) -> String {
    format!("{}/v1/stream/{name}", server.origin)
}

#[tokio::test]
async fn a_copy_goes_on_where_it_stopped_and_closes_with_its_source() {
    let source = Server::start(&["--max-read", "4"]);
    source.put("j", JSON).body("[[1],2,3,4]").await.is(201);
    for (number, target) in each_store(&[]).enumerate() {
        let name = format!("j{number}");
        command(&source, &format!("cp j {name}")).await.text();
        let copy = format!("cp {name} {}", url(&target, "copy"));
        command(&source, &copy).await.text();
        assert_eq!(command(&source, &format!("{copy} --json")).await.json()["bytes"], 0);
        source.append(&name, JSON, "5").await;
        source.close(&name).await;
        for _ in 0..2 {
            assert_eq!(command(&source, &format!("{copy} --json")).await.json()["closed"], true);
        }
        assert_eq!(target.read("copy").await, "[[1],2,3,4,5]");
    }
}

#[tokio::test]
async fn each_byte_is_copied_once_through_lost_answers_and_by_two_runs_at_once() {
    let (source, target) = (Server::start(&["--max-read", "30KiB"]), Server::start(&["--max-append", "20KiB"]));
    let (relay, data, appends) = (Relay::start(target.origin.clone()), noise(1, 300_000), AtomicUsize::new(0));
    relay.treat(move |method, _| match method == "POST" && appends.fetch_add(1, Ordering::Relaxed) % 7 == 6 {
        true => Treatment::Misreport(503),
        false => Treatment::Pass,
    });
    source.put("s", BINARY).header("stream-closed", "true").body(data.clone()).await.is(201);
    let copy = format!("cp s {}/v1/stream/copy", relay.origin);
    for run in [start(&source, &copy), start(&source, &copy)] {
        finish(run).await.text();
    }
    assert!(target.get("copy").await.body == data);
}

#[tokio::test]
async fn a_copy_that_follows_outlasts_its_own_death_and_its_servers() {
    let (source, mut target) = (Server::start(&[]), Server::on_disk(&DataDir::new(), &[]));
    source.create("s", TEXT).await;
    let copy = format!("cp s {} --follow", url(&target, "copy"));
    let mut run = start(&source, &copy);
    for expected in ["a", "ab", "abc"] {
        source.append("s", TEXT, &expected[expected.len() - 1..]).await;
        eventually("the copy caught up", async || target.get("copy").await.text() == expected).await;
        if expected == "a" {
            run.kill().await.unwrap();
            run = start(&source, &copy);
        } else {
            target = target.restart();
        }
    }
    source.close("s").await;
    finish(run).await.text();
    let copied = target.get("copy").await;
    assert_eq!((copied.header("stream-closed"), copied.text().as_str()), (Some("true"), "abc"));
}

#[tokio::test]
async fn a_copy_is_refused_where_it_would_mix_or_skip_data() {
    let server = Server::start(&[]);
    for name in ["s", "other"] {
        server.put(name, TEXT).body(name).await.is(201);
    }
    command(&server, "cp s other").await.fails(4, "cp has not put there");
    command(&server, "cp s s").await.fails(2, "itself");
    command(&server, "cp absent copy").await.fails(3, "no such stream");
    command(&server, "cp s copy").await.text();
    assert_ne!(command(&server, "cp other copy").await.code, 0);
    let tail = server.append("s", TEXT, "missed").await;
    server.change("s", "stream-trim-before", &tail).await.is(204);
    assert!(command(&server, "cp s copy").await.errors.contains("cannot be read from the copy's offset"));
    command(&server, "cp s late").await.fails(0, "has been trimmed");
    assert_eq!([server.read("copy").await, server.read("other").await], ["s", "other"]);
}

#[tokio::test]
async fn a_run_warns_only_if_somebody_else_has_appended_to_the_copy() {
    let server = Server::start(&[]);
    let cases: [(&str, &str, [&[u8]; 3], &str); 3] = [
        ("j", JSON, [b"[1,[2,3]]", b"4", b"5"], "[1,[2,3],4,0,5]"),
        ("t", TEXT, ["é€".as_bytes(), b"4", b"5"], "é€405"),
        ("split", TEXT, [b"\xC3", b"\xA9", b"5"], "é05"),
    ];
    for (name, content_type, [first, second, third], whole) in cases {
        let (copy, run) = (format!("{name}-copy"), format!("cp {name} {name}-copy"));
        server.create(name, content_type).await;
        for piece in [first, second] {
            server.append(name, content_type, piece).await;
            for _ in 0..2 {
                assert_eq!(command(&server, &run).await.errors, "", "{name}");
            }
        }
        server.append(&copy, content_type, "0").await;
        server.append(name, content_type, third).await;
        let outcome = command(&server, &run).await;
        if name != "split" {
            outcome.fails(0, "somebody else has appended");
        }
        assert_eq!(server.read(&copy).await, whole);
        let tail = server.head(&copy).await.next();
        server.change(&copy, "stream-trim-before", &tail).await.is(204);
        assert_eq!(command(&server, &run).await.errors, "", "{name}");
    }
}

#[tokio::test]
async fn a_token_goes_only_to_the_server_that_it_is_for() {
    let (home, other) = (Server::start(&["--auth-token", "home"]), Server::start(&["--auth-token", "other"]));
    other.put("s", TEXT).bearer("other").body("a").await.is(201);
    let (fetch, send) = (format!("cp {} s", url(&other, "s")), format!("cp s {}", url(&other, "back")));
    command(&home, &format!("{fetch} --token other --to-token home")).await.fails(5, "--from-token");
    command(&home, &format!("{fetch} --token home --from-token other")).await.text();
    command(&home, &format!("{send} --token other --from-token home")).await.fails(5, "--to-token");
    command(&home, &format!("{send} --token home --to-token other")).await.text();
    assert_eq!(other.get("back").bearer("other").await.text(), "a");
}

#[tokio::test]
async fn text_that_starts_like_utf_16_is_copied() {
    let server = Server::start(&[]);
    server.put("s", TEXT).body(&b"\xFF"[..]).await.is(201);
    server.append("s", TEXT, &b"\xFEab"[..]).await;
    command(&server, "cp s copy").await.text();
    assert_eq!(server.get("copy").await.body, b"\xFF\xFEab"[..]);
}
