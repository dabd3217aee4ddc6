//! What stays on the disk, and what stays in the bucket.

use std::fs;

use super::MIB;
use crate::support::*;

const FOLDERS: [&str; 3] = ["log", "index", "segments"];

#[tokio::test]
async fn the_disk_keeps_to_its_budget_and_the_bucket_has_the_rest() {
    let (bucket, data) = (Bucket::in_folder(), DataDir::new());
    let flags = ["--disk-budget", "4MiB", "--cache-size", "8MiB"];
    let server = bucket.serve(&data, &flags);
    let written = [noise(1, 18 * MIB), noise(2, 6 * MIB)];
    server.create("a", BINARY).await;
    server.create("b", BINARY).await;
    for (of_a, of_b) in written[0].chunks(3 * MIB / 16).zip(written[1].chunks(MIB / 16)) {
        server.append("a", BINARY, of_a.to_vec()).await;
        server.append("b", BINARY, of_b.to_vec()).await;
    }
    eventually("the disk was within its budget", async || data.segment_bytes() <= 4 * MIB as u64).await;
    assert!(server.get("a").await.body == written[0]);
    assert!(server.metric("disk_bytes{part=\"segments\"}").await <= (5 * MIB) as f64);

    // Most of each segment dies, so compaction must fetch them all.
    server.delete("a").await;
    eventually("the bucket had given the space back", async || bucket.folder().segment_bytes() < 8 * MIB as u64).await;
    eventually("the disk was within its budget again", async || data.segment_bytes() <= 4 * MIB as u64).await;
    assert!(server.get("b").await.body == written[1]);
    server.stop();

    let (is_intact, report) = data.check();
    assert!(is_intact && report.contains("only in its bucket"), "{report}");
    let backup = run(&["backup", "--data-dir", data.as_str(), "--to", DataDir::new().as_str()]);
    assert!(String::from_utf8_lossy(&backup.stderr).contains("use `export`"), "{backup:?}");
    assert!(bucket.serve(&data, &flags).get("b").await.body == written[1]);
}

#[tokio::test]
async fn deleted_trimmed_and_expired_data_leaves_the_bucket() {
    let bucket = Bucket::in_folder();
    let server = bucket.restore(&["--disk-budget", "1"]);
    // Beside this, the rest is too little to be worth a compaction.
    server.put("kept", BINARY).body(noise(1, MIB)).await.is(201);
    for name in ["deleted", "trimmed", "expired"] {
        server.put(name, TEXT).body(format!("secret {name}")).await.is(201);
    }
    server.stop();
    assert!(bucket.folder().holds(&["segments"], b"secret expired"));

    let server = bucket.restore(&["--disk-budget", "1", "--purge-interval", "2s"]);
    server.delete("deleted").await;
    server.change("trimmed", "stream-trim-before", "now").await.is(204);
    server.change("expired", "stream-ttl", "1").await.is(204);
    eventually("it was gone", async || !bucket.folder().holds(&FOLDERS, b"secret")).await;
    eventually("the index was one object", async || bucket.folder().files("index").len() == 1).await;
    assert!(server.get("kept").await.body == noise(1, MIB));
}

#[tokio::test]
async fn the_leftovers_of_a_crash_go_and_other_files_stay() {
    let bucket = Bucket::in_folder();
    let server = bucket.restore(&[]);
    server.put("s", TEXT).body("kept").await.is(201);
    server.stop();
    let folder = bucket.folder();
    let leftovers = ["segments/001000000077.seg", "index/001000000077.rows", "segments/001000000078.seg#1"]
        .map(|it| folder.path(it));
    let others = ["segments/notes.txt", "segments/009000000000.seg"].map(|it| folder.path(it));
    for path in leftovers.iter().chain(&others) {
        fs::write(path, "x").unwrap();
        fs::File::open(path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    let server = bucket.restore(&[]);
    eventually("they were gone", async || !leftovers.iter().any(|path| path.exists())).await;
    assert!(others.iter().all(|path| path.exists()));
    assert_eq!(server.read("s").await, "kept");
}

#[tokio::test]
async fn without_a_budget_a_segment_that_is_read_often_comes_back_to_the_disk() {
    let (bucket, data) = (Bucket::in_folder(), DataDir::new());
    let server = bucket.restore(&[]);
    server.put("s", TEXT).body("often").await.is(201);
    server.stop();
    let server = bucket.serve(&data, &["--cache-size", "1"]);
    eventually("it was on the disk", async || server.read("s").await == "often" && data.segment_bytes() > 0).await;
    assert_eq!(server.read("s").await, "often");
}
