//! Making one edit in Automerge, within the limits on what an update may ask of it.

use std::collections::HashMap;

use automerge::transaction::{Transactable, Transaction};
use automerge::{ObjId, Prop, ROOT, ReadDoc, TextEncoding, hydrate};

use super::paths::{DOCUMENT, Paths, target};
use crate::documents::json::{Action, Children, Json, JsonEdit, Key};
use crate::documents::merge::window::MAX_MERGER_BYTES;

/// JavaScript's strings count in UTF-16, and so do the ranges of JSON.
pub const ENCODING: TextEncoding = TextEncoding::Utf16CodeUnit;
/// Estimates of the memory that Automerge needs while it takes in a value, and a character.
const IMPORTED_VALUE_BYTES: usize = 1024;
const IMPORTED_CHARACTER_BYTES: usize = 300;

/// The values that an edit has met, by their ids in Automerge.
#[derive(Default)]
pub struct Touched {
    /// The objects on its path, from the outside in.
    pub passed: Vec<ObjId>,
    pub replaced: Vec<ObjId>,
    pub set: Option<ObjId>,
}

/// The values that Automerge knows only by their number. No two have the same, since it would skip an edit that seems to
/// change nothing, and the result would then depend on which values are numbers.
#[derive(Default)]
pub struct Values {
    pub by_number: Vec<Json>,
    /// For each array and string that has been edited, the most elements or characters that it has had in all.
    lengths: HashMap<ObjId, usize>,
    pub cost: Cost,
}

/// What the current update has asked of Automerge so far.
#[derive(Default)]
pub struct Cost {
    bytes: usize,
    /// The elements and characters that it has had to go through, and how many it may, if they count.
    steps: usize,
    max_steps: Option<usize>,
}

impl Cost {
    pub fn with_max_steps(max_steps: Option<usize>) -> Self {
        Self { max_steps, ..Self::default() }
    }

    pub fn is_too_large(&self) -> bool {
        self.bytes > MAX_MERGER_BYTES
    }

    pub fn is_too_slow(&self) -> bool {
        self.max_steps.is_some_and(|most| self.steps > most)
    }

    fn add(&mut self, bytes: usize, steps: usize) -> Option<()> {
        (self.bytes, self.steps) = (self.bytes.saturating_add(bytes), self.steps.saturating_add(steps));
        (!self.is_too_large() && !self.is_too_slow()).then_some(())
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

    /// Makes the document, without going through more of it than the paths lead to.
    pub fn create(&mut self, change: &mut Transaction, paths: &Paths, first: &Json) -> Option<()> {
        let key = Key::Member(DOCUMENT.into());
        self.set(change, (&ROOT, &key), first.clone(), paths.below(&Paths::label(&key)))
    }

    fn set(
        &mut self,
        change: &mut Transaction,
        (object, key): (&ObjId, &Key),
        value: Json,
        paths: Option<&Paths>,
    ) -> Option<()> {
        match self.import(value, paths)? {
            hydrate::Value::Scalar(number) => change.put(object, prop(key), number).ok(),
            parsed => change.batch_create_object(object, prop(key), &parsed, false).ok().map(drop),
        }
    }

    pub fn edit(&mut self, change: &mut Transaction, paths: &Paths, edit: &JsonEdit) -> Option<Touched> {
        let ((path, key), mut object, mut touched) = (target(edit), ROOT, Touched::default());
        for key in &path {
            self.count_search(change, &object, key)?;
            object = change.get(&object, prop(key)).ok()??.1;
            touched.passed.push(object.clone());
        }
        if let Some(key) = &key {
            self.count_search(change, &object, key)?;
            touched.replaced = change.get_all(&object, prop(key)).ok()?.into_iter().map(|(_, id)| id).collect();
        }
        let below = |key: &Key| paths.at(&path)?.below(&Paths::label(key));
        let mut value = Json::Unparsed(edit.content());
        match (&edit.action, &key) {
            (Action::Set(_), Some(key)) => {
                self.set(change, (&object, key), value, below(key))?;
                touched.set = Some(change.get(&object, prop(key)).ok()??.1);
            }
            (Action::Splice(range, _), _) if let Some(text) = value.to_text() => {
                self.cost.add(text.chars().count() * IMPORTED_CHARACTER_BYTES, 0)?;
                self.count_splice(change, &object, range.len(), text.len())?;
                change.splice_text(&object, range.start, range.len() as isize, &text).ok()?;
            }
            (Action::Splice(range, _), _) => {
                let import = |(_, added): (_, &Json)| self.import(added.clone(), below(&Key::Element(0)));
                let added: Vec<_> = value.children()?.in_order().into_iter().map(import).collect::<Option<_>>()?;
                self.count_splice(change, &object, range.len(), added.len())?;
                change.splice(&object, range.start, range.len() as isize, added).ok()?;
            }
            (_, key) => change.delete(&object, prop(key.as_ref()?)).ok()?,
        }
        Some(touched)
    }

    fn count_search(&mut self, change: &Transaction, object: &ObjId, key: &Key) -> Option<()> {
        if let Key::Element(_) = key { self.count_splice(change, object, 0, 0) } else { Some(()) }
    }
}
