//! What only a cluster does. The stores' common behaviour is tested on one too, wherever `each_store` is used.

mod costs;
mod false_replies;
mod faults;
mod history;
mod maintenance;
mod setup;
mod storage;
mod workload;

use crate::support::*;

fn node(nats: &Nats, flags: &[&str]) -> Server {
    Server::start(&[&["--nats-url", &nats.urls()], flags].concat())
}

/// Two nodes on one NATS server, with one shard.
pub fn pair(flags: &[&str]) -> (Nats, [Server; 2]) {
    let nats = Nats::start(1, &[]);
    let nodes = [(); 2].map(|()| node(&nats, &[&["--nats-replicas", "1", "--nats-shards", "1"], flags].concat()));
    (nats, nodes)
}

/// The bytes that the shard holds, and how many subjects other than that of the probes.
async fn holdings(nats: &Nats) -> (u64, u64) {
    let state = &nats.info("ds_0").await["state"];
    (state["bytes"].as_u64().unwrap(), state["num_subjects"].as_u64().unwrap_or(1) - 1)
}

/// Afterwards the server knows of the client's subscriptions.
async fn round_trip(client: &async_nats::Client) {
    client.request("$JS.API.INFO", "".into()).await.unwrap();
}

async fn is_ready(node: &Server) -> bool {
    node.get("/readyz").await.status == 200
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn without_a_quorum_requests_get_503_and_nodes_recover_by_themselves() {
    let nats = Nats::start(3, &[]);
    let node = node(&nats, &["--nats-shards", "2", "--nats-timeout", "2s", "--sse-lifetime", "1h"]);
    eventually("the node was ready", async || is_ready(&node).await).await;
    eventually("a stream was made", async || node.put("s", TEXT).body("a").await.status < 300).await;
    let mut events = node.tail("s", "-1").await;
    assert_eq!(events.data().await, "a");
    nats.kill(0);
    nats.kill(1);
    for call in [node.post("s", TEXT, "b").producer(0, 0), node.get("s"), node.put("t", TEXT), node.get("__ds/streams")]
    {
        assert_eq!(call.await.is(503).header("retry-after"), Some("1"));
    }
    eventually("the node was not ready", async || !is_ready(&node).await).await;
    node.get("/healthz").await.is(200);

    nats.revive(1);
    eventually("the append went through", async || node.post("s", TEXT, "b").producer(0, 0).await.status < 300).await;
    // A read also needs JetStream's own leader, which is elected apart from the shard's.
    eventually("a read went through", async || node.get("s").await.status == 200).await;
    assert_eq!((events.data().await, node.read("s").await), ("b".into(), "ab".into()));
    eventually("the node was ready again", async || is_ready(&node).await).await;
}
