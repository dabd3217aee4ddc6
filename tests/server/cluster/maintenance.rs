//! The coordinator packs and purges streams while they change, and when space is short.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::join_all;

use super::{holdings, node, pair, round_trip};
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

/// A node whose shard has a limit, and one whose account has. At the latter, the catalog is full too.
fn limited_to(mebibytes: u32) -> [(Nats, Server); 2] {
    let (folder, flags) = (DataDir::new(), ["--nats-replicas", "1", "--nats-shards", "1"]);
    let account = format!("a {{ jetstream {{ max_file: {mebibytes}MB }}, users: [{{ user: u, password: p }}] }}");
    let config = folder.path("nats.conf");
    std::fs::write(&config, format!("jetstream {{}}\naccounts {{ {account} }}\nno_auth_user: u\n")).unwrap();
    let (plain, with_account) = (Nats::start(1, &[]), Nats::start(1, &["--config", config.to_str().unwrap()]));
    let at_shard = node(&plain, &[&flags[..], &["--nats-max-bytes", &format!("{mebibytes}MiB")]].concat());
    let at_account = node(&with_account, &flags);
    [(plain, at_shard), (with_account, at_account)]
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_stream_is_packed_in_steps_where_there_is_no_space_for_it_twice() {
    join_all(limited_to(2).iter().map(|(nats, node)| pack_in_steps(nats, node))).await;
}

async fn pack_in_steps(nats: &Nats, node: &Server) {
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
async fn packs_that_are_written_after_a_deletion_go_although_the_name_is_in_use_again() {
    let (nats, (resume, resumed)) = (Nats::start(1, &[]), std::sync::mpsc::channel());
    let is_packing = Arc::new(AtomicBool::new(false));
    let has_first_pack = is_packing.clone();
    let link = relay_with_rule(&nats, move |request| {
        if request.subject.ends_with(".p") && !has_first_pack.swap(true, Ordering::SeqCst) {
            resumed.recv().unwrap();
        }
        None
    });
    // The first node becomes the coordinator.
    let flags = ["--nats-replicas", "1", "--nats-shards", "1"];
    let coordinator = Server::start(&[&["--nats-url", &link.url()], &flags[..]].concat());
    coordinator.create("s", BINARY).await;
    for _ in 0..300 {
        coordinator.append("s", BINARY, noise(0, 2000)).await;
    }
    let other = node(&nats, &flags);
    eventually("packing began", async || is_packing.load(Ordering::SeqCst)).await;
    other.delete("s").await;
    other.put("s", BINARY).body("new").await.is(201);
    resume.send(()).unwrap();
    eventually("the space came back", async || holdings(&nats).await.0 < 50_000).await;
    assert_eq!(coordinator.read("s").await, "new");
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_deleted_stream_frees_its_space_even_if_the_shard_has_filled_since() {
    let free = async |(_, node): &(Nats, Server)| {
        node.put("large", BINARY).body(noise(0, 1_000_000)).await.is(201);
        node.create("filler", BINARY).await;
        node.delete("large").await;
        // The count is bounded, since on a busy machine the purge can come first, and its space must not be filled too.
        for size in [5_000, 1] {
            for _ in 0..50 {
                if node.post("filler", BINARY, noise(0, size)).await.status == 507 {
                    break;
                }
            }
        }
        let has_space = async || node.post("filler", BINARY, noise(0, 100_000)).await.status == 204;
        eventually("there was space", has_space).await;
    };
    join_all(limited_to(1).iter().map(free)).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn packs_leave_space_for_the_record_that_names_them() {
    let (nats, [node, _]) = pair(&["--nats-max-bytes", "2MiB"]);
    node.create("s", BINARY).await;
    for number in 0..400 {
        node.post("s", BINARY, noise(0, 2000)).producer_named(&format!("{number:0100}"), 0, 0).await.is(200);
    }
    // Two packs would fit, but not with the producers' 45 kB.
    let spare = (2 << 20) - holdings(&nats).await.0 as usize - 550_000;
    node.put("filler", BINARY).body(noise(0, spare)).await.is(201);
    let (before, _) = holdings(&nats).await;
    eventually("some records went", async || holdings(&nats).await.0 < before).await;
    assert!(node.get("s").await.body == noise(0, 2000).repeat(400));
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn reads_do_not_fill_a_shard_for_good() {
    let (_nats, [node, _]) = pair(&["--nats-max-bytes", "1MiB"]);
    node.put("s", BINARY).body(noise(0, 1_035_000)).await.is(201);
    // These outlast the purge of probes that each node makes soon after its start.
    for _ in 0..2000 {
        node.head("s").await.is(200);
    }
    let is_deleted = async || node.head("s").await.status == 404 || node.call("DELETE", "s").await.status == 204;
    eventually("there was space for a deletion", is_deleted).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn an_append_that_is_too_large_for_its_shard_postpones_no_expiry() {
    let (_nats, [node, _]) = pair(&["--nats-max-bytes", "1MiB"]);
    node.put("filler", BINARY).body(noise(0, 900_000)).await.is(201);
    node.put("s", TEXT).header("stream-ttl", "3").await.is(201);
    let has_expired = async || {
        node.post("filler", BINARY, noise(0, 200_000)).await.is(507);
        node.head("s").await.status == 404
    };
    eventually("it expired", has_expired).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_deleted_stream_leaves_no_task_for_its_distant_expiry() {
    let (nats, [node, _]) = pair(&[]);
    for number in 0..100 {
        let name = format!("{number:0200}");
        node.put(&name, TEXT).header("stream-ttl", "31536000").await.is(201);
        node.delete(&name).await;
    }
    let catalog_bytes = async || nats.info("ds_names").await["state"]["bytes"].as_u64();
    eventually("no task was left", async || catalog_bytes().await < Some(8000)).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn purges_leave_no_further_tasks_for_a_distant_expiry() {
    let (nats, [node, _]) = pair(&[]);
    let client = nats.client().await;
    let mut entries = client.subscribe("ds.names.*").await.unwrap();
    round_trip(&client).await;
    let [first, expiry] = ["2100", "2090"].map(|year| format!("{year}-01-01T00:00:00Z"));
    node.put("s", BINARY).header("stream-expires-at", first).await.is(201);
    node.change("s", "stream-expires-at", &expiry).await.is(204);
    let expiry: jiff::Timestamp = expiry.parse().unwrap();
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
