//! Merging concurrent edits of JSON, with the CRDT of the crate `automerge`.
//!
//! Automerge gets only the arrays, objects and strings on the paths that the updates edit. Every other value is a number
//! to it, which stands for that value's text. So a large document costs little, and numbers keep their digits. When an
//! update edits along a new path, Automerge starts again with that path added.

use std::collections::{BTreeMap, HashMap, HashSet};

use automerge::transaction::{Transactable, Transaction};
use automerge::{
    Automerge, ChangeHash, ObjId, ObjType, PatchLog, Prop, ROOT, ReadDoc, ScalarValueRef, TextEncoding, ValueRef,
    hydrate,
};
use bytes::Bytes;

use super::graph::{Graph, Node};
use crate::documents::json::{Action, Children, Json, JsonEdit, Key, string_edits};

/// JavaScript's strings count in UTF-16, and so do the ranges of JSON.
const ENCODING: TextEncoding = TextEncoding::Utf16CodeUnit;
/// Automerge's root is always an object, so the document is this member of it.
const DOCUMENT: &str = "document";
/// Estimates of the memory for a value, and for an update, beyond their text.
const VALUE_BYTES: usize = 128;
const UPDATE_BYTES: usize = 1024;

pub struct JsonMerger {
    first: Json,
    paths: Paths,
    updates: Vec<(Box<[Node]>, Vec<JsonEdit>)>,
    edit_bytes: usize,
    /// It is built when it is needed, and dropped when the paths grow.
    replica: Option<Replica>,
}

/// The paths that have been edited, as a tree. All elements of an array share one, since their indexes shift.
#[derive(Default)]
struct Paths(HashMap<Option<String>, Paths>);

struct Replica {
    crdt: Automerge,
    values: Values,
    first_heads: Vec<ChangeHash>,
    /// For each update, its version in Automerge, and the objects on the paths of its edits.
    updates: Vec<(Vec<ChangeHash>, Vec<ObjId>)>,
}

/// The values that Automerge knows only by their number. No two have the same, since it would skip an edit that seems to
/// change nothing, and the result would then depend on which values are numbers.
#[derive(Default)]
struct Values(Vec<Json>);

impl Paths {
    fn label(key: &Key) -> Option<String> {
        if let Key::Member(key) = key { Some(key.clone()) } else { None }
    }

    /// Returns whether the path is new.
    fn add(&mut self, path: &[Key]) -> bool {
        let Some((key, rest)) = path.split_first() else { return false };
        let is_new = !self.0.contains_key(&Self::label(key));
        self.0.entry(Self::label(key)).or_default().add(rest) || is_new
    }

    fn at(&self, path: &[Key]) -> Option<&Self> {
        path.iter().try_fold(self, |paths, key| paths.0.get(&Self::label(key)))
    }
}

/// The path of the array, object or string that an edit changes, from Automerge's root, and the key in that.
fn target(edit: &JsonEdit) -> (Vec<Key>, Option<Key>) {
    let mut path = [&[Key::Member(DOCUMENT.into())], &edit.path[..]].concat();
    let key = path.pop_if(|_| !matches!(edit.action, Action::Splice(..)));
    (path, key)
}

fn prop(key: &Key) -> Prop {
    match key {
        Key::Member(key) => key.into(),
        Key::Element(index) => (*index).into(),
    }
}

impl JsonMerger {
    pub fn new(first: Json) -> Self {
        Self { first, paths: Paths::default(), updates: Vec::new(), edit_bytes: 0, replica: None }
    }

    pub fn heap_bytes(&self) -> usize {
        let values = self.replica.as_ref().map_or(0, |replica| replica.values.0.len());
        self.first.len() + 2 * self.edit_bytes + self.updates.len() * UPDATE_BYTES + values * VALUE_BYTES
    }

    /// Adds the graph's next update.
    pub fn add(&mut self, parents: &[Node], edits: Vec<JsonEdit>) {
        for edit in &edits {
            self.edit_bytes += edit.heap_bytes();
            if self.paths.add(&target(edit).0) {
                self.replica = None;
            }
        }
        self.updates.push((parents.into(), edits));
    }

    /// The edits from one version to a later one. Returns `None` if an update does not fit its parents.
    pub fn edits_between(&mut self, graph: &Graph, from: &[Node], to: &[Node]) -> Option<Vec<JsonEdit>> {
        let mut replica = self.replica.take().or_else(|| Replica::new(&self.first, &self.paths))?;
        for (parents, edits) in &self.updates[replica.updates.len()..] {
            replica.add(&self.paths, parents, edits)?;
        }
        let replica = &*self.replica.insert(replica);
        let changed =
            graph.difference(from, to).into_iter().flatten().flat_map(|node| &replica.updates[node].1).collect();
        let mut differ = Differ { replica, heads: [from, to].map(|it| replica.heads(it)), changed, edits: Vec::new() };
        differ.compare_members(&ROOT, &mut Vec::new())?;
        differ.edits.iter_mut().for_each(|edit| drop(edit.path.remove(0)));
        Some(differ.edits)
    }
}

impl Values {
    /// `paths` are those below the value, if any edit has reached into it.
    fn import(&mut self, mut value: Json, paths: Option<&Paths>) -> hydrate::Value {
        if let Some(paths) = paths {
            if let Some(text) = value.to_text() {
                return hydrate::Value::Text(hydrate::Text::new(ENCODING, text));
            }
            if let Some(children) = value.children() {
                let imported = children.in_order().into_iter().map(|(key, child)| {
                    let key = key.map(String::from);
                    let child = self.import(child.clone(), paths.0.get(&key));
                    (key.unwrap_or_default(), child)
                });
                return match children {
                    Children::Members(..) => hydrate::Value::Map(imported.collect::<HashMap<_, _>>().into()),
                    Children::Elements(_) => {
                        hydrate::Value::List(imported.map(|(_, it)| it).collect::<Vec<_>>().into())
                    }
                };
            }
        }
        self.0.push(value);
        hydrate::Value::Scalar((self.0.len() as u64 - 1).into())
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
        let below = |key: &Key| paths.at(&path)?.0.get(&Paths::label(key));
        let mut value = Json::Unparsed(edit.content());
        match (&edit.action, key) {
            (Action::Set(_), Some(key)) => match self.import(value, below(&key)) {
                hydrate::Value::Scalar(number) => change.put(&object, prop(&key), number),
                parsed => change.batch_create_object(&object, prop(&key), &parsed, false).map(drop),
            },
            (Action::Splice(range, _), _) if let Some(text) = value.to_text() => {
                change.splice_text(&object, range.start, range.len() as isize, &text)
            }
            (Action::Splice(range, _), _) => {
                let import = |(_, added): (_, &Json)| self.import(added.clone(), below(&Key::Element(0)));
                change.splice(
                    &object,
                    range.start,
                    range.len() as isize,
                    value.children()?.in_order().into_iter().map(import),
                )
            }
            (_, key) => change.delete(&object, prop(&key?)),
        }
        .ok()
    }
}

impl Replica {
    fn new(first: &Json, paths: &Paths) -> Option<Self> {
        let (mut crdt, mut values) = (Automerge::new_with_encoding(ENCODING), Values::default());
        let mut change = crdt.transaction();
        values.edit(&mut change, paths, &JsonEdit::new(&[], Action::Set(first.to_bytes())), &mut Vec::new())?;
        let first_heads = vec![change.commit().0?];
        Some(Self { crdt, values, first_heads, updates: Vec::new() })
    }

    fn heads(&self, version: &[Node]) -> Vec<ChangeHash> {
        let mut heads: Vec<ChangeHash> = version.iter().flat_map(|&node| &self.updates[node].0).copied().collect();
        heads.sort();
        heads.dedup();
        if heads.is_empty() { self.first_heads.clone() } else { heads }
    }

    fn add(&mut self, paths: &Paths, parents: &[Node], edits: &[JsonEdit]) -> Option<()> {
        let (heads, mut passed) = (self.heads(parents), Vec::new());
        let mut change = self.crdt.transaction_at(PatchLog::inactive(), &heads).ok()?;
        edits.iter().try_for_each(|edit| self.values.edit(&mut change, paths, edit, &mut passed))?;
        self.updates.push((change.commit().0.map_or(heads, |hash| vec![hash]), passed));
        Some(())
    }
}

/// Compares two versions by the ids of their values. Automerge's own comparison would go through the whole document.
struct Differ<'a> {
    replica: &'a Replica,
    heads: [Vec<ChangeHash>; 2],
    /// Only these objects can differ.
    changed: HashSet<&'a ObjId>,
    edits: Vec<JsonEdit>,
}

type Child<'a> = (ObjId, ValueRef<'a>);

impl<'a> Differ<'a> {
    fn members(&self, object: &ObjId, side: usize) -> BTreeMap<String, Child<'a>> {
        let members = self.replica.crdt.map_range_at(object, .., &self.heads[side]);
        members.map(|member| (member.key.to_string(), (member.id(), member.value))).collect()
    }

    fn elements(&self, array: &ObjId, side: usize) -> Vec<Child<'a>> {
        self.replica.crdt.list_range_at(array, .., &self.heads[side]).map(|it| (it.id(), it.value)).collect()
    }

    /// For a value that both versions have.
    fn compare(&mut self, (id, value): &Child, key: Key, path: &mut Vec<Key>) -> Option<()> {
        let (ValueRef::Object(kind), true) = (value, self.changed.contains(id)) else { return Some(()) };
        path.push(key);
        match kind {
            ObjType::List => self.compare_elements(id, path)?,
            ObjType::Text => {
                let [old, new] = self.heads.each_ref().map(|heads| self.replica.crdt.text_at(id, heads).ok());
                self.edits.extend(string_edits(&old?, &new?).into_iter().map(|splice| JsonEdit::new(path, splice)));
            }
            _ => self.compare_members(id, path)?,
        }
        path.pop().map(drop)
    }

    fn compare_members(&mut self, object: &ObjId, path: &mut Vec<Key>) -> Option<()> {
        let (mut old, below) = (self.members(object, 0), |path: &[Key], key| [path, &[Key::Member(key)]].concat());
        for (key, new) in self.members(object, 1) {
            if old.remove(&key).is_some_and(|old| old.0 == new.0) {
                self.compare(&new, Key::Member(key), path)?;
            } else {
                self.edits.push(JsonEdit { path: below(path, key), action: Action::Set(self.export(&new)?) });
            }
        }
        self.edits.extend(old.into_keys().map(|key| JsonEdit { path: below(path, key), action: Action::Remove }));
        Some(())
    }

    /// The elements that both versions have are in the same order in both.
    fn compare_elements(&mut self, array: &ObjId, path: &mut Vec<Key>) -> Option<()> {
        let (old, new) = (self.elements(array, 0), self.elements(array, 1));
        let old_indexes: HashMap<&ObjId, usize> = old.iter().map(|(id, _)| id).zip(0..).collect();
        let kept = new.iter().enumerate().filter_map(|(index, (id, _))| Some((*old_indexes.get(id)?, index)));
        let (mut old_next, mut next) = (0, 0);
        for (old_index, index) in kept.chain([(old.len(), new.len())]) {
            let (gone, added) = (old_index.checked_sub(old_next)?, &new[next..index]);
            if gone > 0 || !added.is_empty() {
                self.edits.push(JsonEdit::new(path, Action::Splice(next..next + gone, self.export_array(added)?)));
            }
            if let Some(element) = new.get(index) {
                self.compare(element, Key::Element(index), path)?;
            }
            (old_next, next) = (old_index + 1, index + 1);
        }
        Some(())
    }

    /// The text of a value in the later version.
    fn export(&self, (id, value): &Child) -> Option<Bytes> {
        let quoted = |text: String| Json::of(&text.into()).to_bytes();
        match value {
            ValueRef::Scalar(ScalarValueRef::Uint(number)) => {
                Some(self.replica.values.0.get(*number as usize)?.to_bytes())
            }
            ValueRef::Scalar(_) => None,
            ValueRef::Object(ObjType::Text) => self.replica.crdt.text_at(id, &self.heads[1]).ok().map(quoted),
            ValueRef::Object(ObjType::List) => self.export_array(&self.elements(id, 1)),
            ValueRef::Object(_) => {
                let member = |(key, value)| Some([quoted(key), self.export(&value)?].join(&b':').into());
                enclosed(b"{}", self.members(id, 1).into_iter().map(member))
            }
        }
    }

    fn export_array(&self, elements: &[Child]) -> Option<Bytes> {
        enclosed(b"[]", elements.iter().map(|element| self.export(element)))
    }
}

fn enclosed(brackets: &[u8; 2], parts: impl Iterator<Item = Option<Bytes>>) -> Option<Bytes> {
    Some([&brackets[..1], &parts.collect::<Option<Vec<_>>>()?.join(&b','), &brackets[1..]].concat().into())
}
