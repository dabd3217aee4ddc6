//! An upgrade in place: the current build takes over what a release wrote, goes on writing, and restarts.
//!
//! `tests/fixtures/make.py` made the archives. Each holds a description of what the release acknowledged, which these
//! tests keep up to date as they write more. Never replace an archive.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::support::*;

const FLAGS: [&str; 5] =
    ["--auth-token", "fixture", "--proxy-allow", "http://127.0.0.1/unused", "--webhook-allow-localhost"];

#[derive(Deserialize)]
struct Expected {
    streams: BTreeMap<String, Stream>,
    deleted: BTreeSet<String>,
    /// The source of each fork, whether or not either has been deleted.
    sources: BTreeMap<String, String>,
    documents: BTreeMap<String, Document>,
    /// For each subscription, the offset that was acknowledged in each stream.
    cursors: BTreeMap<String, BTreeMap<String, String>>,
    /// The body behind each signed URL.
    proxied: BTreeMap<String, String>,
    keys: Value,
}

#[derive(Clone, Deserialize)]
struct Stream {
    #[serde(rename = "type")]
    content_type: String,
    /// Each append that can be read, and the offset after it.
    appends: Vec<(String, String)>,
    headers: BTreeMap<String, String>,
    closed: bool,
    /// The epoch and last sequence number of each producer.
    producers: BTreeMap<String, (u64, u64)>,
    seq: Option<String>,
}

#[derive(Deserialize)]
struct Document {
    current: String,
    versions: BTreeMap<String, String>,
}

impl Stream {
    fn text_from(&self, first: usize) -> String {
        let bodies: Vec<&str> = self.appends[first..].iter().map(|(body, _)| body.as_str()).collect();
        if self.content_type == JSON { format!("[{}]", bodies.join(",")) } else { bodies.concat() }
    }

    async fn verify(&self, server: &Server, name: &str) {
        let (whole, middle) = (server.get(name).await.is(200), self.appends.len() / 2);
        assert!(whole.text() == self.text_from(0), "the content of {name}");
        assert_eq!(whole.next(), self.appends.last().unwrap().1, "{name}");
        let rest = server.read(&format!("{name}?offset={}", self.appends[middle].1)).await;
        assert!(rest == self.text_from(middle + 1), "the second half of {name}");

        let head = server.head(name).await.is(200);
        assert_eq!(head.header("content-type"), Some(self.content_type.as_str()), "{name}");
        assert_eq!(head.header("stream-closed").is_some(), self.closed, "{name}");
        for (header, value) in &self.headers {
            assert_eq!(head.header(header), Some(value.as_str()), "{header} of {name}");
        }

        let post = || server.post(name, &self.content_type, "0");
        for (id, &(epoch, seq)) in &self.producers {
            let retry = post().producer_named(id, epoch, seq);
            let reply = if self.closed { retry.header("stream-closed", "true") } else { retry }.await;
            assert_eq!((reply.status, reply.header("producer-seq")), (204, Some(&*seq.to_string())), "{id} of {name}");
            if epoch > 2 && !self.closed {
                post().producer_named(id, epoch - 1, 0).await.is(403);
            }
        }
        if self.closed {
            post().await.fails(409, "STREAM_CLOSED", "");
        } else if let Some(seq) = &self.seq {
            post().header("stream-seq", seq).await.fails(409, "SEQUENCE_REGRESSION", "");
        }
    }

    /// Most producers stay silent, so that a checkpoint must keep what it was not told again.
    async fn write_more(&mut self, server: &Server, name: &str, round: usize) {
        let known = self.producers.iter().step_by(40 + round).map(|(id, &(epoch, seq))| (id.clone(), epoch, seq + 1));
        for (id, epoch, seq) in known.chain([(format!("round{round}"), 0, 0)]).collect::<Vec<_>>() {
            let body = format!("\"{id} {seq}\"");
            let reply = server.post(name, &self.content_type, body.clone()).producer_named(&id, epoch, seq).await;
            self.appends.push((body, reply.is(200).next()));
            self.producers.insert(id, (epoch, seq));
        }
    }
}

impl Expected {
    fn unpack(archive: &str) -> (DataDir, Self) {
        let data = DataDir::unpack(archive);
        let expected = serde_json::from_slice(&fs::read(data.path("expected.json")).unwrap()).unwrap();
        fs::remove_file(data.path("expected.json")).unwrap();
        (data, expected)
    }

    fn has_live_fork(&self, name: &str) -> bool {
        let mut forks = self.sources.iter().filter(|(_, source)| *source == name);
        forks.any(|(fork, _)| self.streams.contains_key(fork) || self.has_live_fork(fork))
    }

    async fn verify(&self, server: &Server) {
        for (name, stream) in &self.streams {
            stream.verify(server, name).await;
        }
        self.verify_deletions(server).await;
        for (name, document) in &self.documents {
            assert_eq!(server.read(name).await, document.current, "{name}");
            for (version, content) in &document.versions {
                assert_eq!(server.get(name).version(version).await.is(200).text(), *content, "{version} of {name}");
            }
        }
        for (id, cursors) in &self.cursors {
            let subscription = server.get(&format!("__ds/subscriptions/{id}")).await.is(200).json();
            for (name, offset) in cursors {
                let link = subscription["streams"].as_array().unwrap().iter().find(|link| link["path"] == **name);
                assert_eq!(link.unwrap()["acked_offset"], **offset, "{name} of {id}");
            }
        }
        assert_eq!(server.get("__ds/jwks.json").await.json(), self.keys);
        // This client has no token, so the signature alone must admit it.
        let anonymous = client().build().unwrap();
        for (url, body) in &self.proxied {
            let response = anonymous.get(format!("{}{url}", server.origin)).send().await.unwrap();
            assert_eq!(response.status(), 200);
            assert_eq!(response.headers()["upstream-outcome"], "complete");
            assert_eq!(response.headers()["upstream-content-type"], "text/event-stream");
            assert_eq!(response.text().await.unwrap(), *body);
        }
    }

    async fn verify_deletions(&self, server: &Server) {
        for name in &self.deleted {
            if self.has_live_fork(name) {
                assert_eq!(server.head(name).await.status, 410, "{name} still has a fork");
                server.put(name, TEXT).await.fails(409, "NAME_HELD_BY_FORKS", "");
            } else {
                eventually(&format!("{name} was freed"), async || server.head(name).await.status == 404).await;
            }
        }
    }

    async fn write_more(&mut self, server: &Server, round: usize) {
        // A third of the streams stay as the release left them, until they are deleted.
        let chosen = self.streams.iter_mut().enumerate().filter(|(number, (name, stream))| {
            !stream.closed && (number % 3 != 0 || name.contains("/watched/") || name.ends_with("/producers"))
        });
        for (_, (name, stream)) in chosen {
            stream.write_more(server, name, round).await;
        }
        for (name, document) in &mut self.documents {
            let (range, patch, current) = match document.current.strip_suffix(']') {
                Some(list) => ("json [-0:-0]", "[7]", format!("{list},7]")),
                None => ("text [0:0]", "+", format!("+{}", document.current)),
            };
            let version = format!("round{round}-0");
            server.patch(name, range, patch).version(&version).await.is(200);
            document.versions.insert(version, current.clone());
            document.current = current;
        }
        for (id, cursors) in self.cursors.iter_mut().filter(|(_, cursors)| !cursors.is_empty()) {
            acknowledge(server, id, cursors).await;
        }
        let forks: Vec<String> = self.live_forks().step_by(3).collect();
        for (number, fork) in forks.iter().enumerate() {
            if number % 4 == 0 {
                self.fork(server, format!("{fork}-{round}"), fork).await;
            }
            self.delete(server, fork).await;
        }
    }

    fn live_forks(&self) -> impl Iterator<Item = String> {
        self.sources.keys().filter(|fork| self.streams.contains_key(*fork)).cloned()
    }

    async fn fork(&mut self, server: &Server, name: String, source: &str) {
        server.fork(&name, source).await.is(201);
        let mut stream = Stream { producers: BTreeMap::new(), ..self.streams[source].clone() };
        stream.write_more(server, &name, 0).await;
        self.sources.insert(name.clone(), source.into());
        self.streams.insert(name, stream);
    }

    async fn delete(&mut self, server: &Server, name: &str) {
        server.delete(name).await;
        self.streams.remove(name);
        self.deleted.insert(name.into());
    }

    /// `start` must give a server on the same store each time.
    async fn outlives_restarts(mut self, mut start: impl AsyncFnMut() -> Server) {
        let mut start = async || {
            let mut server = start().await;
            admit(&mut server);
            server
        };
        let mut server = start().await;
        self.verify(&server).await;
        for (round, end) in (1..).zip([Server::kill, Server::stop, Server::kill]) {
            self.write_more(&server, round).await;
            end(server);
            server = start().await;
            self.verify(&server).await;
        }

        // Each source must last until its last fork goes, and no longer.
        let sources: BTreeSet<String> = self.sources.values().cloned().collect();
        for source in sources {
            if self.streams.contains_key(&source) {
                self.delete(&server, &source).await;
            }
        }
        for fork in self.live_forks().collect::<Vec<_>>() {
            self.streams[&fork].verify(&server, &fork).await;
            server.head(&self.sources[&fork]).await.is(410);
            self.delete(&server, &fork).await;
        }
        self.verify_deletions(&server).await;
        server.stop();
        let server = start().await;
        self.verify(&server).await;
        for name in &self.deleted {
            server.create(name, TEXT).await;
        }
    }
}

fn admit(server: &mut Server) {
    let token = HeaderMap::from_iter([(AUTHORIZATION, HeaderValue::from_static("Bearer fixture"))]);
    server.client = client().default_headers(token).build().unwrap();
}

/// Claims the subscription's pending work, and moves its cursors to the tails.
async fn acknowledge(server: &Server, id: &str, cursors: &mut BTreeMap<String, String>) {
    let (route, mut wake) = (format!("__ds/subscriptions/{id}"), Value::Null);
    eventually("there was work to claim", async || {
        wake = server.post(&format!("{route}/claim"), JSON, r#"{"worker":"w"}"#).await.json();
        wake["token"].is_string()
    })
    .await;
    for link in wake["streams"].as_array().unwrap() {
        let cursor = cursors.get_mut(link["path"].as_str().unwrap()).unwrap();
        assert_eq!(link["acked_offset"], **cursor);
        *cursor = link["tail_offset"].as_str().unwrap().into();
    }
    let acks: Vec<Value> = cursors.iter().map(|(name, offset)| json!({ "stream": name, "offset": offset })).collect();
    let report = json!({ "wake_id": wake["wake_id"], "generation": wake["generation"], "acks": acks, "done": true });
    server
        .post(&format!("{route}/ack"), JSON, report.to_string())
        .bearer(wake["token"].as_str().unwrap())
        .await
        .is(200);
}

async fn upgrade_directory(flags: &[&str]) {
    let (data, expected) = Expected::unpack("directory-d0dd964");
    let start = async || {
        let (is_intact, report) = data.check();
        assert!(is_intact, "{report}");
        Server::on_disk(&data, &[&FLAGS, flags].concat())
    };
    expected.outlives_restarts(start).await;
}

#[tokio::test]
async fn a_released_data_directory_stays_whole_through_writes_and_restarts() {
    upgrade_directory(&[]).await;
}

#[tokio::test]
async fn a_released_data_directory_stays_whole_when_nothing_is_cached() {
    upgrade_directory(&["--cache-size", "1"]).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn a_released_jetstream_store_stays_whole_through_writes_and_restarts() {
    let (data, expected) = Expected::unpack("jetstream-d0dd964");
    let nats = Nats::start(1, &["--store_dir", data.as_str()]);
    let cluster = ["--nats-url", &nats.urls(), "--nats-replicas", "1", "--nats-shards", "2"];
    expected.outlives_restarts(async || Server::start(&[&FLAGS[..], &cluster].concat())).await;
}

/// Each start uploads what the last directory has, and then loses it. Every stream then goes on under a new id.
#[tokio::test]
async fn a_released_data_directory_goes_to_a_bucket_and_stays_whole_through_restores() {
    let ((mut data, expected), bucket) = (Expected::unpack("directory-d0dd964"), Bucket::in_folder());
    let start = async || {
        let mut server = bucket.serve(&data, &FLAGS);
        admit(&mut server);
        server.has_uploaded().await;
        server.kill();
        let (is_intact, report) = bucket.check();
        assert!(is_intact, "{report}");
        data = DataDir::new();
        bucket.serve(&data, &[&FLAGS[..], &["--disk-budget", "1"]].concat())
    };
    expected.outlives_restarts(start).await;
}

/// Each start moves all streams to a new store: from a disk to a cluster, and back.
#[tokio::test]
#[ignore = "needs NATS"]
async fn a_released_data_directory_stays_whole_through_exports_and_imports() {
    let ((data, expected), nats, scratch) =
        (Expected::unpack("directory-d0dd964"), Nats::start(1, &[]), DataDir::new());
    let (mut store, mut moves) = (vec!["--data-dir".to_owned(), data.as_str().into()], 0);
    let start = async || {
        moves += 1;
        let [archive, directory] = ["archive", "data"].map(|name| format!("{}/{name}-{moves}", scratch.as_str()));
        let exported = binary().args(["export", "--to", &archive]).args(&store).output().unwrap();
        assert!(exported.status.success(), "{exported:?}");
        let cluster = [
            "--nats-url",
            &nats.urls(),
            "--nats-replicas",
            "1",
            "--nats-shards",
            "2",
            "--nats-prefix",
            &format!("m{moves}"),
        ];
        store = if moves % 2 == 1 { cluster.map(String::from).into() } else { vec!["--data-dir".into(), directory] };
        let imported = binary().args(["import", &archive]).args(&store).output().unwrap();
        assert!(imported.status.success(), "{imported:?}");
        Server::spawn(binary().args(FLAGS).args(&store), None)
    };
    expected.outlives_restarts(start).await;
}
