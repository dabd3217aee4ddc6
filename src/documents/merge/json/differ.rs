//! Finding the edits between two versions in Automerge's copy of a document.

use std::collections::{BTreeMap, HashMap, HashSet};

use automerge::{ChangeHash, ObjId, ObjType, ROOT, ReadDoc, ScalarValueRef, ValueRef};
use bytes::Bytes;

use super::replica::Replica;
use crate::documents::json::{Action, Json, JsonEdit, Key, string_edits};

/// Compares two versions by the ids of their values. Automerge's own comparison would go through the whole document.
pub struct Differ<'a> {
    replica: &'a Replica,
    heads: [Vec<ChangeHash>; 2],
    /// Only these objects can differ.
    changed: HashSet<&'a ObjId>,
    edits: Vec<JsonEdit>,
}

type Child<'a> = (ObjId, ValueRef<'a>);

impl<'a> Differ<'a> {
    pub fn edits_between(
        replica: &'a Replica,
        heads: [Vec<ChangeHash>; 2],
        changed: HashSet<&'a ObjId>,
    ) -> Option<Vec<JsonEdit>> {
        let mut differ = Self { replica, heads, changed, edits: Vec::new() };
        differ.compare_members(&ROOT, &mut Vec::new())?;
        differ.edits.iter_mut().for_each(|edit| drop(edit.path.remove(0)));
        Some(differ.edits)
    }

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
                Some(self.replica.values.by_number.get(*number as usize)?.to_bytes())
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
