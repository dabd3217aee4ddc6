//! What a cluster stores and sends follows the work that it is asked to do.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt, stream};
use serde_json::json;

use super::{holdings, node, pair, round_trip};
use crate::support::*;

async fn stored_messages(nats: &Nats, stream: &str) -> u64 {
    nats.info(stream).await["state"]["messages"].as_u64().unwrap()
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn small_commits_are_packed_and_keep_their_offsets_times_blobs_and_forks() {
    let (nats, [a, b]) = pair(&[]);
    let (mut ends, mut sent, mut middle) = (vec![a.create("s", JSON).await], Vec::new(), String::new());
    for number in 0..900 {
        sent.push(if number % 300 == 150 { json!("x".repeat(400_000)) } else { json!(number) });
        ends.push(a.append("s", JSON, sent[number].to_string()).await);
        if number == 500 {
            middle = jiff::Timestamp::now().to_string();
        }
    }
    a.fork("f", "s").header("stream-fork-offset", &ends[600]).await.is(201);
    let since = format!("s?since={middle}");
    let (before, bytes) = (b.get(&since).await.is(200).body, holdings(&nats).await.0);
    eventually("the records went", async || stored_messages(&nats, "ds_0").await < 300).await;
    assert!(holdings(&nats).await.0 < bytes);

    sent.push(json!("after"));
    b.append("s", JSON, "\"after\"").await;
    for node in [&a, &b, &node(&nats, &["--cache-size", "1"])] {
        for first in (0..=900).step_by(75) {
            assert!(node.messages("s", &ends[first], "").await.0 == sent[first..], "from {first}");
        }
        assert!(node.get(&since).await.body.starts_with(&before[..before.len() - 1]));
        assert!(node.messages("f", "-1", "").await.0 == sent[..600]);
    }
    a.delete("f").await;
    a.change("s", "stream-trim-before", &ends[700]).await.is(204);
    eventually("two blobs went", async || holdings(&nats).await.0 < 600_000).await;
    assert!(node(&nats, &[]).messages("s", "-1", "").await.0 == sent[700..]);
    a.delete("s").await;
    eventually("the rest went", async || holdings(&nats).await.0 < 100_000).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn idle_streams_are_left_alone_whatever_their_retention_and_subscriptions() {
    let (nats, nodes) = pair(&[]);
    let spec = json!({ "type": "pull-wake", "pattern": "idle/*", "wake_stream": "wakes" });
    let create = async |number: usize| {
        nodes[number % 2]
            .put(&format!("idle/{number}"), TEXT)
            .header("stream-retention-seconds", "3600")
            .body("a")
            .await
            .is(201);
    };
    stream::iter(0..200).for_each_concurrent(16, create).await;
    nodes[0].create("wakes", JSON).await;
    nodes[0].put("__ds/subscriptions/idle", JSON).body(spec.to_string()).await.is(201);

    let client = nats.client().await;
    let (mut traffic, mut quiet_probes) = (client.subscribe(">").await.unwrap(), 0);
    let becomes_quiet = async {
        while quiet_probes < 16 {
            let message = traffic.next().await.unwrap();
            let text = format!("{} {}", message.subject, String::from_utf8_lossy(&message.payload));
            quiet_probes =
                if text.contains("ds.0.user.") { 0 } else { quiet_probes + u32::from(text == "ds.0.probe ") };
        }
    };
    tokio::time::timeout(PATIENCE, becomes_quiet).await.expect("the nodes went on looking at streams");
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn an_append_among_many_producers_stores_less_than_twice_as_much_as_that_of_one() {
    const PRODUCERS: u64 = 500;
    let (nats, [node, _]) = pair(&[]);
    let client = nats.client().await;
    let mut bytes = Vec::new();
    for (name, producers) in [("one", 1), ("many", PRODUCERS)] {
        node.create(name, BINARY).await;
        let append = |number: u64| {
            node.post(name, BINARY, noise(0, 100)).producer_named(
                &format!("p{}", number % producers),
                0,
                number / producers,
            )
        };
        for number in 0..producers {
            append(number).await.is(200);
        }
        let records = client.subscribe("ds.live.user.*").await.unwrap();
        round_trip(&client).await;
        for number in producers..producers + PRODUCERS {
            append(number).await.is(200);
        }
        bytes.push(records.take(PRODUCERS as usize).fold(0, async |sum, record| sum + record.payload.len()).await);
    }
    assert!(bytes[1] < 2 * bytes[0], "{bytes:?}");
}

async fn listed(node: &Server, prefix: &str) -> Vec<String> {
    let mut names = Vec::<String>::new();
    loop {
        let after = names.last().map(|last| format!("&after={last}")).unwrap_or_default();
        let page = node.get(&format!("__ds/streams?prefix={prefix}&limit=70{after}")).await.is(200).json();
        let page = page["streams"].as_array().unwrap();
        if page.is_empty() {
            return names;
        }
        names.extend(page.iter().map(|stream| stream["path"].as_str().unwrap().to_owned()));
    }
}

/// The names are long, so that each run has several pages.
#[tokio::test]
#[ignore = "needs NATS"]
async fn listings_follow_creations_and_deletions_through_merges_and_a_change_of_coordinator() {
    let (nats, nodes) = pair(&[]);
    let (mut nodes, mut rng, mut model) = (Vec::from(nodes), fastrand::Rng::with_seed(1), BTreeSet::new());
    let client = nats.client().await;
    let mut roots = client.subscribe("ds.names.root.0").await.unwrap();
    for round in 0..9 {
        let chosen: BTreeSet<String> =
            (0..150).map(|_| format!("n{:03}-{}", rng.u32(..500), "x".repeat(200))).collect();
        let toggle = |(name, node): (&String, &Server)| match model.insert(name.clone()) || !model.remove(name) {
            true => node.put(name, TEXT).into_future(),
            false => node.call("DELETE", name).into_future(),
        };
        assert!(
            join_all(chosen.iter().zip(nodes.iter().cycle()).map(toggle)).await.iter().all(|reply| reply.status < 300)
        );
        for (node, prefix) in nodes.iter().zip(["n", "n2"]) {
            assert!(
                listed(node, prefix).await.iter().eq(model.iter().filter(|name| name.starts_with(prefix))),
                "round {round}"
            );
        }
        if round % 4 == 3 {
            nodes.remove(0).stop();
            nodes.push(node(&nats, &[]));
        }
        while roots.next().now_or_never().is_some() {}
        tokio::time::timeout(PATIENCE, roots.next()).await.unwrap();
    }
    join_all(model.iter().map(|name| nodes[0].delete(name))).await;
    assert!(listed(&nodes[1], "").await.is_empty());
    eventually("the catalog was empty", async || nats.info("ds_names").await["state"]["bytes"].as_u64() < Some(5000))
        .await;
}
