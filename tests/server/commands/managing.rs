//! `trim`, `rm --prefix`, `wait` and `subscriptions`.

use serde_json::json;

use super::{command, finish, start};
use crate::support::*;

#[tokio::test]
async fn trim_drops_what_is_before_an_offset_or_a_time() {
    let server = Server::start(&[]);
    let offset = server.put("s", TEXT).body("old").await.next();
    server.append("s", TEXT, "new").await;
    assert_eq!(command(&server, &format!("trim s --before {offset} --json")).await.json()["earliest_offset"], offset);
    command(&server, "trim s --before 2001-01-01T00:00:00Z").await.text();
    command(&server, "trim s --before 2201-01-01T00:00:00Z").await.fails(2, "still to come");
    command(&server, "trim s --before 1h").await.fails(2, "write an offset, a time");
    assert_eq!(server.read("s").await, "new");
    let is_trimmed = async || {
        command(&server, &format!("trim s --before {}", jiff::Timestamp::now())).await.text();
        server.read("s").await.is_empty()
    };
    eventually("the last append was older than now", is_trimmed).await;
    command(&server, "trim absent --before now").await.fails(3, "no such stream");
}

#[tokio::test]
async fn deletion_by_prefix_takes_only_what_its_dry_run_shows() {
    let server = Server::start(&[]);
    for name in ["tmp", "tmp/a", "tmp/b/%3F%25", "tmq"] {
        server.create(name, TEXT).await;
    }
    for _ in 0..2 {
        assert_eq!(command(&server, "rm --prefix tmp/ --dry-run").await.text(), "tmp/a\ntmp/b/?%\n");
    }
    command(&server, "rm --prefix tmp/*").await.fails(0, "no stream's name starts with");
    command(&server, "rm --prefix /").await.fails(2, "every stream");
    assert_eq!(command(&server, "rm tmp --dry-run").await.code, 2);
    let mut unread = start(&server, "rm --prefix tmp/ --json");
    drop(unread.stdout.take());
    finish(unread).await.text();
    assert_eq!(command(&server, "ls").await.text(), "tmp\ntmq\n");
}

#[tokio::test]
async fn wait_ends_when_the_stream_exists_or_closes_or_time_is_up() {
    let server = Server::start(&[]);
    let [exists, closes] = ["wait s --json", "wait s --closed --json"].map(|arguments| start(&server, arguments));
    // On a busy machine the time may be up before the first answer.
    let times_out_saying = async |arguments: &str, words: &str| {
        let says_so = async || {
            let outcome = command(&server, &format!("{arguments} --timeout 100ms")).await;
            assert_eq!(outcome.code, 8, "{}", outcome.errors);
            outcome.errors.contains(words)
        };
        eventually(&format!("it said {words:?}"), says_so).await;
    };
    times_out_saying("wait s --closed", "does not exist").await;
    for arguments in ["wait s", "rm s"] {
        command(&server, &format!("{arguments} --url {}/", server.origin)).await.fails(3, "not even a final /");
    }
    server.create("s", TEXT).await;
    assert_eq!(finish(exists).await.json()["closed"], false);
    times_out_saying("wait s --closed", "is not closed").await;
    server.close("s").await;
    assert_eq!(finish(closes).await.json()["closed"], true);
    let nobody = format!("wait s --url http://127.0.0.1:{} --timeout 2s --retry-for 1ms", free_port());
    command(&server, &nobody).await.fails(8, "cannot reach");
}

#[tokio::test]
async fn a_subscription_is_created_listed_with_its_trouble_and_deleted() {
    let server = Server::start(&[]);
    let created =
        command(&server, "subscriptions create billing --pattern orders/* --wake-stream wakes --lease 5s").await;
    assert!(created.code == 0 && created.errors.contains("wakes\" does not exist"), "{}", created.errors);
    let row = command(&server, "subscriptions ls").await.text();
    assert!(row.starts_with("billing ") && row.contains("wakes\" does not exist"), "{row}");
    let listed = command(&server, "subscriptions ls --json").await.json();
    assert_eq!([&listed["pattern"], &listed["lease_ttl_ms"]], [&json!("orders/*"), &json!(5000)]);
    command(&server, "subscriptions create billing --stream x --wake-stream wakes")
        .await
        .fails(4, "a different subscription");
    command(&server, "subscriptions rm billing").await.text();
    command(&server, "subscriptions rm billing").await.fails(3, "no subscription");
    assert_eq!(command(&server, "subscriptions ls").await.text(), "");
}

#[test]
fn the_variables_of_a_nested_command_are_tidied_too() {
    let server = Server::start(&[]);
    let output =
        binary().args(["subscriptions", "ls"]).env("DS_URL", format!("\"{}\"\n", server.origin)).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}
