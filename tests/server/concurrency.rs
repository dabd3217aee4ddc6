use std::collections::BTreeSet;

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
async fn appends_that_overtake_their_predecessor_are_accepted_in_order() {
    for server in each_store(&[]) {
        server.create("s", TEXT).await;
        for epoch in 0..2 {
            let mut wires = [server.connect().await, server.connect().await];
            for (wire, seq) in wires.iter_mut().zip([1, 0]) {
                let producer = format!("producer-id: p\r\nproducer-epoch: {epoch}\r\nproducer-seq: {seq}");
                wire.send(format!(
                    "POST /v1/stream/s HTTP/1.1\r\ncontent-type: {TEXT}\r\ncontent-length: 1\r\n{producer}\r\n\r\n{seq}"
                ))
                .await;
                // A round trip, so that the first is under way when the second arrives.
                server.head("s").await.is(200);
            }
            for wire in &mut wires {
                wire.reply().await.is(200);
            }
        }
        assert_eq!(server.read("s").await, "0101");
    }
}

#[tokio::test]
async fn a_gap_that_never_closes_is_refused() {
    let server = Server::start(&[]);
    server.create("s", TEXT).await;
    server.post("s", TEXT, "0").producer(0, 0).await.is(200);
    let gap = server.post("s", TEXT, "2").producer(0, 2).await.fails(409, "SEQUENCE_GAP", "1 must come first");
    assert_eq!(gap.header("producer-expected-seq"), Some("1"));
    server.post("s", TEXT, "1").producer(1, 1).await.fails(400, "EPOCH_MUST_START_AT_ZERO", "Producer-Seq 0");
    assert_eq!(server.read("s").await, "0");
}

#[tokio::test]
async fn nothing_follows_the_offset_that_a_close_reported() {
    for server in each_store(&[]) {
        for round in 0..10 {
            let name = format!("s{round}");
            server.create(&name, TEXT).await;
            let call = |writer| {
                let closes = writer == round;
                server.post(&name, TEXT, if closes { "!" } else { "." }).header("stream-closed", closes.to_string())
            };
            let replies = join_all((0..10).map(|writer| call(writer).into_future())).await;
            let whole = server.get(&name).await;
            assert_eq!(whole.next(), replies[round].next());
            assert!(whole.text().ends_with('!'));
            assert_eq!(whole.body.len(), replies.iter().filter(|reply| reply.status == 204).count());
        }
    }
}

#[tokio::test]
async fn simultaneous_appends_get_distinct_offsets() {
    for server in each_store(&[]) {
        server.create("s", TEXT).await;
        let offsets = BTreeSet::from_iter(join_all((0..15).map(|_| server.append("s", TEXT, "x"))).await);
        assert_eq!(offsets.len(), 15);
        assert_eq!(offsets.last(), Some(&server.head("s").await.next()));
    }
}

#[tokio::test]
async fn an_append_whose_writer_left_during_the_sync_is_shown_only_once_it_is_committed() {
    let data = DataDir::new();
    let (server, faults) = SyncFaults::start(&data);
    server.create("s", TEXT).await;
    let mut events = server.tail("s", "-1").await;
    faults.set("hold", true);
    let mut writer = server.connect().await;
    writer.send(format!("POST /v1/stream/s HTTP/1.1\r\ncontent-type: {TEXT}\r\ncontent-length: 6\r\n\r\norphan")).await;
    faults.sync_is_held().await;
    drop(writer);
    assert_eq!(server.read("s").await, "");

    faults.set("hold", false);
    assert_eq!(events.data().await, "orphan");
    server.kill();
    assert_eq!(Server::on_disk(&data, &[]).read("s").await, "orphan");
}

#[tokio::test]
async fn http2_shares_the_port_with_http1() {
    let mut server = Server::start(&[]);
    server.create("s", TEXT).await;
    server.client = http2_client();
    let mut events = server.tail("s", "-1").await;
    server.append("s", TEXT, "over h2").await;
    assert_eq!(events.data().await, "over h2");
    let created = server.put("t", TEXT).await.is(201);
    assert_eq!(created.header("location").unwrap(), format!("{}/v1/stream/t", server.origin));
    assert_eq!(server.head("s").start().await.unwrap().version(), reqwest::Version::HTTP_2);
}
