//! A deposed leader can reject what the true one stores, and a lagging replica can fail to find it.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};

use futures_util::future::join_all;

use super::{holdings, node};
use crate::support::*;

const WRONG_LAST_SEQUENCE: u32 = 10071;
const NO_MESSAGE: u32 = 10037;
const STREAM_FULL: u32 = 10077;
const LONE: [&str; 6] = ["--nats-replicas", "1", "--nats-shards", "1", "--nats-timeout", "60s"];

fn is_record(request: &NatsRequest) -> bool {
    request.subject.starts_with("ds.0.user.") && request.subject.ends_with(".r")
}

fn node_behind(link: &Link, flags: &[&str]) -> Server {
    Server::start(&[&["--nats-url", &link.url()], flags].concat())
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn an_append_that_was_stored_but_rejected_and_then_not_found_is_there_once() {
    let (nats, (resume, resumed)) = (Nats::start(1, &[]), mpsc::channel());
    let other = node(&nats, &LONE);
    let start = other.create("s", BINARY).await;
    let mut failures_to_find = None;
    let link = relay_with_rule(&nats, move |request| match &mut failures_to_find {
        None if is_record(request) => {
            resumed.recv().unwrap();
            failures_to_find = Some(4);
            Some(FalseReply::Error(WRONG_LAST_SEQUENCE))
        }
        Some(left @ 1..) if request.subject.ends_with("ds_0") && request.text.contains("next_by_subj") => {
            *left -= 1;
            Some(if request.subject.contains("DIRECT") { FalseReply::NotFound } else { FalseReply::Error(NO_MESSAGE) })
        }
        _ => None,
    });
    let (misled, large) = (node_behind(&link, &LONE), noise(1, 600_000));
    let overtake = async {
        eventually("the record was stored", async || other.head("s").await.next() > start).await;
        other.append("s", BINARY, "later").await;
        resume.send(()).unwrap();
    };
    tokio::join!(misled.append("s", BINARY, large.clone()), overtake);
    assert!(node(&nats, &LONE).get("s").await.body == [&large[..], b"later"].concat());
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_batch_that_was_stored_but_rejected_is_never_reported_as_refused() {
    let (nats, (note, noted)) = (Nats::start(3, &["--no_advertise"]), mpsc::channel());
    let (mut has_rejected, mut refused) = (false, HashSet::new());
    let link = relay_with_rule(&nats, move |request| {
        if is_record(request) && request.text.contains("Nats-Batch-Commit") && !has_rejected {
            has_rejected = true;
            refused.insert(request.subject.clone());
            note.send(()).unwrap();
            return Some(FalseReply::Error(WRONG_LAST_SEQUENCE));
        }
        refused.remove(&request.subject).then_some(FalseReply::Error(STREAM_FULL))
    });
    let misled = node_behind(&link, &LONE[2..]);
    eventually("the node was ready", async || super::is_ready(&misled).await).await;
    let (names, mut expected) = (Vec::from_iter((0..16).map(|number| format!("s{number}"))), String::new());
    for name in &names {
        misled.create(name, TEXT).await;
    }
    eventually("a batch was rejected", async || {
        join_all(names.iter().map(|name| misled.append(name, TEXT, "a"))).await;
        expected.push('a');
        noted.try_recv().is_ok()
    })
    .await;
    for name in &names {
        assert_eq!(misled.read(name).await, expected);
    }
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn what_a_node_leaves_behind_when_it_dies_is_freed_by_another() {
    let (nats, (resume, resumed)) = (Nats::start(1, &[]), mpsc::channel::<()>());
    let link = relay_with_rule(&nats, move |request| {
        // The parts of a blob are the only messages on a stream's subjects that have no condition.
        if request.subject.starts_with("ds.0.user.") && !request.text.contains("Nats-Expected") {
            _ = resumed.recv();
        }
        None
    });
    let (doomed, other) = (node_behind(&link, &LONE[..4]), node(&nats, &LONE));
    other.put("deleted", BINARY).body(noise(1, 900_000)).await.is(201);
    other.put("kept", BINARY).body(noise(2, 300_000)).await.is(201);
    doomed.delete("deleted").await;
    let has_stored_parts = eventually("parts were stored", async || holdings(&nats).await.0 > 1_400_000);
    tokio::select! {
        reply = doomed.post("kept", BINARY, noise(3, 5_000_000)) => panic!("{}", reply.text()),
        () = has_stored_parts => doomed.kill(),
    }
    drop(resume);
    eventually("the space came back", async || holdings(&nats).await.0 < 400_000).await;
    assert!(node(&nats, &LONE).get("kept").await.body == noise(2, 300_000));
}

/// A leader that is cut off fills up with what it cannot commit, and refuses probes without asking a quorum.
#[tokio::test]
#[ignore = "needs NATS"]
async fn a_full_shard_is_read_only_while_it_shows_that_it_has_a_quorum() {
    let (nats, [is_full, is_cut_off]) = (Nats::start(1, &[]), [(); 2].map(|()| Arc::new(AtomicBool::new(false))));
    let (refuses_probes, commits_nothing) = (is_full.clone(), is_cut_off.clone());
    let link = relay_with_rule(&nats, move |request| match &*request.subject {
        "ds.0.probe" if refuses_probes.load(SeqCst) => Some(FalseReply::Error(STREAM_FULL)),
        "$JS.API.STREAM.PURGE.ds_0" if commits_nothing.load(SeqCst) => Some(FalseReply::NotFound),
        _ => None,
    });
    let node = node_behind(&link, &LONE[..4]);
    node.put("s", TEXT).body("a").await.is(201);
    is_full.store(true, SeqCst);
    assert_eq!(node.read("s").await, "a");
    is_cut_off.store(true, SeqCst);
    node.get("s").await.fails(503, "NO_QUORUM", "does not answer");
}
