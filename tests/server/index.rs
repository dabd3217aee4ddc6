//! What the index writes follows what has changed, and shrinking it stops nobody.

use std::fs;

use futures_util::{StreamExt, stream};

use crate::support::*;

const PRODUCERS: u64 = 9000;

async fn for_each_number(count: u64, work: impl AsyncFn(u64)) {
    stream::iter(0..count).for_each_concurrent(64, |number| work(number)).await;
}

fn append_as(server: &Server, producer: u64, seq: u64) -> Call {
    server.post("s", TEXT, "x").producer_named(&format!("producer-{producer:032}"), 0, seq)
}

fn format_of(data: &DataDir) -> String {
    fs::read_to_string(data.path("FORMAT")).unwrap().lines().next().unwrap().into()
}

/// What the server writes from an append to `s` until the checkpoint that saves it has ended.
async fn written_for(server: &Server, data: &DataDir, append: Call) -> u64 {
    let saved = async || server.metric("disk_bytes{part=\"segments\"}").await;
    let (saved_before, written_before) = (saved().await, server.bytes_written());
    let segments = data.files("segments");
    append.await.is(200);
    // The files are watched first, since the server's answers count as written too.
    eventually("a checkpoint began", async || data.files("segments") != segments).await;
    eventually("it ended", async || saved().await != saved_before).await;
    server.bytes_written() - written_before
}

#[tokio::test]
async fn a_checkpoint_writes_only_the_producers_that_changed() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    server.put("s", TEXT).header("stream-ttl", "1000").await.is(201);
    assert_eq!(format_of(&data), "durable-streams-format 1");
    for_each_number(PRODUCERS, async |producer| _ = append_as(&server, producer, 0).await.is(200)).await;
    server.stop();
    assert_eq!(format_of(&data), "durable-streams-format 2");

    let server = Server::on_disk(&data, &[]);
    // The first append also waits until the log's files are prepared.
    written_for(&server, &data, append_as(&server, 1, 1)).await;
    let written = written_for(&server, &data, append_as(&server, 4567, 1)).await;
    assert!(written < 128 << 10, "{written} bytes were written");
    server.kill();

    let copy = DataDir::new();
    assert!(run(&["backup", "--data-dir", data.as_str(), "--to", copy.as_str()]).status.success());
    assert!(copy.check().0 && format_of(&copy) == format_of(&data));
    let server = Server::on_disk(&copy, &[]);
    for_each_number(PRODUCERS, async |producer| {
        let repeated = append_as(&server, producer, 0).await.is(204);
        assert_eq!(repeated.header("producer-seq"), Some(if [1, 4567].contains(&producer) { "1" } else { "0" }));
    })
    .await;
}

#[tokio::test]
async fn a_new_stream_has_none_of_the_producers_or_forks_of_the_last_of_its_name() {
    let data = DataDir::new();
    let mut server = Server::on_disk(&data, &[]);
    for _ in 0..2 {
        server.create("s", TEXT).await;
        for_each_number(400, async |number| {
            let offset = append_as(&server, number, 0).await.is(200).next();
            server.fork(&format!("fork/{number}"), "s").header("stream-fork-offset", offset).await.is(201);
        })
        .await;
        server.stop();
        server = Server::on_disk(&data, &[]);
        server.delete("s").await;
        for_each_number(399, async |number| server.delete(&format!("fork/{number}")).await).await;
        server.put("s", TEXT).await.is(409);
        server.delete("fork/399").await;
    }
    server.head("s").await.is(404);
}

#[tokio::test]
async fn lookups_and_writes_go_on_while_the_index_is_shrunk() {
    let (data, name) = (DataDir::new(), |number: u64| format!("{number}/{}", "long".repeat(200)));
    let server = Server::on_disk(&data, &[]);
    for_each_number(3000, async |number| _ = server.create(&name(number), TEXT).await).await;
    server.put("idle", TEXT).body("found").await.is(201);
    server.stop();

    let (server, faults) = SyncFaults::start(&data);
    let index_bytes = || fs::metadata(data.path("index")).unwrap().len();
    let full_size = index_bytes();
    faults.hold_only("index.new");
    for_each_number(3000, async |number| server.delete(&name(number)).await).await;
    faults.sync_is_held().await;
    assert_eq!(server.read("idle").await, "found");
    server.put("new", TEXT).body("made").await.is(201);
    faults.set("hold", false);
    eventually("the index was small", async || index_bytes() < full_size / 4).await;

    server.stop();
    assert!(data.check().0 && !data.path("index.new").exists());
    let server = Server::on_disk(&data, &[]);
    assert_eq!([server.read("idle").await, server.read("new").await], ["found", "made"]);
}
