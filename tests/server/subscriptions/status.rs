//! What an operator is told about subscriptions.

use serde_json::{Value, json};

use super::{DONE, FLAGS, claim, hook, pull, pull_spec, put, report};
use crate::support::*;

async fn listed_once(server: &Server, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
    let mut listed = Value::Null;
    eventually(what, async || {
        listed = server.get("__ds/subscriptions").await.is(200).json()["subscriptions"][0].take();
        holds(&listed)
    })
    .await;
    listed
}

fn error_has(listed: &Value, words: &str) -> bool {
    listed["last_error"].as_str().is_some_and(|error| error.contains(words))
}

#[tokio::test]
async fn a_late_webhook_shows_its_status_its_backlog_and_its_next_attempt() {
    for server in each_store(&FLAGS) {
        let remote = hook(&server, 600_000).await;
        server.put("events/a", TEXT).body("abcde").await.is(201);
        remote.visit().await.answer("503 Service Unavailable", "").await;
        let failed = listed_once(&server, "the failure showed", |it| error_has(it, "503")).await;
        assert_eq!([&failed["id"], &failed["pending_bytes"]], [&json!("sub"), &json!(5)]);
        assert!(failed["next_attempt_at"].is_string() || failed["lease"].is_object(), "{failed}");
        remote.visit().await.answer("200 OK", DONE).await;
        let caught_up = listed_once(&server, "the backlog went", |it| it["pending_bytes"] == 0).await;
        assert_eq!([&caught_up["last_error"], &caught_up["next_attempt_at"]], [&Value::Null; 2]);
    }
}

#[tokio::test]
async fn a_missing_wake_stream_and_a_lease_are_shown() {
    let server = Server::start(&[]);
    put(&server, pull_spec(600_000)).await.is(201);
    listed_once(&server, "the cause showed", |it| error_has(it, "wakes\" does not exist")).await;
    server.create("events/wakes", TEXT).await;
    listed_once(&server, "the type showed", |it| error_has(it, "is not JSON")).await;
    server.delete("events/wakes").await;
    server.create("events/wakes", JSON).await;
    server.put("events/a", TEXT).body("x").await.is(201);
    server.tail("events/wakes", "-1").await.data().await;
    let wake = claim(&server).await.is(200).json();
    let leased = listed_once(&server, "the lease showed", |it| it["lease"]["holder"] == "w").await;
    assert!(leased["last_error"].is_null() && leased["lease"]["expires_at"].is_string(), "{leased}");
    report(&server, "ack", &wake, true).await.is(200);
    listed_once(&server, "the lease went", |it| it["lease"].is_null()).await;
}

#[tokio::test]
async fn a_claim_tells_of_data_that_went_before_it_was_acknowledged() {
    let server = Server::on_disk(&DataDir::new(), &[]);
    pull(&server, 600_000).await;
    server.put("events/deleted", TEXT).body("abc").await.is(201);
    let tail = server.put("events/trimmed", TEXT).body("defg").await.next();
    listed_once(&server, "the backlog showed", |it| it["pending_bytes"] == 7).await;
    server.delete("events/deleted").await;
    server.change("events/trimmed", "stream-trim-before", &tail).await.is(204);
    listed_once(&server, "the loss showed", |it| it["lost_bytes"] == 7).await;
    let refusal = claim(&server).await.is(409).text();
    assert!(refusal.contains("7 bytes") && refusal.contains("expired"), "{refusal}");
    listed_once(&server.restart(), "the loss was remembered", |it| it["lost_bytes"] == 7).await;
}

#[tokio::test]
async fn the_list_is_paged_and_holds_only_what_the_caller_administers() {
    for server in each_store(&["--auth-token", "root", "--jwt-secret", JWT_SECRET]) {
        for (id, owner) in [("a", "me"), ("hidden", "you"), ("z", "me")] {
            let spec =
                json!({ "type": "pull-wake", "pattern": format!("{owner}/*"), "wake_stream": format!("{owner}/w") });
            server.put(&format!("__ds/subscriptions/{id}"), JSON).bearer("root").body(spec.to_string()).await.is(201);
        }
        let walk = async |token: &str| {
            let (mut ids, mut after) = (Vec::new(), String::new());
            loop {
                let reply =
                    server.get(&format!("__ds/subscriptions?limit=1&after={after}")).bearer(token).await.is(200);
                assert!(token == "root" || !reply.text().contains("hidden"));
                let page = reply.json();
                ids.extend(page["subscriptions"].as_array().unwrap().iter().map(|it| it["id"].clone()));
                let Some(next) = page["next"].as_str() else { return ids };
                after = form_urlencoded::byte_serialize(next.as_bytes()).collect();
            }
        };
        assert_eq!(walk("root").await, ["a", "hidden", "z"]);
        assert_eq!(walk(&mint("admin:me/**")).await, ["a", "z"]);
        assert!(walk(&mint("read:** admin:others/**")).await.is_empty());
        server.get("__ds/subscriptions").bearer(&mint("read:** write:**")).await.is(403);
        server.get("__ds/subscriptions").await.is(401);
    }
}

#[tokio::test]
async fn a_webhook_that_accepts_and_never_finishes_is_shown_through_its_next_calls() {
    let server = Server::start(&FLAGS);
    let remote = hook(&server, 1000).await;
    server.put("events/a", TEXT).body("x").await.is(201);
    for _ in 0..2 {
        remote.visit().await.answer("200 OK", "").await;
    }
    let visit = remote.visit().await;
    assert!(error_has(&listed_once(&server, "it was listed", |_| true).await, "the lease ran out"));
    visit.answer("200 OK", DONE).await;
    listed_once(&server, "the error went", |it| it["last_error"].is_null() && it["pending_bytes"] == 0).await;
}

#[tokio::test]
async fn data_that_expires_while_the_server_is_down_counts_as_lost() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    pull(&server, 600_000).await;
    server.put("events/a", TEXT).header("stream-expires-at", tomorrow()).body("abc").await.is(201);
    server.tail("events/wakes", "-1").await.data().await;
    server.stop();
    let clock = WrongClock::days_ahead(2);
    let server = Server::spawn(&mut clock.binary(), Some(&data));
    listed_once(&server, "the loss showed", |it| it["lost_bytes"] == 3).await;
    assert!(claim(&server).await.is(409).text().contains("3 bytes"));
}

fn tomorrow() -> String {
    (jiff::Timestamp::now() + jiff::SignedDuration::from_hours(24)).to_string()
}
