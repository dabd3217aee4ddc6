//! Writers with random delays, restarts and pruning, against a model.
//!
//! Every character that is ever inserted is another. So the document must end with exactly those that acknowledged updates
//! have inserted and not deleted, in an order that agrees with every state which any writer has had.

use std::collections::{BTreeSet, VecDeque};

use fastrand::Rng;
use serde_json::Value;

use super::list;
use crate::support::*;

/// The writers' names are long, so that a few hundred records span several whole states, at which the log can be trimmed.
const NAME_BYTES: usize = 200;
const RETENTION_BYTES: &str = "50000";
/// So few records fit into the retention, whatever their number of parents.
const SURELY_KEPT_WRITES: usize = 8;

/// How the characters are kept.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Form {
    Text,
    Array,
    String,
}

impl Form {
    fn merge_type(self) -> &'static str {
        if self == Self::Text { "simpleton" } else { "json" }
    }

    fn encode(self, characters: &[char]) -> String {
        match self {
            Self::Text => characters.iter().collect(),
            Self::Array => serde_json::json!(characters).to_string(),
            Self::String => Value::from(String::from_iter(characters)).to_string(),
        }
    }

    fn decode(self, content: &[u8]) -> Vec<char> {
        match self {
            Self::Text => str::from_utf8(content).unwrap().chars().collect(),
            Self::Array => serde_json::from_slice(content).unwrap(),
            Self::String => serde_json::from_slice::<String>(content).unwrap().chars().collect(),
        }
    }
}

/// An update that waits until the test lets it through.
struct Unsent {
    version: String,
    parents: Vec<String>,
    patches: Vec<(String, String)>,
    inserted: Vec<char>,
    deleted: Vec<char>,
    text: Vec<char>,
}

/// A client of the simpleton kind.
#[derive(Default)]
struct Writer {
    name: String,
    text: Vec<char>,
    version: Vec<String>,
    counter: usize,
    unsent: VecDeque<Unsent>,
    updates: Option<Updates>,
    /// How many updates had been acknowledged when it last had them all.
    caught_up_at: usize,
}

struct Run<'a> {
    server: &'a Server,
    document: &'a str,
    form: Form,
    model: &'a mut Model,
}

#[derive(Default)]
struct Model {
    current: String,
    writes: usize,
    fresh: u32,
    inserted: BTreeSet<char>,
    deleted: BTreeSet<char>,
    states: Vec<Vec<char>>,
    times_pruned: usize,
}

impl Run<'_> {
    fn call(&self, method: &str, writer: &Writer) -> Call {
        self.server.call(method, self.document).merging(self.form.merge_type(), &writer.name)
    }

    /// The ranges go from the back, so they mean the same whether they apply in turn or all to the parent.
    fn edit(&mut self, writer: &mut Writer, rng: &mut Rng) {
        let (mut patches, mut inserted, mut deleted, mut limit) =
            (Vec::new(), Vec::new(), Vec::new(), Some(writer.text.len()));
        for _ in 0..rng.u8(1..4) {
            let Some(end) = limit.map(|limit| if rng.bool() { limit } else { rng.usize(..=limit) }) else { break };
            let start = end - rng.usize(..=end.min(2));
            // A range of a JSON string counts UTF-16 code units, so only that form keeps within the BMP.
            let first = if self.form == Form::String { 0x4E00 } else { 0x2_0000 };
            let fresh = (0..rng.usize(usize::from(start == end)..4)).map(|_| {
                self.model.fresh += 1;
                char::from_u32(first + self.model.fresh).unwrap()
            });
            let fresh: Vec<char> = fresh.collect();
            writer.counter += end - start + fresh.len();
            deleted.extend(writer.text.splice(start..end, fresh.clone()));
            let unit = if self.form == Form::Text { "text" } else { "json" };
            patches.push((format!("{unit} [{start}:{end}]"), self.form.encode(&fresh)));
            inserted.extend(fresh);
            limit = start.checked_sub(1);
        }
        let version = format!("{}-{}", writer.name, writer.counter - 1);
        let parents = std::mem::replace(&mut writer.version, vec![version.clone()]);
        writer.unsent.push_back(Unsent { version, parents, patches, inserted, deleted, text: writer.text.clone() });
    }

    async fn send(&mut self, writer: &mut Writer) {
        let Some(Unsent { version, parents, patches, inserted, deleted, text }) = writer.unsent.pop_front() else {
            return;
        };
        let reply =
            self.call("PUT", writer).version(&version).header("parents", list(&parents)).patches(&patches).await;
        // The clients of `simpleton` are told by another status.
        if reply.status == if self.form == Form::Text { 550 } else { 410 } {
            return self.start_again(writer).await;
        }
        self.model.current = reply.is(200).header("current-version").unwrap().into();
        self.model.writes += 1;
        self.model.inserted.extend(inserted);
        self.model.deleted.extend(deleted);
        self.model.states.push(text);
    }

    async fn start_again(&mut self, writer: &mut Writer) {
        assert!(self.model.writes - writer.caught_up_at > SURELY_KEPT_WRITES, "a recent version was pruned");
        self.model.times_pruned += 1;
        self.join(writer).await;
    }

    async fn join(&mut self, writer: &mut Writer) {
        let mut updates = self.call("GET", writer).subscribe().await;
        let snapshot = updates.next().await;
        (writer.text, writer.version) = (self.form.decode(&snapshot.body), snapshot.versions("version"));
        (writer.updates, writer.caught_up_at) = (Some(updates), self.model.writes);
        writer.unsent.clear();
    }

    /// Its version may be one that it has yet to send.
    async fn reconnect(&mut self, writer: &mut Writer) {
        let stored = writer.unsent.front().map_or(&writer.version, |unsent| &unsent.parents);
        let state = self.server.get(self.document).header("version", list(stored)).await;
        if state.status == 410 {
            return self.start_again(writer).await;
        }
        assert!(self.form.decode(&state.is(200).body) == writer.text || !writer.unsent.is_empty());
        writer.updates = Some(self.call("GET", writer).header("parents", list(&writer.version)).subscribe().await);
    }

    /// Fails if the server never sends what leads to the current version.
    async fn catch_up(&mut self, writer: &mut Writer) {
        while list(&writer.version) != self.model.current {
            let Some(update) = writer.updates.as_mut().unwrap().try_next().await else {
                self.reconnect(writer).await;
                continue;
            };
            if update.versions("parents") != writer.version {
                continue;
            }
            let mut patches: Vec<_> = update.patches.iter().collect();
            if self.form == Form::Text {
                patches.reverse();
            }
            for (range, content) in patches {
                let (start, end) = range.split_once('[').unwrap().1.trim_end_matches(']').split_once(':').unwrap();
                writer.text.splice(start.parse::<usize>().unwrap()..end.parse().unwrap(), self.form.decode(content));
            }
            writer.version = update.versions("version");
        }
        writer.caught_up_at = self.model.writes;
        assert!(self.form.decode(&self.server.get(self.document).await.is(200).body) == writer.text);
        self.model.states.push(writer.text.clone());
    }
}

/// The memory store cannot restart, and the store with a bucket is restored in tests of its own.
fn restart(mut server: Server, store: usize) -> Server {
    if let Some((node, nats)) = &mut server.twin {
        **node = Server::start(&["--nats-url", &nats.urls()]);
    }
    if matches!(store, 1 | 2) { server.restart() } else { server }
}

/// Returns the server, and how often a writer had to start again.
async fn converge(mut server: Server, store: usize, form: Form, seed: u64) -> (Server, usize) {
    println!("{form:?} on store {store} with SEEDS={seed}..{}", seed + 1);
    let (document, mut rng, mut model) = (format!("{form:?}{seed}"), Rng::with_seed(seed), Model::default());
    let first = server.put(&document, if form == Form::Text { TEXT } else { JSON }).merging(form.merge_type(), "first");
    let created = first.header("stream-retention-bytes", RETENTION_BYTES).body(form.encode(&[])).await.is(200);
    model.current = created.header("version").unwrap().into();
    let named = |number| Writer { name: format!("{number}{}", "x".repeat(NAME_BYTES)), ..Writer::default() };
    let mut writers: Vec<Writer> = (0..rng.u8(3..=10)).map(named).collect();
    for round in 0..3 {
        server = if round > 0 { restart(server, store) } else { server };
        let mut run = Run { server: &server, document: &document, form, model: &mut model };
        for writer in &mut writers {
            if round == 0 { run.join(writer).await } else { run.reconnect(writer).await }
        }
        for _ in 0..130 {
            // The last writers are rarely chosen, and so fall far behind.
            let number = rng.usize(..writers.len()).min(rng.usize(..writers.len()));
            let writer = &mut writers[number];
            match rng.u8(..10) {
                0..4 if writer.unsent.len() < 10 => run.edit(writer, &mut rng),
                4..7 if writer.unsent.is_empty() => run.catch_up(writer).await,
                7 => run.reconnect(writer).await,
                _ => run.send(writer).await,
            }
        }
    }
    let mut run = Run { server: &server, document: &document, form, model: &mut model };
    while let Some(writer) = writers.iter_mut().find(|writer| !writer.unsent.is_empty()) {
        run.send(writer).await;
    }
    for writer in &mut writers {
        run.reconnect(writer).await;
        run.catch_up(writer).await;
    }
    let merged = &writers[0].text;
    assert_eq!(BTreeSet::from_iter(merged.iter().copied()), &model.inserted - &model.deleted);
    for state in &model.states {
        assert!(state.iter().filter_map(|it| merged.iter().position(|other| other == it)).is_sorted_by(|a, b| a < b));
    }
    (server, model.times_pruned)
}

/// `SEEDS=0..100` runs more.
#[tokio::test]
async fn writers_converge_on_all_that_was_inserted_and_not_deleted() {
    let seeds = std::env::var("SEEDS").ok();
    let seeds =
        seeds.as_deref().and_then(|seeds| seeds.split_once("..")).map(|(a, b)| a.parse().unwrap()..b.parse().unwrap());
    let mut times_pruned = 0;
    for (store, mut server) in each_store(&[]).enumerate() {
        // By default each store has another seed, and the quickest has several.
        for seed in seeds.clone().unwrap_or(if store == 0 { 10..14 } else { store as u64..store as u64 + 1 }) {
            for form in [Form::Text, Form::Array, Form::String] {
                let pruned;
                (server, pruned) = converge(server, store, form, seed).await;
                times_pruned += pruned;
            }
        }
    }
    assert!(times_pruned > 0 || seeds.is_some());
}
