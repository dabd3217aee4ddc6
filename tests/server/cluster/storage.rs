use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::{holdings, node, pair};
use crate::support::*;

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_large_append_is_whole_on_every_node_and_its_space_comes_back() {
    let (nats, [a, b]) = pair(&[]);
    let start = a.create("s", BINARY).await;
    let appends = [noise(1, 5_000_000), noise(2, 10), noise(3, 3_000_000), noise(4, 300_000)];
    let mut ends = Vec::new();
    for (append, node) in appends.iter().zip([&a, &b].into_iter().cycle()) {
        ends.push(node.append("s", BINARY, append.clone()).await);
    }
    assert!(a.get("s").await.body == appends.concat());
    assert!(b.get(&format!("s?offset={}", moved(&start, 4_999_999))).await.body == appends.concat()[4_999_999..]);

    b.fork("f", "s").header("stream-fork-offset", &ends[2]).await.is(201);
    a.call("PATCH", "f").header("stream-trim-before", &ends[1]).await.is(204);
    b.delete("s").await;
    eventually("the first blob went", async || holdings(&nats).await.0 < 4_000_000).await;
    assert!(node(&nats, &[]).get("f").await.body == appends[2]);
    a.delete("f").await;
    b.head("s").await.is(404);
    eventually("the rest went", async || holdings(&nats).await.0 < 200_000).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_new_node_finds_any_offset_and_knows_every_producer() {
    let (nats, nodes) = pair(&[]);
    let mut ends = vec![nodes[0].create("s", JSON).await];
    nodes[0].create("other", TEXT).await;
    let append = |node: &Server, number: usize| {
        let id = format!("producer {}", number % 300);
        node.post("s", JSON, number.to_string()).producer_named(&id, 0, number as u64 / 300)
    };
    for number in 0..900 {
        ends.push(append(&nodes[number / 7 % 2], number).await.is(200).next());
        if number % 100 == 0 {
            stream::iter(0..number / 4).for_each(async |_| drop(nodes[0].append("other", TEXT, "x").await)).await;
        }
    }
    let late = node(&nats, &["--cache-size", "1"]);
    for number in (0..=900).step_by(53) {
        assert_eq!(
            late.get(&format!("s?offset={}", ends[number])).await.json(),
            serde_json::json!((number..900).collect::<Vec<_>>())
        );
        append(&late, number).await.is(204);
    }
    eventually("the records were packed", async || nats.info("ds_0").await["state"]["messages"].as_u64() < Some(500))
        .await;
    let later = node(&nats, &[]);
    for number in (0..900).step_by(53) {
        assert_eq!(later.get(&format!("s?offset={}", ends[number])).await.json()[0], number);
        append(&later, number).await.is(204);
    }
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn racing_nodes_create_once_and_none_starves_on_a_hot_stream() {
    let (_nats, nodes) = pair(&[]);
    let created = join_all((0..20).map(|number| nodes[number % 2].put("s", JSON).body("0").into_future())).await;
    assert_eq!(created.iter().filter(|reply| reply.status == 201).count(), 1);
    let flood = join_all((0..16).map(async |_| {
        loop {
            nodes[0].append("s", JSON, "1").await;
        }
    }));
    let trickle = async {
        for _ in 0..50 {
            nodes[1].append("s", JSON, "2").await;
        }
    };
    tokio::select! { _ = flood => {}, () = trickle => {} }
    assert_eq!(nodes[0].read("s").await.matches(['0', '2']).count(), 51);
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn streams_share_batches_and_one_that_is_out_of_date_spoils_no_other() {
    let nats = Nats::start(3, &[]);
    let mut records = nats.client().await.subscribe("ds.live.user.*").await.unwrap();
    append_side_by_side(&nats).await;
    let batched = async { while records.next().await.unwrap().headers.unwrap().get("Nats-Batch-Id").is_none() {} };
    tokio::time::timeout(PATIENCE, batched).await.expect("no record was sent in a batch");
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn where_batches_must_be_smaller_a_node_says_so_and_does_without() {
    let folder = DataDir::new();
    let config = folder.path("nats.conf");
    std::fs::write(&config, "jetstream { limits { batch { max_msgs: 1 } } }").unwrap();
    let nats = Nats::start(3, &["--config", config.to_str().unwrap()]);
    append_side_by_side(&nats).await.logs("no more batches").await;
}

/// Returns the busy node.
async fn append_side_by_side(nats: &Nats) -> Server {
    let nodes = [(); 2].map(|()| node(nats, &["--nats-shards", "1", "--nats-timeout", "60s"]));
    let names: Vec<String> = (0..32).map(|number| format!("s{number}")).collect();
    eventually("a stream was made", async || nodes[0].put("s0", TEXT).await.status < 300).await;
    join_all(names[1..].iter().map(|name| nodes[0].create(name, TEXT))).await;
    for round in 0..10 {
        nodes[1].append("s7", TEXT, "-").await;
        join_all(names.iter().map(|name| nodes[0].append(name, TEXT, round.to_string()))).await;
    }
    let late = node(nats, &[]);
    for name in &names {
        assert_eq!(late.read(name).await, if name == "s7" { "-0-1-2-3-4-5-6-7-8-9" } else { "0123456789" });
    }
    let [busy, _] = nodes;
    busy
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_stream_expires_unasked_after_its_node_has_died_unless_another_has_a_reader() {
    let (nats, [a, b]) = pair(&[]);
    let create = |name, seconds| a.put(name, BINARY).header("stream-ttl", seconds).body(noise(0, 900_000));
    create("read", "6").await.is(201);
    let _reader = b.tail("read", "now").await;
    create("unread", "7").await.is(201);
    a.kill();
    eventually("a stream went", async || holdings(&nats).await.0 < 1_500_000).await;
    let fresh = node(&nats, &[]);
    assert_eq!([fresh.head("read").await.status, fresh.head("unread").await.status], [200, 404]);
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_node_that_has_slept_through_a_deletion_serves_the_new_stream() {
    let (_nats, [a, b]) = pair(&[]);
    let old = a.put("s", TEXT).body("old").await.is(201).next();
    assert_eq!(b.read("s").await, "old");
    a.delete("s").await;
    a.put("s", JSON).body("1").await.is(201);
    b.post("s", JSON, "2").await.is(204);
    b.get(&format!("s?offset={old}")).await.is(410);
    assert_eq!(a.read("s").await, "[1,2]");
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_fork_that_two_nodes_create_at_once_keeps_its_source() {
    let (_nats, nodes) = pair(&[]);
    for number in 0..40 {
        let (source, fork) = (format!("s{number}"), format!("f{number}"));
        nodes[0].put(&source, TEXT).body("a").await.is(201);
        join_all(nodes.iter().map(|node| node.fork(&fork, &source).into_future())).await;
        nodes[0].delete(&source).await;
        nodes[1].head(&source).await.is(410);
    }
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn at_the_accounts_limit_reads_go_on_and_keep_a_stream_alive() {
    let folder = DataDir::new();
    let config = folder.path("nats.conf");
    let limit = |size: &str| {
        let account = format!("a {{ jetstream {{ max_file: {size} }}, users: [{{ user: u, password: p }}] }}");
        std::fs::write(&config, format!("jetstream {{}}\naccounts {{ {account} }}\nno_auth_user: u\n")).unwrap();
    };
    limit("3MB");
    let nats = Nats::start(3, &["--config", config.to_str().unwrap()]);
    let node = node(&nats, &["--nats-shards", "1"]);
    eventually("a stream was made", async || node.put("filler", BINARY).await.status < 300).await;
    node.put("read", TEXT).header("stream-ttl", "4").body("a").await.is(201);
    let soon = jiff::Timestamp::now() + std::time::Duration::from_secs(8);
    node.put("dated", TEXT).header("stream-expires-at", soon.to_string()).await.is(201);
    for size in [100_000, 5_000, 1] {
        while node.post("filler", BINARY, noise(0, size)).await.status != 507 {
            node.read("read").await;
        }
    }
    eventually("its date passed", async || {
        let (refused, read) = tokio::join!(node.post("read", TEXT, "b".repeat(200_000)), node.read("read"));
        assert_eq!((refused.status, read.as_str()), (507, "a"));
        node.head("dated").await.status == 404
    })
    .await;
    assert_eq!(node.get("__ds/streams").await.is(200).json()["streams"].as_array().unwrap().len(), 2);

    limit("30MB");
    (0..3).for_each(|number| nats.kill(number));
    (0..3).for_each(|number| nats.revive(number));
    eventually("there was space", async || node.post("read", TEXT, "b").await.status == 204).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_lone_server_at_its_own_limit_refuses_writes_and_serves_reads() {
    let folder = DataDir::new();
    let config = folder.path("nats.conf");
    std::fs::write(&config, "jetstream { max_file_store: 2MB }").unwrap();
    let nats = Nats::start(1, &["--config", config.to_str().unwrap()]);
    let node = node(&nats, &["--nats-replicas", "1", "--nats-shards", "1"]);
    node.create("s", BINARY).await;
    let (piece, mut stored) = (noise(0, 100_000), 0);
    let refusal = loop {
        match node.post("s", BINARY, piece.clone()).await {
            reply if reply.status == 204 && stored < 100 => stored += 1,
            reply => break reply,
        }
    };
    refusal.is(507);
    assert!(node.get("s").await.is(200).body == piece.repeat(stored));
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn producers_that_outgrow_a_message_are_imported_and_deleted_at_once() {
    let (data, (nats, [node, _])) = (DataDir::new(), pair(&[]));
    let id = |number: usize| format!("{number:0250}");
    let source = Server::on_disk(&data, &[]);
    source.create("s", TEXT).await;
    let append = async |number| _ = source.post("s", TEXT, "a").producer_named(&id(number), 0, 0).await.is(200);
    stream::iter(0..4500).for_each_concurrent(64, append).await;
    source.stop();
    let (scratch, url) = (DataDir::new(), nats.urls());
    let archive = format!("{}/archive", scratch.as_str());
    assert!(run(&["export", "--data-dir", data.as_str(), "--to", &archive]).status.success());
    let imported = run(&["import", &archive, "--nats-url", &url]);
    assert!(imported.status.success(), "{imported:?}");

    node.post("s", TEXT, "a").producer_named(&id(4499), 0, 0).await.is(204);
    for fork in 0..6 {
        node.fork(&format!("f{fork}"), "s").await.is(201);
    }
    node.delete("s").await;
    assert_eq!(super::node(&nats, &[]).read("f5").await.len(), 4500);
}
