//! The clients of a fault test. Each request goes to any node, and each definite answer goes into the history.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use eventsource_stream::Eventsource;
use fastrand::Rng;
use futures_util::StreamExt;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::history::{History, Message, Observation};
use crate::support::*;

/// Three producers contend for each of the first streams, and the readers follow those. The others fill batches.
const SHARED_STREAMS: usize = 4;
const STREAMS: usize = 20;
const PRODUCERS: usize = STREAMS + 2 * SHARED_STREAMS;
const READERS: usize = 12;
/// How many clients compete for conditional appends, and how many for claims.
const COMPETITORS: usize = 3;
const SUBSCRIPTION: &str = "__ds/subscriptions/work";
/// A paused node answers nothing.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(7);

pub struct Workload {
    pub nodes: RefCell<Vec<Server>>,
    pub history: RefCell<History>,
    is_over: Cell<bool>,
}

fn stream_of(producer: usize) -> usize {
    if producer < STREAMS { producer } else { producer % SHARED_STREAMS }
}

fn messages(page: &[u8]) -> Vec<Message> {
    let messages: Vec<(usize, u64, String)> = serde_json::from_slice(page).unwrap();
    messages.into_iter().map(|(producer, seq, padding)| (producer, seq, padding.len())).collect()
}

impl Workload {
    pub fn on(nodes: Vec<Server>) -> Self {
        Self { nodes: nodes.into(), history: RefCell::default(), is_over: false.into() }
    }

    /// Runs all clients until `faults` is over, and then reads what the streams hold.
    pub async fn run(&self, mut rng: Rng, faults: impl Future<Output = ()>) {
        for name in (0..STREAMS).map(|stream| format!("s{stream}")).chain(["conditional".into(), "wakes".into()]) {
            self.insist(&mut rng, |node| node.put(&name, JSON)).await;
        }
        let spec = json!({ "type": "pull-wake", "pattern": "s0", "wake_stream": "wakes", "lease_ttl_ms": 2000 });
        assert!(self.insist(&mut rng, |node| node.put(SUBSCRIPTION, JSON).body(spec.to_string())).await.status < 300);

        let readers = join_all((0..READERS).map(|reader| self.follow(reader % SHARED_STREAMS, rng.fork())));
        let write = async {
            tokio::join!(
                join_all((0..PRODUCERS).map(|producer| self.produce(producer, rng.fork()))),
                join_all((0..COMPETITORS).map(|_| self.append_conditionally(rng.fork()))),
                join_all((0..COMPETITORS).map(|_| self.claim(rng.fork()))),
                self.close_streams(rng.fork()),
                async {
                    faults.await;
                    self.is_over.set(true);
                },
            );
            for stream in 0..STREAMS {
                self.insist(&mut rng, |node| close(node, &format!("s{stream}"))).await.is(204);
            }
        };
        let (seen, ()) = tokio::join!(readers, write);
        let names = (0..SHARED_STREAMS).cycle().map(|stream| format!("s{stream}"));
        self.history.borrow_mut().followed = names.zip(seen).collect();
        for stream in 0..STREAMS {
            let content = self.follow(stream, rng.fork()).await;
            self.history.borrow_mut().contents.insert(format!("s{stream}"), content);
        }
        let stored = self.insist(&mut rng, |node| node.get("conditional")).await.is(200);
        self.history.borrow_mut().stored_attempts = serde_json::from_slice(&stored.body).unwrap();
    }

    pub async fn await_progress(&self) {
        let count = |producer| self.history.borrow().acknowledged.get(&producer).map_or(0, |(_, sent)| sent.len());
        let before: Vec<usize> = (0..PRODUCERS).map(count).collect();
        eventually("every producer got on", async || (0..PRODUCERS).all(|it| count(it) > before[it] + 20)).await;
    }

    fn on_any(&self, rng: &mut Rng, call: impl FnOnce(&Server) -> Call) -> Call {
        call(rng.choice(self.nodes.borrow().iter()).unwrap())
    }

    /// None if it should be tried again.
    async fn attempt(&self, call: Call) -> Option<Reply> {
        let reply = timeout(REQUEST_TIMEOUT, call.try_send())
            .await
            .ok()
            .and_then(Result::ok)
            .filter(|reply| reply.status != 503);
        if reply.is_none() {
            sleep(Duration::from_millis(50)).await;
        }
        reply
    }

    pub async fn insist(&self, rng: &mut Rng, call: impl Fn(&Server) -> Call) -> Reply {
        let started = Instant::now();
        loop {
            assert!(started.elapsed() < PATIENCE, "the cluster did not recover");
            if let Some(reply) = self.attempt(self.on_any(rng, &call)).await {
                return reply;
            }
        }
    }

    /// Insists on an answer, and notes what that says of the stream.
    pub async fn observe(&self, rng: &mut Rng, name: &str, call: impl Fn(&Server) -> Call) -> Reply {
        let asked_at = Instant::now();
        let reply = self.insist(rng, call).await;
        let (answered_at, is_closed) = (Instant::now(), reply.header("stream-closed").is_some());
        let tail = reply.header("stream-next-offset").unwrap_or_else(|| panic!("{name}: {}", reply.text())).into();
        let observation = Observation { asked_at, answered_at, tail, is_closed };
        self.history.borrow_mut().observations.entry(name.into()).or_default().push(observation);
        reply
    }

    async fn produce(&self, producer: usize, mut rng: Rng) {
        let name = format!("s{}", stream_of(producer));
        for seq in (0..).take_while(|_| !self.is_over.get()) {
            let padding = if rng.u16(..500) == 0 { 600_000 } else { rng.usize(..100) };
            let body = json!([[producer, seq, "x".repeat(padding)]]).to_string();
            let append =
                |node: &Server| node.post(&name, JSON, body.clone()).producer_named(&producer.to_string(), 0, seq);
            let reply = self.observe(&mut rng, &name, append).await;
            assert!(matches!(reply.status, 200 | 204), "{}", reply.text());
            self.history
                .borrow_mut()
                .acknowledged
                .entry(producer)
                .or_insert((name.clone(), Vec::new()))
                .1
                .push((producer, seq, padding));
            if rng.u8(..4) == 0 {
                self.observe(&mut rng, &name, |node| node.head(&name)).await.is(200);
            }
            sleep(Duration::from_millis(rng.u64(..20))).await;
        }
    }

    /// No attempt is repeated, so a 412 means that it must not be there.
    async fn append_conditionally(&self, mut rng: Rng) {
        while !self.is_over.get() {
            let tail = self.observe(&mut rng, "conditional", |node| node.head("conditional")).await.next();
            let attempt = (tail, rng.u64(..));
            let call = self.on_any(&mut rng, |node| node.post("conditional", JSON, json!([attempt]).to_string()));
            if let Some(reply) = self.attempt(call.header("if-match", &attempt.0)).await {
                assert!(matches!(reply.status, 204 | 412), "{}", reply.text());
                self.history.borrow_mut().attempts.push((attempt, reply.status == 204));
            }
            sleep(Duration::from_millis(rng.u64(..50))).await;
        }
    }

    async fn claim(&self, mut rng: Rng) {
        let worker = json!({ "worker": rng.u32(..).to_string() }).to_string();
        while !self.is_over.get() {
            let reply =
                self.insist(&mut rng, |node| node.post(&format!("{SUBSCRIPTION}/claim"), JSON, worker.clone())).await;
            assert!(reply.status < 500, "{}", reply.text());
            if reply.status == 200 {
                let wake = reply.json();
                self.history.borrow_mut().claims.push(wake["generation"].as_u64().unwrap());
                let body = json!({ "wake_id": wake["wake_id"], "generation": wake["generation"] }).to_string();
                let release = self.on_any(&mut rng, |node| node.post(&format!("{SUBSCRIPTION}/release"), JSON, body));
                self.attempt(release.bearer(wake["token"].as_str().unwrap())).await;
            }
            sleep(Duration::from_millis(rng.u64(..200))).await;
        }
    }

    /// Closes one stream after another while it is appended to, and comes back to the earlier ones.
    async fn close_streams(&self, mut rng: Rng) {
        for number in (0..).take_while(|_| !self.is_over.get()) {
            let (name, earlier, mut other) = (format!("c{number}"), format!("c{}", rng.u32(..=number)), rng.fork());
            self.observe(&mut rng, &name, |node| node.put(&name, JSON)).await;
            tokio::join!(
                self.observe(&mut rng, &name, |node| close(node, &name)),
                self.observe(&mut other, &name, |node| node.post(&name, JSON, "0")),
            );
            self.observe(&mut rng, &earlier, |node| node.post(&earlier, JSON, "1")).await;
            self.observe(&mut rng, &earlier, |node| node.head(&earlier)).await;
            sleep(Duration::from_millis(rng.u64(..200))).await;
        }
    }

    /// By long-poll and SSE in turn, until the stream is closed.
    pub async fn follow(&self, stream: usize, mut rng: Rng) -> Vec<Message> {
        let (mut offset, mut seen) = ("-1".to_owned(), Vec::new());
        loop {
            if rng.u8(..50) > 0 {
                let page =
                    self.insist(&mut rng, |node| node.get(&format!("s{stream}?offset={offset}&live=long-poll"))).await;
                assert!(matches!(page.status, 200 | 204), "{}", page.text());
                seen.extend((page.status == 200).then(|| messages(&page.body)).into_iter().flatten());
                offset = page.next();
                if page.header("stream-closed").is_some() {
                    return seen;
                }
                continue;
            }
            let call = self.on_any(&mut rng, |node| node.get(&format!("s{stream}?offset={offset}&live=sse")));
            let listen = async {
                let response = call.start().await.ok().filter(|response| response.status() != 503)?;
                assert_eq!(response.status(), 200);
                let (mut events, mut unconfirmed) = (response.bytes_stream().eventsource(), Vec::new());
                loop {
                    let event = events.next().await?.ok()?;
                    if event.event == "data" {
                        unconfirmed = messages(event.data.as_bytes());
                    } else {
                        seen.append(&mut unconfirmed);
                        offset = event.data.parse::<Value>().unwrap()["streamNextOffset"].as_str().unwrap().into();
                    }
                }
            };
            timeout(Duration::from_secs(3), listen).await.unwrap_or(None::<()>);
        }
    }
}

fn close(node: &Server, name: &str) -> Call {
    node.call("POST", name).header("stream-closed", "true")
}
