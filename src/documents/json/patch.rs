//! Turning ranges, JSON Patches (RFC 6902) and merge patches (RFC 7396) into edits.

use bytes::Bytes;
use bytesize::ByteSize;
use json_patch::PatchOperation;
use json_patch::jsonptr::Pointer;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::edit::{Action, JsonEdit, Key};
use super::equality::are_equal;
use super::tree::{self, Children, Json};
use crate::documents::error::Error;
use crate::documents::span::Step;
use crate::documents::work_budget::WorkBudget;
use crate::protocol::{self, ContentType};

/// The most that serde_json parses, so that a document which a patch has made can take the next.
const MAX_DEPTH: usize = 127;
const MAX_OPERATIONS: usize = 10_000;

/// Applies the patches of one update in turn, and collects their edits.
pub struct Patcher {
    pub root: Json,
    pub edits: Vec<JsonEdit>,
    max_bytes: usize,
    /// How much more may be added, copied or moved. Forty copies of the root would otherwise fill any memory.
    allowance: usize,
    work_budget: WorkBudget,
}

/// What kind of value a path leads to. An array has its length.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Object,
    Array(usize),
    Other,
}

impl Patcher {
    pub fn new(root: Json, max_bytes: usize) -> Self {
        Self { root, edits: Vec::new(), max_bytes, allowance: max_bytes, work_budget: WorkBudget::for_limit(max_bytes) }
    }

    /// Replaces what a range names. Empty content deletes it.
    pub fn replace(&mut self, steps: &[Step], content: &[u8]) -> Result<(), Error> {
        let missing = |step| Error::OutOfRange(format!("the document has nothing at step {step} of the path"));
        let value: Option<Value> = (!content.is_empty()).then(|| self.read(content)).transpose()?;
        let Some((last, above)) = steps.split_last() else {
            let refuse = || Error::Unfit("a JSON document cannot be empty; DELETE removes it".into());
            return self.set(&[], &value.ok_or_else(refuse)?);
        };
        let path = self.resolve(above).map_err(missing)?;
        if let Some(slice) = last.as_slice().filter(|_| self.shape(&path) != Some(Shape::Object)) {
            let unfit = |sort: &str| Error::Unfit(format!("a slice of {sort} is replaced by {sort}"));
            let (range, added) = if let Some(Shape::Array(len)) = self.shape(&path) {
                let added = Some(value.unwrap_or(Value::Array(Vec::new()))).filter(Value::is_array);
                (slice.within(len, "elements"), added.ok_or_else(|| unfit("an array"))?)
            } else {
                // JavaScript's strings count in UTF-16, and so do these ranges.
                let text = self.root.visit(&path, |text| text.to_text()).ok_or_else(|| missing(steps.len()))?;
                self.work_budget.spend(8 * text.len())?;
                let added = Some(value.unwrap_or("".into())).filter(Value::is_string);
                (
                    slice.within(text.encode_utf16().count(), "UTF-16 code units"),
                    added.ok_or_else(|| unfit("a string"))?,
                )
            };
            let action = Action::Splice(range?, self.admit(&path, &added)?);
            return self.edit(&path, action).ok_or_else(|| Error::OutOfRange("the range splits a character".into()));
        }
        let path = self.child(&path, last).ok_or_else(|| missing(steps.len()))?;
        match value {
            Some(value) => self.set(&path, &value).map_err(|error| match error {
                Error::OutOfRange(_) => missing(steps.len()),
                other => other,
            }),
            None => self.remove(&path).ok_or_else(|| missing(steps.len())),
        }
    }

    pub fn json_patch(&mut self, content: &[u8]) -> Result<(), Error> {
        let operations: Vec<PatchOperation> = self.read(content)?;
        if operations.len() > MAX_OPERATIONS {
            return Err(Error::Malformed(format!("a JSON Patch may have {MAX_OPERATIONS} operations")));
        }
        for (operation, number) in operations.iter().zip(1..) {
            self.operate(operation).map_err(|error| error.within(&format!("operation {number}")))?;
        }
        Ok(())
    }

    pub fn merge_patch(&mut self, content: &[u8]) -> Result<(), Error> {
        let patch = self.read(content)?;
        self.merge(&mut Vec::new(), patch)
    }

    fn merge(&mut self, path: &mut Vec<Key>, mut patch: Value) -> Result<(), Error> {
        let (Value::Object(members), Some(Shape::Object)) = (&mut patch, self.shape(path)) else {
            drop_null_members(&mut patch);
            return self.set(path, &patch);
        };
        for (key, value) in std::mem::take(members) {
            path.push(Key::Member(key));
            self.work_budget.spend_on_path(path.iter().map(Key::heap_bytes).sum())?;
            match value {
                // It is no fault if the member is missing.
                Value::Null => self.remove(path).unwrap_or_default(),
                value => self.merge(path, value)?,
            }
            path.pop();
        }
        Ok(())
    }

    fn operate(&mut self, operation: &PatchOperation) -> Result<(), Error> {
        let pointer = operation.path();
        match operation {
            PatchOperation::Add(add) => self.add(pointer, &add.value),
            PatchOperation::Replace(replace) => self.find(pointer).and_then(|path| self.set(&path, &replace.value)),
            PatchOperation::Remove(_) => self.take(pointer),
            PatchOperation::Copy(copy) => self.get(&copy.from).and_then(|value| self.add(pointer, &value)),
            PatchOperation::Move(shift) if *shift.from == *pointer => self.find(pointer).map(drop),
            PatchOperation::Move(shift) if pointer.starts_with(&shift.from) => {
                Err(Error::Unfit(format!("at {:?}, a value cannot be moved into itself", pointer.as_str())))
            }
            PatchOperation::Move(shift) => {
                let value = self.get(&shift.from)?;
                self.take(&shift.from).and_then(|()| self.add(pointer, &value))
            }
            PatchOperation::Test(test) if are_equal(&self.get(pointer)?, &test.value) => Ok(()),
            PatchOperation::Test(_) => Err(Error::TestFailed(format!("at {:?}, the value differs", pointer.as_str()))),
        }
    }

    /// In an array this inserts, and elsewhere it replaces.
    fn add(&mut self, pointer: &Pointer, value: &Value) -> Result<(), Error> {
        let Some((above, last)) = pointer.split_back() else { return self.set(&[], value) };
        let path = self.find(above).map_err(|_| invalid(pointer))?;
        match self.shape(&path) {
            Some(Shape::Object) => self.set(&[&path[..], &[Key::Member(last.decoded().into())]].concat(), value),
            Some(Shape::Array(len)) => {
                let index = last.to_index().ok().and_then(|index| index.for_len_incl(len).ok());
                let index = index.ok_or_else(|| invalid(pointer))?;
                let added = self.admit(&path, &Value::Array(vec![value.clone()]))?;
                self.edit(&path, Action::Splice(index..index, added)).ok_or_else(|| invalid(pointer))
            }
            _ => Err(invalid(pointer)),
        }
    }

    fn take(&mut self, pointer: &Pointer) -> Result<(), Error> {
        self.find(pointer).and_then(|path| self.remove(&path).ok_or_else(|| invalid(pointer)))
    }

    fn get(&mut self, pointer: &Pointer) -> Result<Value, Error> {
        let path = self.find(pointer)?;
        let found = self.root.visit(&path, |found| Some(found.clone())).ok_or_else(|| invalid(pointer))?;
        self.work_budget.spend(8 * found.len())?;
        found.to_value()
    }

    fn find(&mut self, pointer: &Pointer) -> Result<Vec<Key>, Error> {
        let steps: Vec<Step> = pointer.tokens().map(|token| Step::Token(token.decoded().into())).collect();
        self.resolve(&steps).map_err(|_| invalid(pointer))
    }

    /// The path of an existing value, or else the number of the first step that leads nowhere.
    fn resolve(&mut self, steps: &[Step]) -> Result<Vec<Key>, usize> {
        steps.iter().zip(1..).try_fold(Vec::new(), |path, (step, number)| {
            self.child(&path, step).filter(|path| self.root.visit(path, |_| Some(())).is_some()).ok_or(number)
        })
    }

    /// The path of a child, which need not exist.
    fn child(&mut self, path: &[Key], step: &Step) -> Option<Vec<Key>> {
        let key = match self.shape(path)? {
            Shape::Object => Key::Member(step.as_key()?.into()),
            Shape::Array(len) => Key::Element(step.as_element()?.within(len)?),
            Shape::Other => return None,
        };
        Some([path, &[key]].concat())
    }

    fn shape(&mut self, path: &[Key]) -> Option<Shape> {
        self.root.visit(path, |value| {
            Some(match value.children() {
                Some(Children::Members(..)) => Shape::Object,
                Some(Children::Elements(elements)) => Shape::Array(elements.len()),
                None => Shape::Other,
            })
        })
    }

    fn set(&mut self, path: &[Key], value: &Value) -> Result<(), Error> {
        let action = Action::Set(self.admit(path, value)?);
        self.edit(path, action).ok_or_else(|| Error::OutOfRange("the document has nothing at that path".into()))
    }

    fn remove(&mut self, path: &[Key]) -> Option<()> {
        match path.split_last()? {
            (&Key::Element(index), array) => self.edit(array, Action::Splice(index..index + 1, "[]".into())),
            (Key::Member(_), _) => self.edit(path, Action::Remove),
        }
    }

    fn edit(&mut self, path: &[Key], action: Action) -> Option<()> {
        let edit = JsonEdit::new(path, action);
        self.root.edit(&edit).map(|()| self.edits.push(edit))
    }

    pub fn read<T: DeserializeOwned>(&self, content: &[u8]) -> Result<T, Error> {
        if content.len() > self.max_bytes {
            return Err(self.too_large());
        }
        let text = protocol::json::decode(content, &ContentType::json())?;
        tree::parse(text.as_bytes(), |error| Error::Malformed(format!("its content is not valid: {error}")))
    }

    /// The text of a value that is to go at `path`, if the limits allow that.
    fn admit(&mut self, path: &[Key], value: &Value) -> Result<Bytes, Error> {
        let text = Json::of(value).to_bytes();
        tree::check_addition(path, &text)?;
        self.allowance = self.allowance.checked_sub(text.len()).ok_or_else(|| self.too_large())?;
        let is_too_deep = path.len() + depth(value) > MAX_DEPTH;
        if is_too_deep { Err(Error::Unfit(format!("values may be nested {MAX_DEPTH} deep"))) } else { Ok(text) }
    }

    fn too_large(&self) -> Error {
        Error::TooLarge(ByteSize(self.max_bytes as u64))
    }
}

fn invalid(pointer: &Pointer) -> Error {
    Error::OutOfRange(format!("at {:?}, the document has no such place", pointer.as_str()))
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(elements) => 1 + elements.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

fn drop_null_members(value: &mut Value) {
    if let Value::Object(members) = value {
        members.retain(|_, member| !member.is_null());
        members.values_mut().for_each(drop_null_members);
    }
}
