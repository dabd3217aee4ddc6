mod status;

use std::time::{Duration, Instant};

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use crate::support::*;

const FLAGS: [&str; 1] = ["--webhook-allow-localhost"];
const SUB: &str = "__ds/subscriptions/sub";
const DONE: &str = r#"{"done":true}"#;

fn act(server: &Server, action: &str, body: Value) -> Call {
    server.post(&format!("{SUB}/{action}"), JSON, body.to_string())
}

fn put(server: &Server, spec: Value) -> Call {
    server.put(SUB, JSON).body(spec.to_string())
}

async fn hook(server: &Server, lease: u64) -> Remote {
    let remote = Remote::start().await;
    let webhook = json!({ "url": remote.origin });
    put(server, json!({ "type": "webhook", "pattern": "events/**", "webhook": webhook, "lease_ttl_ms": lease }))
        .await
        .is(201);
    remote
}

fn pull_spec(lease: u64) -> Value {
    json!({ "type": "pull-wake", "pattern": "events/**", "wake_stream": "events/wakes", "lease_ttl_ms": lease })
}

async fn pull(server: &Server, lease: u64) {
    server.create("events/wakes", JSON).await;
    put(server, pull_spec(lease)).await.is(201);
}

fn claim(server: &Server) -> Call {
    act(server, "claim", json!({ "worker": "w" }))
}

/// Answers for a wake that came by a claim or a webhook, acknowledging every stream up to its tail.
fn report(server: &Server, action: &str, wake: &Value, done: bool) -> Call {
    let acks: Vec<Value> = wake["streams"]
        .as_array()
        .unwrap()
        .iter()
        .map(|link| json!({ "stream": link["path"], "offset": link["tail_offset"] }))
        .collect();
    let body = json!({ "wake_id": wake["wake_id"], "generation": wake["generation"], "acks": acks, "done": done });
    act(server, action, body).bearer(wake["token"].as_str().or(wake["callback_token"].as_str()).unwrap())
}

fn pending(wake: &Value) -> Vec<[&str; 3]> {
    let links = wake["streams"].as_array().unwrap().iter().filter(|link| link["has_pending"] == true);
    links.map(|link| ["path", "acked_offset", "tail_offset"].map(|field| link[field].as_str().unwrap())).collect()
}

#[track_caller]
fn assert_refused(reply: &Reply, status: u16, code: &str) {
    assert_eq!((reply.status, &reply.json()["error"]["code"]), (status, &json!(code)), "{}", reply.text());
}

fn assert_signed(visit: &Visit, keys: &Value) {
    let fields: Vec<&str> = visit.header("webhook-signature").unwrap().split([',', '=']).collect();
    let ["t", time, "kid", id, "ed25519", signature] = fields[..] else { panic!("{fields:?}") };
    assert_eq!(keys["keys"][0]["kid"], id);
    let key = UnparsedPublicKey::new(&ED25519, URL_SAFE_NO_PAD.decode(keys["keys"][0]["x"].as_str().unwrap()).unwrap());
    key.verify(&[time.as_bytes(), b".", &visit.body].concat(), &URL_SAFE_NO_PAD.decode(signature).unwrap()).unwrap();
}

#[tokio::test]
async fn history_is_skipped_and_what_arrives_during_a_wake_gets_the_next() {
    for server in each_store(&FLAGS) {
        let old = server.put("events/old", TEXT).body("history").await.next();
        server.put("events", TEXT).body("history").await.is(201);
        let remote = hook(&server, 600_000).await;
        server.put("unrelated", TEXT).body("x").await.is(201);
        let first = server.append("events/old", TEXT, "1").await;
        let visit = remote.visit().await;
        assert_eq!(pending(&visit.json()), [["events/old", &old, &first]]);

        let second = server.append("events/old", TEXT, "2").await;
        let new = server.put("events/a/new", TEXT).body("3").await.next();
        visit.answer("200 OK", DONE).await;
        let wake = remote.visit().await.json();
        assert_eq!(pending(&wake), [["events/a/new", &moved(&new, -1), &new], ["events/old", &first, &second]]);
        assert_eq!(wake["generation"], 2);
    }
}

#[tokio::test]
async fn cursors_keys_and_an_append_just_before_a_crash_survive_it() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &FLAGS);
    let (remote, keys) = (hook(&server, 600_000).await, server.get("__ds/jwks.json").await.json());
    let acked = server.put("events/a", TEXT).body("1").await.next();
    let visit = remote.visit().await;
    let wake = visit.json();
    visit.answer("202 Accepted", "").await;
    report(&server, "callback", &wake, false).await.is(200);
    let tails = [server.append("events/a", TEXT, "2").await, server.put("events/b", TEXT).body("3").await.next()];
    server.kill();

    let server = Server::on_disk(&data, &FLAGS);
    assert_eq!(report(&server, "callback", &wake, true).await.is(200).json(), json!({ "ok": true, "next_wake": true }));
    let visit = remote.visit().await;
    assert_signed(&visit, &keys);
    assert_eq!(
        pending(&visit.json()),
        [["events/a", &acked, &tails[0]], ["events/b", &moved(&tails[1], -1), &tails[1]]]
    );
}

#[tokio::test]
async fn a_restart_wakes_an_idle_subscription_for_what_it_never_heard_of() {
    let data = DataDir::new();
    let (server, faults) = SyncFaults::start(&data);
    pull(&server, 600_000).await;
    // The append is written, and the server dies before anybody learns of it.
    faults.set("hold", true);
    let append = tokio::spawn(server.put("events/a", TEXT).body("x").start());
    faults.sync_is_held().await;
    server.kill();
    assert!(append.await.unwrap().is_err());
    let event: Value = Server::on_disk(&data, &[]).tail("events/wakes", "-1").await.data().await.parse().unwrap();
    assert_eq!((&event[0]["stream"], &event[0]["generation"]), (&json!("events/a"), &json!(1)));
}

#[tokio::test]
async fn a_failed_call_is_retried_as_the_same_wake_even_across_a_restart_and_never_redirected() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &FLAGS);
    let (remote, elsewhere) = (hook(&server, 600_000).await, Remote::start().await);
    let has_status = async |server: &Server, status: &str| server.get(SUB).await.json()["status"] == status;
    server.put("events/a", TEXT).body("x").await.is(201);
    let first = remote.visit().await;
    let wake = first.json();
    first.answer(&format!("307 Go\r\nlocation: {}", elsewhere.origin), DONE).await;
    let second = remote.visit().await;
    assert!(second.json() == wake && elsewhere.has_no_visitor().await);
    let failed_at = Instant::now();
    second.answer("500 Oops", "").await;
    server.logs("answered 500").await;
    assert!(has_status(&server, "failed").await);
    server.kill();

    let server = Server::on_disk(&data, &FLAGS);
    let cut_off = remote.visit().await;
    // The second pause is two seconds, less a fifth at most. A slow machine only makes this surer.
    assert!(failed_at.elapsed() >= Duration::from_millis(1550) && cut_off.json() == wake);
    server.kill();

    let server = Server::on_disk(&data, &FLAGS);
    let retry = remote.visit().await;
    assert!(has_status(&server, "failed").await && retry.json()["generation"] == 2);
    assert_refused(&report(&server, "callback", &wake, true).await, 409, "FENCED");
    retry.answer("200 OK", DONE).await;
    eventually("it was active again", async || has_status(&server, "active").await).await;
}

#[tokio::test]
async fn a_handler_that_outlasts_its_lease_is_fenced_whether_or_not_it_has_answered() {
    let server = Server::start(&FLAGS);
    let remote = hook(&server, 1000).await;
    server.put("events/a", TEXT).body("x").await.is(201);
    let (silent, accepting) = (remote.visit().await, remote.visit().await);
    let wakes = [silent.json(), accepting.json()];
    accepting.answer("200 OK", "{}").await;
    assert_eq!(remote.visit().await.json()["generation"], 3);
    for wake in &wakes {
        assert_refused(&report(&server, "callback", wake, true).await, 409, "FENCED");
    }
}

#[tokio::test]
async fn one_worker_holds_a_wake_until_it_is_done_releases_it_or_goes_silent() {
    let server = Server::start(&[]);
    pull(&server, 2000).await;
    let mut events = server.tail("events/wakes", "-1").await;
    let mut announced = async || events.data().await.parse::<Value>().unwrap()[0]["generation"].clone();
    assert_refused(&claim(&server).await, 409, "NO_PENDING_WORK");
    server.put("events/a", TEXT).body("x").await.is(201);
    assert_eq!(announced().await, 1);
    let silent = claim(&server).await.is(200).json();
    assert_refused(&claim(&server).await, 409, "ALREADY_CLAIMED");

    assert_eq!(announced().await, 2);
    let released = claim(&server).await.is(200).json();
    let mut borrowed = released.clone();
    borrowed["token"] = silent["token"].clone();
    for stale in [&silent, &borrowed] {
        assert_refused(&report(&server, "ack", stale, true).await, 409, "FENCED");
    }
    borrowed["token"] = silent["token"].as_str().unwrap().replacen('1', "2", 1).into();
    assert_refused(&report(&server, "ack", &borrowed, true).await, 401, "TOKEN_INVALID");
    report(&server, "release", &released, true).await.is(204);

    assert_eq!(announced().await, 3);
    let working = claim(&server).await.is(200).json();
    server.put("clock", TEXT).header("stream-ttl", "3").await.is(201);
    let beat = async || {
        report(&server, "ack", &working, false).await.is(200);
        server.head("clock").await.status == 404
    };
    eventually("heartbeats outlasted the lease", beat).await;
    assert_eq!(report(&server, "ack", &working, true).await.json()["next_wake"], false);

    server.append("events/a", TEXT, "y").await;
    let orphaned = claim(&server).await.is(200).json();
    server.delete(SUB).await;
    assert_refused(&report(&server, "ack", &orphaned, true).await, 404, "SUBSCRIPTION_NOT_FOUND");
    put(&server, pull_spec(2000)).await.is(201);
    assert_refused(&report(&server, "ack", &orphaned, true).await, 409, "FENCED");
}

#[tokio::test]
async fn a_cursor_never_passes_over_unread_data() {
    let server = Server::start(&[]);
    pull(&server, 600_000).await;
    let tail = server.put("events/a", TEXT).body("long").await.next();
    let wake = claim(&server).await.json();
    for offset in [&moved(&tail, 1), "now", "4"] {
        let mut wrong = wake.clone();
        wrong["streams"][0]["tail_offset"] = offset.into();
        assert_refused(&report(&server, "ack", &wrong, true).await, 400, "INVALID_OFFSET");
    }
    server.delete("events/a").await;
    let new = server.put("events/a", TEXT).body("x").await.next();
    assert_eq!(report(&server, "ack", &wake, true).await.json()["next_wake"], true);
    assert_eq!(pending(&claim(&server).await.json()), [["events/a", &moved(&new, -1), &new]]);
}

#[tokio::test]
async fn explicit_links_come_and_go_beside_the_pattern() {
    let server = Server::start(&[]);
    pull(&server, 600_000).await;
    server.create("events/a", TEXT).await;
    let links = async || {
        let streams = server.get(SUB).await.json()["streams"].clone();
        streams
            .as_array()
            .unwrap()
            .iter()
            .map(|link| format!("{} {}", link["path"], link["link_type"]).replace('"', ""))
            .collect::<Vec<_>>()
    };
    act(&server, "streams", json!({ "streams": ["events/a", "later/é"] })).await.is(204);
    assert_eq!(links().await, ["events/a explicit", "later/é explicit"]);
    put(&server, pull_spec(600_000)).await.is(200);
    assert_refused(&put(&server, pull_spec(1000)).await, 409, "SUBSCRIPTION_ALREADY_EXISTS");
    server.put("later/é", TEXT).body("x").await.is(201);
    assert_eq!(pending(&claim(&server).await.json())[0][0], "later/é");
    for path in ["events%2Fa", "later/é", "never"] {
        server.delete(&format!("{SUB}/streams/{path}")).await;
    }
    assert_eq!(links().await, ["events/a glob"]);
}

#[tokio::test]
async fn its_state_does_not_grow_with_wakes_or_with_streams_that_have_gone() {
    let server = Server::start(&[]);
    // With no wake stream, which would grow itself.
    put(&server, pull_spec(600_000)).await.is(201);
    for round in 0..1000 {
        let name = format!("events/{round}");
        server.put(&name, TEXT).body("x").await.is(201);
        report(&server, "ack", &claim(&server).await.is(200).json(), true).await.is(200);
        server.delete(&name).await;
    }
    assert_eq!(server.get(SUB).await.json()["stream_count"], 0);
    assert!(server.metric("cache_bytes").await < 200_000.0);
}

#[tokio::test]
async fn more_pending_streams_than_a_wake_lists_are_all_delivered() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &["--cache-size", "256KiB"]);
    let names = || stream::iter(0..1200).map(|number| format!("events/{number}"));
    names().for_each_concurrent(32, async |name| drop(server.put(&name, TEXT).body("history").await)).await;
    pull(&server, 600_000).await;
    names().for_each_concurrent(32, async |name| drop(server.append(&name, TEXT, "x").await)).await;
    server.kill();
    let server = Server::on_disk(&data, &[]);
    for count in [1000, 200] {
        let wake = claim(&server).await.is(200).json();
        assert_eq!(pending(&wake).iter().filter(|[_, acked, tail]| moved(acked, 1) == *tail).count(), count);
        assert_eq!(report(&server, "ack", &wake, true).await.json()["next_wake"], count == 1000);
    }
}

#[tokio::test]
async fn a_bad_subscription_is_refused_by_name() {
    let server = Server::start(&["--max-subscriptions", "1"]);
    let mistakes = [
        ("type", json!("push"), "pull-wake"),
        ("pattern", Value::Null, "pattern"),
        ("pattern", json!("events/a*"), "whole segments"),
        ("pattern", json!("/v1/stream/events/*"), "root"),
        ("pattern", json!("__ds/**"), "reserved"),
        ("streams", json!(["events/wakes"]), "wake_stream"),
        ("wake_stream", json!("__ds/keys"), "reserved"),
        ("lease_ttl_ms", json!(999), "lease_ttl_ms"),
    ];
    for (field, value, cause) in mistakes {
        let mut spec = pull_spec(1000);
        spec[field] = value;
        let reply = put(&server, spec).await;
        assert_refused(&reply, 400, "INVALID_REQUEST");
        assert!(reply.text().contains(cause), "{}", reply.text());
    }
    // No stream ever matches, so none of these could be called even if it were accepted.
    for url in [
        "http://localhost:1/",
        "https://127.0.0.1/",
        "https://0x7f.1/",
        "https://[::ffff:10.0.0.1]/",
        "http://hook.invalid/",
        "file:///x",
    ] {
        let spec = json!({ "type": "webhook", "pattern": "nothing", "webhook": { "url": url } });
        assert_refused(&put(&server, spec).await, 400, "WEBHOOK_URL_REJECTED");
    }
    put(&server, json!({ "type": "pull-wake", "pattern": "**", "wake_stream": "wakes" })).await.is(201);
    assert_refused(&claim(&server).await, 409, "NO_PENDING_WORK");
    assert_eq!(server.get(SUB).await.json()["stream_count"], 0);
    assert_refused(
        &server.put("__ds/subscriptions/more", JSON).body(pull_spec(1000).to_string()).await,
        422,
        "TOO_MANY_SUBSCRIPTIONS",
    );
}

#[tokio::test]
async fn every_route_needs_rights_to_all_that_the_subscription_covers() {
    let server = Server::start(&["--jwt-secret", JWT_SECRET, "--auth-token", "root"]);
    let (admin, reader) = (mint("admin:events/** admin:extra"), mint("read:events/** read:extra"));
    let narrow =
        ["admin:events/* write:**", "admin:events/a*/** admin:extra write:**", "admin:other/** write:**"].map(mint);
    let routes = || {
        [
            (put(&server, pull_spec(1000)), 201),
            (server.get(SUB), 200),
            (server.head(SUB), 200),
            (act(&server, "streams", json!({ "streams": ["extra"] })), 204),
            (claim(&server), 409),
            (server.call("DELETE", &format!("{SUB}/streams/extra")), 204),
            (server.call("DELETE", SUB), 204),
        ]
    };
    server.put("events", TEXT).bearer("root").await.is(201);
    for (index, (call, status)) in routes().into_iter().enumerate() {
        let again = || routes().into_iter().nth(index).unwrap().0;
        call.await.is(401);
        again().bearer("wrong").await.is(401);
        for token in &narrow {
            again().bearer(token).await.is(403);
        }
        again().bearer(&reader).await.is(if status == 409 { 409 } else { 403 });
        assert!(!again().bearer(&admin).await.is(status).text().contains("\"events\""));
    }
    put(&server, pull_spec(1000)).bearer(&admin).await.is(201);
    act(&server, "streams", json!({ "streams": ["theirs"] })).bearer(&admin).await.is(403);
    for action in ["ack", "callback", "release"] {
        assert_refused(
            &act(&server, action, json!({ "wake_id": "", "generation": 0 })).bearer("root").await,
            401,
            "TOKEN_INVALID",
        );
    }
    server.get("__ds/jwks.json").await.is(200);

    let replace = async |spec: Value| {
        server.call("DELETE", SUB).bearer("root").await.is(204);
        put(&server, spec).bearer(&admin).await.is(201).json()
    };
    server.put("events/chat", TEXT).bearer("root").await.is(201);
    let below =
        replace(json!({ "type": "pull-wake", "pattern": "events/chat/**", "wake_stream": "events/wakes" })).await;
    assert_eq!(below["streams"][0]["path"], "events/chat");
    replace(json!({ "type": "pull-wake", "streams": ["extra"], "wake_stream": "events/wakes" })).await;
    server.call("DELETE", &format!("{SUB}/streams/extra")).bearer(&admin).await.is(204);
    server.get(SUB).bearer(&narrow[2]).await.is(403);
}

#[tokio::test]
async fn a_fork_starts_at_its_fork_point_and_a_trim_moves_a_cursor_up() {
    let server = Server::start(&[]);
    pull(&server, 600_000).await;
    let fork_point = server.put("source", TEXT).body("inherited").await.next();
    let fork_tail = server.fork("events/fork", "source").body("own").await.next();
    let cut = server.put("events/trimmed", TEXT).body("gone").await.next();
    let tail = server.append("events/trimmed", TEXT, "kept").await;
    server.call("PATCH", "events/trimmed").header("stream-trim-before", &cut).await.is(204);
    let wake = claim(&server).await.json();
    assert_eq!(pending(&wake), [["events/fork", &fork_point, &fork_tail], ["events/trimmed", &cut, &tail]]);
}

#[tokio::test]
async fn a_webhook_that_acknowledges_nothing_is_not_called_in_a_loop_and_a_late_done_counts() {
    let server = Server::start(&FLAGS);
    let remote = hook(&server, 600_000).await;
    let tail = server.put("events/a", TEXT).body("x").await.next();
    let first = remote.visit().await;
    let released_at = Instant::now();
    report(&server, "release", &first.json(), false).await.is(204);
    first.answer("200 OK", "").await;
    let second = remote.visit().await;
    assert!(released_at.elapsed() >= Duration::from_millis(950));
    report(&server, "release", &second.json(), false).await.is(204);
    second.answer("200 OK", DONE).await;
    eventually("the cursor moved", async || server.get(SUB).await.json()["streams"][0]["acked_offset"] == tail).await;
}

#[tokio::test]
async fn a_full_store_lets_a_subscription_be_read_and_deleted() {
    let server = Server::start(&["--max-memory", "64KiB"]);
    pull(&server, 600_000).await;
    server.create("events/a", TEXT).await;
    while server.post("events/a", TEXT, "x".repeat(50)).await.status == 204 {}
    server.call("PUT", "events/b").await.is(507);
    server.close("events/a").await;
    server.get(SUB).await.is(200);
    server.delete(SUB).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn nodes_make_one_call_for_each_generation_and_stand_in_for_a_dead_one() {
    let (_nats, [first, second]) = crate::cluster::pair(&FLAGS);
    let (remote, keys) = (hook(&first, 3000).await, second.get("__ds/jwks.json").await.json());
    first.create("events/a", TEXT).await;
    let mut generation = 0;
    for node in [&first, &second].into_iter().cycle().take(30) {
        let tail = node.append("events/a", TEXT, "x").await;
        let visit = remote.visit().await;
        assert_signed(&visit, &keys);
        generation += 1;
        assert_eq!((&visit.json()["generation"], pending(&visit.json())[0][2]), (&json!(generation), &*tail));
        visit.answer("200 OK", DONE).await;
    }
    let tail = first.append("events/a", TEXT, "x").await;
    let unanswered = remote.visit().await;
    first.kill();
    drop(unanswered);
    let wake = remote.visit().await.json();
    assert_eq!(pending(&wake)[0][2], tail);
}

#[tokio::test]
async fn a_webhook_is_told_who_calls_and_its_retry_after_is_obeyed() {
    let server = Server::start(&FLAGS);
    let remote = hook(&server, 600_000).await;
    server.put("events/a", TEXT).body("1").await.is(201);
    let mut visit = remote.visit().await;
    let dates = "date: Mon, 01 Jan 2001 00:00:00 GMT\r\nretry-after: Mon, 01 Jan 2001 00:00:03 GMT";
    // Without the header, the pauses would be at most 1.2 and 2.4 seconds.
    for (start, seconds) in [("429 Slow Down\r\nretry-after: 2", 2), (&format!("503 Away\r\n{dates}"), 3)] {
        assert!(visit.header("user-agent").unwrap().starts_with("durable-streams/"));
        let answered = Instant::now();
        visit.answer(start, "").await;
        server.append("events/a", TEXT, "more").await;
        visit = remote.visit().await;
        assert!(answered.elapsed() + Duration::from_millis(2) >= Duration::from_secs(seconds));
    }
}

#[tokio::test]
async fn slow_receivers_do_not_hold_up_the_webhooks_of_another() {
    let (server, mut slow) = (Server::start(&FLAGS), Vec::new());
    for receiver in 0..5 {
        let remote = Remote::start().await;
        let spec = json!({ "type": "webhook", "pattern": "slow", "webhook": { "url": remote.origin }, "lease_ttl_ms": 600_000 });
        for number in 0..70 {
            server.put(&format!("{SUB}-{receiver}-{number}"), JSON).body(spec.to_string()).await.is(201);
        }
        slow.push(remote);
    }
    server.put("slow", TEXT).body("1").await.is(201);
    let visits = slow.iter().map(|remote| Box::pin(stream::repeat(()).then(|()| remote.visit())));
    let _unanswered: Vec<Visit> = stream::select_all(visits).take(128 + slow.len()).collect().await;

    let quick = hook(&server, 600_000).await;
    server.put("events/a", TEXT).body("1").await.is(201);
    assert_eq!(quick.visit().await.json()["subscription_id"], "sub");
}
