//! A bucket that fails, throttles or hangs.

use super::{ACK, MIB};
use crate::support::*;

#[tokio::test]
#[ignore = "needs S3"]
async fn writes_go_on_up_to_the_bound_and_the_copy_catches_up() {
    let (bucket, relay) = Bucket::behind_relay();
    let server = bucket.restore(&["--max-upload-backlog", "6MiB"]);
    server.create("s", BINARY).await;
    server.has_checkpointed_the_bucket().await;
    relay.treat(|_, _| Treatment::Refuse(503));
    let mut written = Vec::new();
    for seed in 0..6 {
        server.append("s", BINARY, noise(seed, MIB)).await;
        written.extend(noise(seed, MIB));
    }
    server.logs("has stopped, and is being tried again").await;
    server.post("s", BINARY, "x").await.fails(503, "OBJECT_STORE_UNAVAILABLE", "--max-upload-backlog");
    assert!(server.metric("object_store_lag_seconds").await > 0.0);
    assert!(server.metric("object_store_failures_total").await >= 3.0);
    assert!(server.get("s").await.is(200).body == written);

    // The log that the bucket lacks must outlast checkpoints on the disk, and a crash.
    let data = server.data_dir().unwrap().clone();
    eventually("the disk had a checkpoint", async || data.segment_bytes() >= 6 * MIB as u64).await;
    server.kill();
    relay.treat(|_, path| if path.contains("/segments/") { Treatment::Hold } else { Treatment::Pass });
    let server = bucket.serve(&data, &[]);
    server.has_uploaded().await;
    server.kill();
    relay.treat(|_, _| Treatment::Pass);
    assert!(bucket.restore(&[]).get("s").await.is(200).body == written);
}

#[tokio::test]
#[ignore = "needs S3"]
async fn nothing_is_acknowledged_or_shown_before_the_bucket_has_it() {
    let (bucket, relay) = Bucket::behind_relay();
    let server = bucket.restore(&ACK);
    let start = server.create("s", TEXT).await;
    relay.treat(|_, _| Treatment::Hold);
    let (first, repeat) =
        tokio::join!(server.post("s", TEXT, "once").producer(0, 0), server.post("s", TEXT, "once").producer(0, 0));
    first.fails(503, "WRITE_UNCONFIRMED", "the bucket");
    repeat.fails(503, "WRITE_UNCONFIRMED", "the bucket");
    server.post("s", TEXT, "never").await.fails(503, "OBJECT_STORE_UNAVAILABLE", "nothing was changed");
    assert_eq!((server.read("s").await, server.head("s").await.next()), (String::new(), start));

    relay.treat(|_, _| Treatment::Pass);
    server.logs("answers again").await;
    server.post("s", TEXT, "once").producer(0, 0).await.is(204);
    server.append("s", TEXT, " more").await;
    server.kill();
    assert_eq!(bucket.restore(&[]).read("s").await, "once more");
}

#[tokio::test]
#[ignore = "needs S3"]
async fn throttling_conflicts_and_lost_answers_are_retried_unseen() {
    let (bucket, relay) = Bucket::behind_relay();
    let mut rng = fastrand::Rng::with_seed(1);
    relay.treat(move |method, _| match rng.u8(..12) {
        0 => Treatment::Refuse(503),
        1 => Treatment::Refuse(429),
        2 => Treatment::Misreport(500),
        3 if method == "PUT" => Treatment::Refuse(409),
        _ => Treatment::Pass,
    });
    for round in 0..2 {
        let server = bucket.restore(&[&ACK[..], &["--cache-size", "1", "--disk-budget", "1"]].concat());
        server.put("s", TEXT).await;
        for _ in 0..20 {
            server.append("s", TEXT, "x").await;
        }
        server.has_checkpointed_the_bucket().await;
        assert_eq!(server.read("s").await.len(), 20 * (round + 1));
        assert!(server.metric("object_store_failures_total").await > 0.0);
    }
}

#[tokio::test]
#[ignore = "needs S3"]
async fn a_hanging_bucket_delays_only_the_reads_that_need_it() {
    let (bucket, relay) = Bucket::behind_relay();
    let server = bucket.restore(&["--cache-size", "1", "--disk-budget", "1MiB"]);
    server.put("old", BINARY).body(noise(1, 2 * MIB)).await.is(201);
    let data = server.data_dir().unwrap();
    server.has_checkpointed_the_bucket().await;
    eventually("the segment was evicted", async || data.segment_bytes() == 0).await;

    relay.treat(|_, _| Treatment::Hold);
    let cold: Vec<_> = (0..80).map(|_| tokio::spawn(server.get("old?limit=10").into_future())).collect();
    eventually("reads waited for the bucket", async || relay.count("GET", "/segments/") >= 64).await;
    server.put("new", BINARY).body(noise(2, 2 * MIB)).await.is(201);
    eventually("the disk had a checkpoint", async || data.segment_bytes() > 0).await;
    assert!(server.get("new").await.is(200).body == noise(2, 2 * MIB));
    assert!(data.segment_bytes() >= 2 * MIB as u64, "nothing may be evicted before the bucket has it");
    assert!(cold.iter().all(|read| !read.is_finished()));

    relay.treat(|_, _| Treatment::Pass);
    for read in cold {
        assert!(read.await.unwrap().is(200).body == noise(1, 2 * MIB)[..10]);
    }
}

#[tokio::test]
#[ignore = "needs S3"]
async fn writes_to_many_streams_share_requests() {
    let (bucket, relay) = Bucket::behind_relay();
    let server = bucket.restore(&super::RARE_UPLOADS);
    let at_start = relay.count("PUT", "");
    futures_util::future::join_all(
        (0..200).map(async |number| server.put(&format!("s{number}"), TEXT).body("x").await.is(201)),
    )
    .await;
    server.stop();
    assert!(relay.count("PUT", "") - at_start <= 10, "{}", relay.count("PUT", "") - at_start);
    assert_eq!(bucket.restore(&[]).read("s199").await, "x");
}

#[tokio::test]
#[ignore = "needs S3"]
async fn a_request_that_always_outlasts_its_first_timeout_gets_more_time() {
    let (bucket, relay) = Bucket::behind_relay();
    let server = bucket.restore(&[]);
    relay.treat(|_, _| Treatment::Delay(std::time::Duration::from_millis(5500)));
    server.create("s", TEXT).await;
    server.has_uploaded().await;
    assert!(server.metric("object_store_failures_total").await > 0.0);
}
