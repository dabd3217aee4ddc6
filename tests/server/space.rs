use crate::support::*;

const MIB: usize = 1 << 20;

async fn segments_hold(data: &DataDir, mebibytes: std::ops::Range<f64>) {
    let holds = async || mebibytes.contains(&(data.segment_bytes() as f64 / MIB as f64));
    eventually(&format!("the segments held {mebibytes:?} MiB"), holds).await;
}

#[tokio::test]
async fn the_space_of_an_expired_stream_comes_back_unasked_even_after_a_restart() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &["--cache-size", "1"]);
    server.put("s", BINARY).header("stream-ttl", "3").await.is(201);
    // A live reader keeps the stream from expiring, however long the write and its checkpoint take.
    let reader = server.tail("s", "now").await;
    server.append("s", BINARY, noise(1, MIB)).await;
    segments_hold(&data, 1.0..1.1).await;
    drop(reader);
    server.stop();
    let _server = Server::on_disk(&data, &[]);
    segments_hold(&data, 0.0..0.001).await;
}

#[tokio::test]
async fn compaction_frees_deleted_and_trimmed_data_that_shares_segments_with_live_data() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    for (seed, name) in (0..).zip(["deleted", "kept", "trimmed"]) {
        server.put(name, BINARY).body(noise(seed, 2 * MIB)).await.is(201);
    }
    segments_hold(&data, 6.0..6.1).await;
    server.delete("deleted").await;
    server.call("PATCH", "trimmed").header("stream-trim-before", "now").await.is(204);
    segments_hold(&data, 2.0..2.1).await;
    server.kill();
    assert!(Server::on_disk(&data, &[]).get("kept").await.body == noise(1, 2 * MIB));
}

#[tokio::test]
async fn the_late_clean_up_of_a_deleted_stream_spares_its_successor() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    server.put("s", BINARY).body(noise(1, MIB)).await.is(201);
    server.stop();
    let server = Server::on_disk(&data, &[]);
    server.delete("s").await;
    server.create("s", TEXT).await;
    server.append("s", TEXT, "new").await;
    segments_hold(&data, 0.0..0.001).await;
    assert_eq!(server.read("s").await, "new");
    server.kill();
    assert_eq!(Server::on_disk(&data, &[]).read("s").await, "new");
}

#[tokio::test]
async fn a_full_memory_store_refuses_writes_until_something_goes() {
    let server = Server::start(&["--max-memory", "3MiB"]);
    let create = |name| server.put(name, BINARY).body(noise(1, 2 * MIB));
    create("deleted").await.is(201);
    create("trimmed").await.fails(507, "STORAGE_FULL", "--max-memory");
    assert_eq!(server.get("deleted").await.body.len(), 2 * MIB);
    server.delete("deleted").await;
    create("trimmed").await.is(201);
    server.call("PATCH", "trimmed").header("stream-trim-before", "now").await.is(204);
    create("expiring").header("stream-ttl", "1").await.is(201);
    eventually("the expired stream's memory came back", async || create("last").await.status == 201).await;
}
