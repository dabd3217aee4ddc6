//! Objects that are missing or damaged.

use std::fs;

use super::{ACK, MIB};
use crate::support::*;

#[tokio::test]
async fn a_damaged_or_missing_segment_is_named_and_never_served() {
    let bucket = Bucket::in_folder();
    for (name, body) in
        [("flipped", "first marker"), ("cut", "second marker"), ("removed", "third marker"), ("fine", "fine")]
    {
        let server = bucket.restore(&[]);
        server.put(name, TEXT).body(body).await.is(201);
        server.stop();
    }
    assert!(bucket.check().0);
    let flipped = bucket.folder().harm("segments", b"first marker", |bytes, at| bytes[at] ^= 1);
    let cut = bucket.folder().harm("segments", b"second marker", |bytes, _| bytes.clear());
    let removed = bucket.folder().harm("segments", b"third marker", |_, _| ());
    fs::remove_file(bucket.folder().path(&removed)).unwrap();

    let (server, (is_intact, report)) = (bucket.restore(&ACK), bucket.check());
    assert!(!is_intact && !report.contains("fine"), "{report}");
    for (name, key) in [("flipped", flipped), ("cut", cut), ("removed", removed)] {
        server.get(name).await.fails(500, "STORAGE_DAMAGED", &key);
        assert!(report.contains(&key) && report.contains(&format!("stream \"{name}\"")), "{report}");
        server.delete(name).await;
    }
    assert_eq!(server.read("fine").await, "fine");
    eventually("the bucket was intact again", async || bucket.check().0).await;
}

#[tokio::test]
async fn a_damaged_or_missing_log_or_index_object_stops_a_restore_by_name() {
    let original = Bucket::in_folder();
    let server = original.restore(&ACK);
    server.create("s", TEXT).await;
    server.stop();
    let server = original.restore(&ACK);
    for body in ["first marker", "last marker"] {
        server.append("s", TEXT, body).await;
    }
    server.kill();

    let harms: [(&str, &[u8], bool); 5] = [
        ("log", b"first marker", false),
        ("log", b"first marker", true),
        ("log", b"last marker", false),
        ("index", b"", false),
        ("index", b"", true),
    ];
    for (folder, marker, removes) in harms {
        let (bucket, data) = (Bucket::in_existing(original.folder().snapshot()), DataDir::new());
        let key = bucket.folder().harm(folder, marker, |bytes, at| bytes[at + 6] ^= 1);
        if removes {
            fs::remove_file(bucket.folder().path(&key)).unwrap();
        }
        let ((is_intact, report), refusal) = (bucket.check(), bucket.refusal(&data));
        assert!(!is_intact && report.contains(&key) && refusal.contains(&key), "{key}: {report} {refusal}");

        // With the object back, the same directory is restored.
        fs::copy(original.folder().path(&key), bucket.folder().path(&key)).unwrap();
        assert_eq!(bucket.serve(&data, &[]).read("s").await, "first markerlast marker");
    }
}

#[tokio::test]
async fn the_disk_and_the_bucket_stand_in_for_each_other() {
    let (bucket, data) = (Bucket::in_folder(), DataDir::new());
    let server = bucket.serve(&data, &[]);
    server.put("s", BINARY).body(noise(1, MIB)).await.is(201);
    server.stop();
    let key = bucket.folder().harm("segments", b"", |_, _| ());
    fs::remove_file(bucket.folder().path(&key)).unwrap();

    let server = bucket.serve(&data, &[]);
    eventually("the segment was uploaded again", async || bucket.folder().path(&key).exists()).await;
    data.harm("segments", b"", |bytes, _| bytes[MIB / 2] ^= 1);
    assert!(server.get("s").await.is(200).body == noise(1, MIB));
    server.logs(&key).await;
}

#[tokio::test]
async fn a_bucket_that_has_lost_its_whole_log_is_not_taken_for_an_empty_one() {
    let bucket = Bucket::in_folder();
    let server = bucket.restore(&[]);
    server.put("s", TEXT).body("data").await.is(201);
    server.stop();
    fs::remove_dir_all(bucket.folder().path("log")).unwrap();
    assert!(bucket.refusal(&DataDir::new()).contains("log objects are missing"));
    assert!(bucket.folder().holds(&["segments"], b"data"));
}

#[tokio::test]
async fn after_a_failed_restore_the_intact_directory_goes_on_and_mends_the_bucket() {
    let (bucket, data) = (Bucket::in_folder(), DataDir::new());
    let server = bucket.serve(&data, &[]);
    server.put("s", TEXT).body("data").await.is(201);
    server.stop();
    let key = bucket.folder().harm("index", b"", |_, _| ());
    fs::remove_file(bucket.folder().path(&key)).unwrap();
    assert!(bucket.refusal(&DataDir::new()).contains(&key));

    let server = bucket.serve(&data, &[]);
    server.logs(&format!("has lost its object {key}")).await;
    server.stop();
    assert_eq!(bucket.restore(&[]).read("s").await, "data");
}

#[tokio::test]
async fn damage_is_named_when_a_segment_is_uploaded() {
    let (bucket, data) = (Bucket::in_folder(), DataDir::new());
    let server = Server::on_disk(&data, &[]);
    server.put("s", TEXT).body("marker").await.is(201);
    server.stop();
    let key = data.harm("segments", b"marker", |bytes, at| bytes[at] ^= 1);
    bucket.serve(&data, &[]).logs(&format!("{key} is damaged")).await;
}
