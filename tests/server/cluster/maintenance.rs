//! The coordinator packs and purges streams while they change, and when space is short.

use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::join_all;

use super::{holdings, pair, round_trip};
use crate::support::*;

/// Several rounds of the coordinator's tasks fall into this time.
const CHURN: Duration = Duration::from_secs(8);

/// What a stream must hold: each append that has not been trimmed, and the offset after it.
#[derive(Clone, Default)]
struct Model(Vec<(Vec<u8>, String)>);

impl Model {
    async fn verify(&self, node: &Server, name: &str) {
        let expected: Vec<u8> = self.0.iter().flat_map(|(data, _)| data).copied().collect();
        assert!(node.get(name).await.is(200).body == expected, "{name} has other data");
    }
}

async fn create(node: &Server, name: &str, source: Option<&str>) {
    let create = || source.map_or_else(|| node.put(name, BINARY), |source| node.fork(name, source));
    eventually(&format!("{name} was free"), async || create().await.status == 201).await;
}

/// The higher the seed, the longer its stream lasts, so that some are deleted before any task and some after packing.
async fn churn(nodes: &[Server; 2], seed: u64) {
    let (mut rng, name, fork) = (fastrand::Rng::with_seed(seed), format!("s{seed}"), format!("f{seed}"));
    let started = Instant::now();
    while started.elapsed() < CHURN {
        let (mut model, mut forked) = (Model::default(), None::<Model>);
        create(&nodes[rng.usize(..2)], &name, None).await;
        for _ in 0..rng.u64(..20 << seed) {
            let node = &nodes[rng.usize(..2)];
            match rng.u32(..100) {
                0 if model.0.len() > 1 => {
                    let (_, cut) = model.0.drain(..rng.usize(1..model.0.len())).next_back().unwrap();
                    node.change(&name, "stream-trim-before", &cut).await.is(204);
                }
                1 => {
                    if let Some(forked) = forked.replace(model.clone()) {
                        forked.verify(node, &fork).await;
                        node.delete(&fork).await;
                    }
                    create(node, &fork, Some(&name)).await;
                }
                2..5 => model.verify(node, &name).await,
                choice => {
                    let data = noise(rng.u64(..), if choice == 5 { 270_000 } else { 20 });
                    let end = node.append(&name, BINARY, data.clone()).await;
                    model.0.push((data, end));
                }
            }
            if started.elapsed() > CHURN {
                break;
            }
        }
        model.verify(&nodes[0], &name).await;
        nodes[1].delete(&name).await;
        if let Some(forked) = forked {
            forked.verify(&nodes[0], &fork).await;
            nodes[0].delete(&fork).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn streams_that_change_under_their_tasks_lose_nothing_and_leave_nothing() {
    let (nats, nodes) = pair(&["--cache-size", "1"]);
    join_all((0..8).map(|seed| churn(&nodes, seed))).await;
    // A fence and some probes stay for a while.
    eventually("the space came back", async || holdings(&nats).await.0 < 20_000).await;
    let catalog_bytes = async || nats.info("ds_names").await["state"]["bytes"].as_u64();
    eventually("no task was left", async || catalog_bytes().await < Some(8000)).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_stream_is_packed_in_steps_where_there_is_no_space_for_it_twice() {
    let (nats, [node, _]) = pair(&["--nats-max-bytes", "2MiB"]);
    node.create("s", BINARY).await;
    let piece = noise(0, 4000);
    for _ in 0..330 {
        node.append("s", BINARY, piece.clone()).await;
    }
    eventually("some records went", async || nats.info("ds_0").await["state"]["messages"].as_u64() < Some(300)).await;
    // Each further step fills the shard again, until its records have been purged.
    eventually("there was space", async || node.post("s", BINARY, piece.repeat(60)).await.status == 204).await;
    assert!(node.get("s").await.body == piece.repeat(390));
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_deleted_stream_frees_its_space_even_if_the_shard_has_filled_since() {
    let (_nats, [node, _]) = pair(&["--nats-max-bytes", "1MiB"]);
    node.put("large", BINARY).body(noise(0, 1_000_000)).await.is(201);
    node.create("filler", BINARY).await;
    node.delete("large").await;
    for size in [5_000, 1] {
        while node.post("filler", BINARY, noise(0, size)).await.status != 507 {}
    }
    eventually("there was space", async || node.post("filler", BINARY, noise(0, 100_000)).await.status == 204).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn purges_leave_no_further_tasks_for_a_distant_expiry() {
    let (nats, [node, _]) = pair(&[]);
    let client = nats.client().await;
    let mut entries = client.subscribe("ds.names.*").await.unwrap();
    round_trip(&client).await;
    let expiry: jiff::Timestamp = "2100-01-01T00:00:00Z".parse().unwrap();
    node.put("s", BINARY).header("stream-expires-at", expiry.to_string()).await.is(201);
    for _ in 0..2 {
        let end = node.append("s", BINARY, noise(0, 200_000)).await;
        node.append("s", BINARY, "kept").await;
        node.change("s", "stream-trim-before", &end).await.is(204);
        eventually("it was purged", async || holdings(&nats).await.0 < 100_000).await;
    }
    // A task's key begins with its time, and a new stream's entry marks the end.
    node.create("last stream", BINARY).await;
    let (time, mut tasks) = (expiry.as_millisecond().to_be_bytes(), 0);
    while let entry = entries.next().await.unwrap().payload
        && memchr::memmem::find(&entry, b"last stream").is_none()
    {
        tasks += memchr::memmem::find_iter(&entry, &time).count();
    }
    assert_eq!(tasks, 1);
}
