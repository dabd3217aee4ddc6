//! Leaving overwritten edits out must change no result, and must keep Automerge small.

use serde_json::{Value, json};

use super::*;
use crate::documents::json::{Action, Key};

/// A merger with its graph.
struct Subject(JsonMerger, Graph);

impl Subject {
    fn new(first: &Value, recent_updates: usize, reduction: usize) -> Self {
        Self(JsonMerger::with_thresholds(Json::of(first), Thresholds { recent_updates, reduction }), Graph::default())
    }

    fn add(&mut self, parents: &[Node], edits: &[JsonEdit]) -> Node {
        self.0.add(parents, edits.into());
        self.1.add(parents)
    }

    fn edits(&mut self, from: &[Node], to: &[Node]) -> Vec<JsonEdit> {
        self.0.edits_between(&self.1, from, to).unwrap()
    }

    fn edit_count(&self) -> usize {
        self.0.replica.as_ref().unwrap().edit_count
    }
}

fn random_value(rng: &mut fastrand::Rng) -> Value {
    let number = rng.u32(..);
    [json!(number), json!({ "a": number }), json!([number, 0]), json!(number.to_string())][rng.usize(..4)].clone()
}

/// The few keys make writers meet often.
fn random_edit(rng: &mut fastrand::Rng, mut value: &Value, may_shorten: bool) -> JsonEdit {
    let (mut path, text) = (Vec::new(), |value: Value| value.to_string().into());
    loop {
        let key = ["a", "b", "c"][rng.usize(..3)];
        let (step, child) = match value {
            Value::Object(members) => (Key::Member(key.into()), members.get(key)),
            Value::Array(items) if !items.is_empty() && rng.u8(..6) > 0 => {
                let index = rng.usize(..items.len());
                (Key::Element(index), items.get(index))
            }
            Value::Array(items) => {
                let start = rng.usize(..=items.len());
                let end = (start + usize::from(may_shorten && rng.bool())).min(items.len());
                return JsonEdit::new(&path, Action::Splice(start..end, text(json!([random_value(rng)]))));
            }
            _ => return JsonEdit::new(&path, Action::Splice(0..1, text(json!(key)))),
        };
        let (is_member, is_lasting) = (matches!(step, Key::Member(_)), path.is_empty() && key == "a");
        path.push(step);
        match child {
            Some(child) if is_lasting || (!child.is_number() && rng.u8(..3) == 0) => value = child,
            Some(_) if is_member && rng.u8(..3) == 0 => return JsonEdit::new(&path, Action::Remove),
            _ => return JsonEdit::new(&path, Action::Set(text(random_value(rng)))),
        }
    }
}

#[test]
fn leaving_overwritten_edits_out_changes_no_result() {
    let (first, mut omitted) = (json!({ "a": [1, { "b": 2 }, 3], "b": { "c": "text" } }), 0);
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut sparing, mut whole) = (Subject::new(&first, 1, 0), Subject::new(&first, 1 << 20, 4));
        let mut writers = vec![Vec::<Node>::new(); rng.usize(2..6)];
        for node in 0..50 {
            let (writer, mut parents) = (rng.usize(..writers.len()), Vec::new());
            parents.extend(&writers[writer]);
            if node > 0 && rng.u8(..4) > 0 {
                let lag = if rng.u8(..20) == 0 { node } else { node.min(4) };
                parents.push(node - 1 - rng.usize(..lag));
            }
            let (mut content, mut edits) = (Json::of(&first).with_edits(&whole.edits(&[], &parents)).unwrap(), vec![]);
            for _ in 0..rng.usize(1..3) {
                edits.push(random_edit(&mut rng, &content.to_value().unwrap(), seed % 2 == 0));
                content = content.with_edits(edits.last()).unwrap();
            }
            let before = writers.concat();
            writers[writer] = vec![sparing.add(&parents, &edits)];
            whole.add(&parents, &edits);
            // A merger that has lost its replica takes several updates at once.
            if rng.u8(..4) == 0 {
                sparing.0.replica = None;
                continue;
            }
            let (after, any) = ([&before[..], &[node]].concat(), [rng.usize(..=node)]);
            for (from, to) in [(&before[..], &after[..]), (&[], &after), (&[], &any)].into_iter().take(rng.usize(1..4))
            {
                let [left, right] = [&mut sparing, &mut whole].map(|it| format!("{:?}", it.edits(from, to)));
                assert_eq!(left, right, "seed {seed}, update {node}");
            }
            omitted += whole.edit_count() - sparing.edit_count();
        }
    }
    assert!(omitted > 5000, "only {omitted} edits were left out");
}

#[test]
fn automerge_gets_few_edits_however_long_writers_overlap() {
    let member = |key: &str| vec![Key::Member(key.into())];
    let set = |path: Vec<Key>, content: &'static str| JsonEdit { path, action: Action::Set(content.into()) };
    let key = |_| vec![set(member("key"), "1")];
    let element = |_| vec![set([member("list"), vec![Key::Element(0)]].concat(), "1")];
    let nested = |_| vec![set(member("key"), "{}"), set([member("key"), member("inner")].concat(), "1")];
    let passing = |node: Node| {
        let gone = node.checked_sub(2).map(|own| JsonEdit { path: member(&own.to_string()), action: Action::Remove });
        gone.into_iter().chain([set(member(&node.to_string()), "1")]).collect()
    };
    let loads: [&dyn Fn(Node) -> Vec<JsonEdit>; 4] = [&key, &element, &nested, &passing];
    // Two writers take turns. With the longer lag, neither ever sees the other's updates.
    for (load, lag) in loads.into_iter().flat_map(|load| [(load, 3), (load, Node::MAX)]) {
        let mut subject = Subject::new(&json!({ "list": [0] }), 4, 4);
        for node in 0..300_usize {
            let parents: Vec<Node> = [2, lag].into_iter().filter_map(|lag| node.checked_sub(lag)).collect();
            subject.add(&parents, &load(node));
            let before: Vec<Node> = (node.saturating_sub(2)..node).collect();
            subject.edits(&before, &[&before[..], &[node]].concat());
            assert!(subject.edit_count() < 150, "{} edits after {node} updates", subject.edit_count());
        }
    }
}
