//! Automerge's copy of a document, and the limits on what one update may ask of it.

use std::collections::HashMap;

use automerge::transaction::{Transactable, Transaction};
use automerge::{Automerge, ChangeHash, ObjId, PatchLog, Prop, ROOT, ReadDoc, TextEncoding, hydrate};

use super::paths::{Paths, target};
use crate::documents::error::{Error, UNREADABLE};
use crate::documents::json::{Action, Children, Json, JsonEdit, Key};
use crate::documents::merge::graph::Node;
use crate::documents::merge::window::MAX_MERGER_BYTES;

/// JavaScript's strings count in UTF-16, and so do the ranges of JSON.
const ENCODING: TextEncoding = TextEncoding::Utf16CodeUnit;
/// Estimates of the memory that Automerge needs while it takes in a value, and a character.
const IMPORTED_VALUE_BYTES: usize = 1024;
const IMPORTED_CHARACTER_BYTES: usize = 300;
/// How many elements and characters one update may have Automerge go through.
const MAX_STEPS: usize = 1 << 27;

pub struct Replica {
    pub crdt: Automerge,
    pub values: Values,
    first_heads: Vec<ChangeHash>,
    /// For each update, its version in Automerge, and the objects on the paths of its edits.
    pub updates: Vec<(Vec<ChangeHash>, Vec<ObjId>)>,
}

/// The values that Automerge knows only by their number. No two have the same, since it would skip an edit that seems to
/// change nothing, and the result would then depend on which values are numbers.
#[derive(Default)]
pub struct Values {
    pub by_number: Vec<Json>,
    /// For each array and string that has been edited, the most elements or characters that it has had in all.
    lengths: HashMap<ObjId, usize>,
    cost: Cost,
}

/// What the current update has asked of Automerge so far.
#[derive(Default)]
struct Cost {
    bytes: usize,
    steps: usize,
}

impl Cost {
    fn is_too_high(&self) -> bool {
        self.bytes > MAX_MERGER_BYTES || self.steps > MAX_STEPS
    }

    fn add(&mut self, bytes: usize, steps: usize) -> Option<()> {
        (self.bytes, self.steps) = (self.bytes.saturating_add(bytes), self.steps.saturating_add(steps));
        (!self.is_too_high()).then_some(())
    }
}

fn prop(key: &Key) -> Prop {
    match key {
        Key::Member(key) => key.into(),
        Key::Element(index) => (*index).into(),
    }
}

impl Values {
    /// `paths` are those below the value, if any edit has reached into it.
    fn import(&mut self, mut value: Json, paths: Option<&Paths>) -> Option<hydrate::Value> {
        self.cost.add(IMPORTED_VALUE_BYTES, 0)?;
        if let Some(paths) = paths {
            if let Some(text) = value.to_text() {
                self.cost.add(text.chars().count() * IMPORTED_CHARACTER_BYTES, 0)?;
                return Some(hydrate::Value::Text(hydrate::Text::new(ENCODING, text)));
            }
            if let Some(children) = value.children() {
                let imported = children.in_order().into_iter().map(|(key, child)| {
                    let key = key.map(String::from);
                    let child = self.import(child.clone(), paths.below(&key))?;
                    Some((key.unwrap_or_default(), child))
                });
                return Some(match children {
                    Children::Members(..) => hydrate::Value::Map(imported.collect::<Option<HashMap<_, _>>>()?.into()),
                    Children::Elements(_) => {
                        hydrate::Value::List(imported.map(|it| Some(it?.1)).collect::<Option<Vec<_>>>()?.into())
                    }
                });
            }
        }
        self.by_number.push(value);
        Some(hydrate::Value::Scalar((self.by_number.len() as u64 - 1).into()))
    }

    fn count_splice(&mut self, change: &Transaction, object: &ObjId, removed: usize, added: usize) -> Option<()> {
        let length = self.lengths.entry(object.clone()).or_insert_with(|| change.length(object));
        *length += added;
        self.cost.add(0, length.saturating_mul(removed + 1))
    }

    /// Why an edit has failed.
    fn failure(&self) -> Error {
        if self.cost.is_too_high() { Error::TooFarBehind } else { UNREADABLE }
    }

    /// Makes an edit, and notes the objects on its path.
    fn edit(
        &mut self,
        change: &mut Transaction,
        paths: &Paths,
        edit: &JsonEdit,
        passed: &mut Vec<ObjId>,
    ) -> Option<()> {
        let ((path, key), mut object) = (target(edit), ROOT);
        for key in &path {
            object = change.get(&object, prop(key)).ok()??.1;
            passed.push(object.clone());
        }
        let below = |key: &Key| paths.at(&path)?.below(&Paths::label(key));
        let mut value = Json::Unparsed(edit.content());
        if let Some(Key::Element(_)) = key {
            self.count_splice(change, &object, 0, 0)?;
        }
        match (&edit.action, key) {
            (Action::Set(_), Some(key)) => match self.import(value, below(&key))? {
                hydrate::Value::Scalar(number) => change.put(&object, prop(&key), number),
                parsed => change.batch_create_object(&object, prop(&key), &parsed, false).map(drop),
            },
            (Action::Splice(range, _), _) if let Some(text) = value.to_text() => {
                self.cost.add(text.chars().count() * IMPORTED_CHARACTER_BYTES, 0)?;
                self.count_splice(change, &object, range.len(), text.len())?;
                change.splice_text(&object, range.start, range.len() as isize, &text)
            }
            (Action::Splice(range, _), _) => {
                let import = |(_, added): (_, &Json)| self.import(added.clone(), below(&Key::Element(0)));
                let added: Vec<_> = value.children()?.in_order().into_iter().map(import).collect::<Option<_>>()?;
                self.count_splice(change, &object, range.len(), added.len())?;
                change.splice(&object, range.start, range.len() as isize, added)
            }
            (_, key) => change.delete(&object, prop(&key?)),
        }
        .ok()
    }
}

impl Replica {
    pub fn new(first: &Json, paths: &Paths) -> Result<Self, Error> {
        let (mut crdt, mut values) = (Automerge::new_with_encoding(ENCODING), Values::default());
        let mut change = crdt.transaction();
        let creation = JsonEdit::new(&[], Action::Set(first.to_bytes()));
        values.edit(&mut change, paths, &creation, &mut Vec::new()).ok_or_else(|| values.failure())?;
        let first_heads = vec![change.commit().0.ok_or(UNREADABLE)?];
        Ok(Self { crdt, values, first_heads, updates: Vec::new() })
    }

    pub fn heads(&self, version: &[Node]) -> Vec<ChangeHash> {
        let mut heads: Vec<ChangeHash> = version.iter().flat_map(|&node| &self.updates[node].0).copied().collect();
        heads.sort();
        heads.dedup();
        if heads.is_empty() { self.first_heads.clone() } else { heads }
    }

    pub fn add(&mut self, paths: &Paths, parents: &[Node], edits: &[JsonEdit]) -> Result<(), Error> {
        let (heads, mut passed) = (self.heads(parents), Vec::new());
        let mut change = self.crdt.transaction_at(PatchLog::inactive(), &heads).or(Err(UNREADABLE))?;
        self.values.cost = Cost::default();
        for edit in edits {
            self.values.edit(&mut change, paths, edit, &mut passed).ok_or_else(|| self.values.failure())?;
        }
        self.updates.push((change.commit().0.map_or(heads, |hash| vec![hash]), passed));
        Ok(())
    }
}
