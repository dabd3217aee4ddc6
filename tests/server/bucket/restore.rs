//! Losing the disk.

use super::{ACK, MIB, RARE_UPLOADS};
use crate::support::*;

#[tokio::test]
async fn a_lost_append_gets_410_for_ever_and_earlier_offsets_still_work() {
    let (bucket, data) = (Bucket::in_folder(), DataDir::new());
    let server = bucket.serve(&data, &[]);
    let start = server.create("s", TEXT).await;
    server.stop();
    let server = bucket.serve(&data, &RARE_UPLOADS);
    let kept = server.post("s", TEXT, "kept ").producer(0, 0).await.is(200).next();
    server.has_uploaded().await;
    let lost = server.post("s", TEXT, "lost ").producer(0, 1).await.is(200).next();
    let lost_tag = server.get("s").await.header("etag").unwrap().to_owned();
    server.create("lost", TEXT).await;
    assert!(server.metric("object_store_lag_seconds").await > 0.0);
    server.kill();

    let mut server = bucket.restore(&ACK);
    assert_eq!(server.head("s").await.next(), kept);
    server.head("lost").await.is(404);
    server.get(&format!("s?offset={lost}")).await.fails(410, "OFFSET_LOST", &kept);
    server.post("s", TEXT, "kept ").producer(0, 0).await.is(204);
    let other = server.post("s", TEXT, "other").producer(0, 1).await.is(200).next();
    assert!(other > lost);
    server.fork("fork", "s").await.is(201);
    let forked = server.append("fork", TEXT, "!").await;
    // The first restore replays the log from before the loss and after it, and the second has both in its index.
    for end in [Server::kill, Server::stop, Server::kill] {
        server.get(&format!("s?offset={lost}")).await.fails(410, "OFFSET_LOST", &kept);
        server.post("s", TEXT, "x").header("if-match", format!("\"{lost}\"")).await.is(412);
        server.get("s").header("if-none-match", &lost_tag).await.is(200);
        for (name, offset, rest) in
            [("s", &start, "kept other"), ("s", &kept, "other"), ("s", &other, ""), ("fork", &other, "!")]
        {
            assert_eq!(server.read(&format!("{name}?offset={offset}")).await, rest);
        }
        assert_eq!([server.head("s").await.next(), server.head("fork").await.next()], [other.clone(), forked.clone()]);
        end(server);
        server = bucket.restore(&ACK);
    }
}

#[tokio::test]
async fn an_orderly_stop_uploads_everything_so_a_restore_changes_no_offsets() {
    let bucket = Bucket::in_folder();
    let server = bucket.restore(&RARE_UPLOADS);
    server.create("s", TEXT).await;
    server.has_uploaded().await;
    let tail = server.append("s", TEXT, "last").await;
    server.stop();

    let server = bucket.restore(&[]);
    assert_eq!(server.append("s", TEXT, "more").await, moved(&tail, 4));
    assert_eq!(server.read("s").await, "lastmore");
}

#[tokio::test]
#[ignore = "needs S3"]
async fn what_the_bucket_has_acknowledged_comes_back_exactly_once() {
    let (bucket, mut sent) = (Bucket::on_s3(), [0; 8]);
    for round in 1..=4 {
        let server = bucket.restore(&ACK);
        server.put("s", JSON).await;
        let write = async |(writer, next): (usize, &mut u64)| {
            let send =
                |seq| server.post("s", JSON, format!("[[{writer},{seq}]]")).producer_named(&writer.to_string(), 0, seq);
            while let Ok(reply) = send(*next).try_send().await {
                assert!(matches!(reply.status, 200 | 204), "{}", reply.text());
                *next += 1;
                if writer == 0 && *next == 10 * round {
                    server.signal(rustix::process::Signal::KILL);
                }
            }
        };
        futures_util::future::join_all(sent.iter_mut().enumerate().map(write)).await;
    }
    let (messages, _) = bucket.restore(&ACK).messages("s", "-1", "").await;
    for (writer, acknowledged) in sent.into_iter().enumerate() {
        let stored: Vec<u64> = messages.iter().filter(|it| it[0] == writer).map(|it| it[1].as_u64().unwrap()).collect();
        assert!(stored.iter().copied().eq(0..stored.len() as u64), "{stored:?}");
        assert!((acknowledged..=acknowledged + 1).contains(&(stored.len() as u64)), "{acknowledged}: {stored:?}");
    }
}

#[tokio::test]
#[ignore = "needs S3"]
async fn a_restore_serves_before_it_has_any_data_and_reads_only_what_is_asked_for() {
    let (bucket, relay) = Bucket::behind_relay();
    let server = bucket.restore(&[]);
    for number in 0..4 {
        server.put(&format!("s{number}"), BINARY).body(noise(number, 5 * MIB)).await.is(201);
    }
    server.has_checkpointed_the_bucket().await;
    server.stop();

    let server = bucket.restore(&[]);
    let tail = server.head("s2").await.is(200).next();
    server.append("s2", BINARY, "new").await;
    assert_eq!(server.read(&format!("s2?offset={tail}")).await, "new");
    assert_eq!(relay.count("GET", "/segments/"), 0);
    assert!(server.get("s1").await.is(200).body == noise(1, 5 * MIB));
    assert!((1..=8).contains(&relay.count("GET", "/segments/")), "{}", relay.count("GET", "/segments/"));
}

#[tokio::test]
#[ignore = "needs S3"]
async fn an_existing_directory_is_served_while_it_is_uploaded() {
    let ((bucket, relay), data) = (Bucket::behind_relay(), DataDir::new());
    let server = Server::on_disk(&data, &[]);
    server.put("s", BINARY).body(noise(1, MIB)).await.is(201);
    server.stop();
    // These go straight into segments, and the crash leaves them in no checkpoint.
    let server = Server::on_disk(&data, &[]);
    for seed in 2..8 {
        server.append("s", BINARY, noise(seed, MIB / 2)).await;
    }
    let written = server.get("s").await.body;
    server.kill();

    relay.treat(|_, path| if path.contains("/segments/") { Treatment::Hold } else { Treatment::Pass });
    let server = bucket.serve(&data, &[]);
    server.append("s", BINARY, "meanwhile").await;
    assert!(bucket.refusal(&DataDir::new()).contains("has not finished"));
    server.signal(rustix::process::Signal::TERM);
    server.logs("does not have the whole directory yet").await;
    assert!(!server.wait().success());
    let server = bucket.serve(&data, &[]);
    relay.treat(|_, _| Treatment::Pass);
    server.logs("has a complete copy").await;
    server.has_uploaded().await;
    server.kill();
    assert!(bucket.restore(&[]).get("s").await.is(200).body == [&written[..], b"meanwhile"].concat());
}

#[tokio::test]
async fn a_long_log_is_restored_in_little_memory() {
    let (bucket, data) = (Bucket::in_folder(), DataDir::new());
    let server = bucket.serve(&data, &ACK);
    server.create("s", BINARY).await;
    // As a backup does, this keeps the server from making checkpoints.
    let lock = std::fs::File::open(data.path("LOCK.upkeep")).unwrap();
    eventually("no checkpoint was running", async || lock.try_lock().is_ok()).await;
    let written = noise(1, 12 * MIB);
    for piece in written.chunks(MIB / 2) {
        server.append("s", BINARY, piece.to_vec()).await;
    }
    server.kill();

    let restored = DataDir::new();
    let server = bucket.serve(&restored, &["--cache-size", "1MiB"]);
    assert!(restored.files("segments").len() >= 6, "the replay must have saved as it went");
    assert!(server.get("s").await.body == written);
}
