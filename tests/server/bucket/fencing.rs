//! One writer for each bucket, and one bucket for each directory.

use std::fs;

use super::{ACK, RARE_UPLOADS};
use crate::support::*;

async fn is_fenced_by_a_newer_server(bucket: Bucket) {
    let old = bucket.restore(&ACK);
    old.put("s", TEXT).body("old ").await.is(201);
    let new = bucket.restore(&ACK);
    // By now the new server has deleted every log object that it can.
    new.append("s", TEXT, "new").await;
    new.has_checkpointed_the_bucket().await;

    old.post("s", TEXT, "late").await.fails(503, "FENCED", "a newer server has taken");
    old.call("DELETE", "s").await.fails(503, "FENCED", &bucket.url);
    old.put("s", TEXT).await.fails(503, "FENCED", "");
    old.get("/readyz").await.fails(503, "NOT_READY", "newer server");
    assert_eq!((old.read("s").await.as_str(), old.metric("object_store_fenced").await), ("old ", 1.0));
    old.logs("a newer server has taken").await;

    let stale = old.data_dir().unwrap().clone();
    old.kill();
    assert!(bucket.refusal(&stale).contains("another server has used it"));
    new.append("s", TEXT, "er").await;
    new.kill();
    assert_eq!(bucket.restore(&[]).read("s").await, "old newer");
}

#[tokio::test]
async fn an_older_server_is_fenced_in_a_folder() {
    is_fenced_by_a_newer_server(Bucket::in_folder()).await;
}

#[tokio::test]
#[ignore = "needs S3"]
async fn an_older_server_is_fenced_on_s3() {
    is_fenced_by_a_newer_server(Bucket::on_s3()).await;
}

#[tokio::test]
#[ignore = "needs S3"]
async fn a_server_that_never_pauses_is_fenced_and_loses_nothing() {
    let (bucket, relay) = Bucket::behind_relay();
    relay.treat(|_, _| Treatment::Delay(std::time::Duration::from_millis(10)));
    let old = bucket.restore(&ACK);
    old.create("s", TEXT).await;
    let write = async |_| {
        let mut acknowledged = 0;
        while old.post("s", TEXT, "x").await.status == 204 {
            acknowledged += 1;
        }
        acknowledged
    };
    let mut command = bucket.command(&ACK);
    let start = tokio::task::spawn_blocking(move || Server::spawn(&mut command, Some(&DataDir::new())));
    let acknowledged: usize = futures_util::future::join_all((0..8).map(write)).await.into_iter().sum();
    assert!(acknowledged > 0);
    assert_eq!(start.await.unwrap().read("s").await.len(), acknowledged);
}

#[tokio::test]
async fn without_waiting_for_the_bucket_an_older_server_stops_at_its_next_upload() {
    let bucket = Bucket::in_folder();
    let old = bucket.restore(&[]);
    old.put("s", TEXT).body("old").await.is(201);
    old.has_uploaded().await;
    let new = bucket.restore(&[]);
    eventually("the old server stopped", async || old.post("s", TEXT, "late").await.status == 503).await;
    old.post("s", TEXT, "late").await.fails(503, "FENCED", "newer server");
    assert_eq!(new.read("s").await, "old");
    old.signal(rustix::process::Signal::TERM);
    old.logs("are on the disk, but not in").await;
    assert!(!old.wait().success());
}

#[tokio::test]
async fn a_directory_is_refused_with_any_bucket_but_its_own_and_fences_nobody() {
    let ([bucket, other, empty], data) = ([(); 3].map(|()| Bucket::in_folder()), DataDir::new());
    let server = bucket.serve(&data, &RARE_UPLOADS);
    server.create("s", TEXT).await;
    server.signal(rustix::process::Signal::STOP);
    let older_copy = data.snapshot();
    server.signal(rustix::process::Signal::CONT);
    server.append("s", TEXT, "later").await;
    server.stop();
    let (unrelated, others_server) = (DataDir::new(), other.restore(&ACK));
    Server::on_disk(&unrelated, &[]).create("s", TEXT).await;

    for (refusal, words) in [
        (other.refusal(&data), "belongs to another bucket"),
        (empty.refusal(&data), "belongs to another bucket"),
        (other.refusal(&unrelated), "holds another store"),
        (bucket.refusal(&older_copy), "behind it"),
        (refusal_to_start(&["--data-dir", data.as_str()]), "give --object-store"),
    ] {
        assert!(refusal.contains(words), "{refusal}");
    }
    others_server.create("s", TEXT).await;
    assert!(empty.folder().files("").is_empty());

    // Without its file, a directory that has all of its segments is an ordinary one.
    fs::remove_file(data.path("BUCKET")).unwrap();
    assert!(data.check().0);
    empty.serve(&data, &[]).logs("has a complete copy").await;
    assert_eq!(empty.restore(&[]).read("s").await, "later");
}

#[test]
#[ignore = "needs S3"]
fn a_bucket_that_ignores_conditions_is_refused() {
    let (bucket, relay) = Bucket::behind_relay();
    relay.treat(|_, _| Treatment::IgnoreCondition);
    assert!(bucket.refusal(&DataDir::new()).contains("ignores conditional writes"));
    assert_eq!(relay.count("PUT", "/log/"), 0);
}

#[test]
fn a_prefix_of_a_later_release_or_of_another_program_is_refused() {
    for (text, words) in [("durable-streams-bucket-format 2\n", "says format 2"), ("mine\n", "choose another prefix")] {
        let bucket = Bucket::in_folder();
        fs::write(bucket.folder().path("FORMAT"), text).unwrap();
        assert!(bucket.refusal(&DataDir::new()).contains(words));
    }
}

#[tokio::test]
async fn a_directory_that_has_left_one_bucket_numbers_its_segments_anew_in_the_next() {
    let ([first, second], data) = ([(); 2].map(|()| Bucket::in_folder()), DataDir::new());
    for round in 0..4 {
        let server = first.serve(&data, &[]);
        server.put(&format!("s{round}"), TEXT).body("secret").await.is(201);
        server.stop();
    }
    fs::remove_file(data.path("BUCKET")).unwrap();
    let server = second.serve(&data, &[]);
    server.logs("has a complete copy").await;
    for round in 0..4 {
        server.delete(&format!("s{round}")).await;
    }
    server.stop();
    let server = second.restore(&[]);
    eventually("the segments were gone", async || !second.folder().holds(&["segments"], b"secret")).await;
    server.put("new", TEXT).body("x").await.is(201);
    server.stop();
    let [old, new] = [&first, &second].map(|bucket| bucket.folder().files("segments").pop().unwrap());
    assert!(new.file_name() > old.file_name(), "{new:?} could be that of an earlier server");
}

#[tokio::test]
async fn an_idle_older_server_that_misses_a_segment_finds_out_that_it_is_fenced() {
    let bucket = Bucket::in_folder();
    let first = bucket.restore(&[]);
    first.put("s", TEXT).body("secret").await.is(201);
    first.stop();
    let (old, new) = (bucket.restore(&[]), bucket.restore(&[]));
    new.delete("s").await;
    new.stop();
    old.get("s").await.fails(503, "FENCED", "newer server");
    eventually("it was not ready", async || old.get("/readyz").await.status == 503).await;
}
