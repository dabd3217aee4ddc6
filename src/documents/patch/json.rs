//! Patching JSON, by range and by JSON Patch. Numbers keep their digits, and white space is dropped.

use bytes::Bytes;
use bytesize::ByteSize;
use json_patch::jsonptr::Pointer;
use json_patch::{PatchErrorKind, PatchOperation};
use serde::de::IgnoredAny;
use serde_json::Value;

use super::WorkBudget;
use crate::documents::error::Error;
use crate::documents::span::Step;
use crate::protocol::{self, ContentType};

/// The most that serde_json parses, so that a document which a patch has made can take the next.
const MAX_DEPTH: usize = 127;
const MAX_OPERATIONS: usize = 10_000;

pub fn check(text: &[u8]) -> Result<(), String> {
    let text = str::from_utf8(text).map_err(|error| error.to_string())?;
    serde_json::from_str::<IgnoredAny>(text).map(drop).map_err(|error| error.to_string())
}

pub struct Document {
    /// Null in a new document.
    root: Value,
    max_bytes: usize,
    /// How much more may be added, copied or moved. Forty copies of the root would otherwise fill any memory.
    allowance: usize,
    work_budget: WorkBudget,
}

impl Document {
    pub fn parse(text: &[u8], max_bytes: usize) -> Result<Self, Error> {
        let root = if text.is_empty() { Ok(Value::Null) } else { serde_json::from_slice(unmarked(text)?) };
        let root = root.map_err(|error| Error::Unfit(format!("the document cannot be patched as JSON: {error}")))?;
        Ok(Self { root, max_bytes, allowance: max_bytes, work_budget: WorkBudget::for_limit(max_bytes) })
    }

    pub fn into_bytes(self) -> Result<Bytes, Error> {
        let text = serde_json::to_vec(&self.root).map_err(|error| Error::Unfit(error.to_string()))?;
        Ok(text.into_boxed_slice().into())
    }

    /// Empty content deletes.
    pub fn replace(&mut self, path: &[Step], content: &[u8]) -> Result<(), Error> {
        let value: Option<Value> = (!content.is_empty()).then(|| self.read(content)).transpose()?;
        self.admit(path.len(), value.as_ref().map_or((0, 0), measure))?;
        let Some((last, above)) = path.split_last() else {
            self.root =
                value.ok_or_else(|| Error::Unfit("a JSON document cannot be empty; DELETE removes it".into()))?;
            return Ok(());
        };
        let mut parent = &mut self.root;
        for (step, number) in above.iter().zip(1..) {
            parent = child(parent, step).ok_or_else(|| missing(number))?;
        }
        self.work_budget.spend(cost_of_shifting(parent))?;
        replace_within(parent, last, value).unwrap_or_else(|| Err(missing(path.len())))
    }

    pub fn patch(&mut self, content: &[u8]) -> Result<(), Error> {
        let operations: Vec<PatchOperation> = self.read(content)?;
        if operations.len() > MAX_OPERATIONS {
            return Err(Error::Malformed(format!("a JSON Patch may have {MAX_OPERATIONS} operations")));
        }
        for (operation, number) in operations.iter().zip(1..) {
            self.operate(operation).map_err(|error| error.within(&format!("operation {number}")))?;
        }
        Ok(())
    }

    fn operate(&mut self, operation: &PatchOperation) -> Result<(), Error> {
        let placed = match operation {
            PatchOperation::Add(add) => Some(&add.value),
            PatchOperation::Replace(replace) => Some(&replace.value),
            PatchOperation::Copy(copy) => self.root.pointer(copy.from.as_str()),
            PatchOperation::Move(shift) => self.root.pointer(shift.from.as_str()),
            PatchOperation::Remove(_) | PatchOperation::Test(_) => None,
        };
        if let Some(extent) = placed.map(measure) {
            self.admit(operation.path().count(), extent)?;
        }
        let taken = match operation {
            PatchOperation::Remove(remove) => Some(&*remove.path),
            PatchOperation::Move(shift) => Some(&*shift.from),
            _ => None,
        };
        for (parent, _) in taken.into_iter().chain([operation.path()]).filter_map(Pointer::split_back) {
            self.work_budget.spend(self.root.pointer(parent.as_str()).map_or(0, cost_of_shifting))?;
        }
        // The crate fills the gap with the last member, which keeps the order only if that is the one to go.
        if let Some((parent, key)) = taken.and_then(Pointer::split_back)
            && let Some(Value::Object(members)) = self.root.pointer_mut(parent.as_str())
            && let Some((key, value)) = members.shift_remove_entry(&*key.decoded())
        {
            members.insert(key, value);
        }
        // This one does not undo a failed patch, and the whole value is dropped then anyway.
        json_patch::patch_unsafe(&mut self.root, std::slice::from_ref(operation)).map_err(|error| {
            let cause = format!("at {:?}, {}", error.path.as_str(), error.kind);
            match error.kind {
                PatchErrorKind::TestFailed => Error::TestFailed(cause),
                PatchErrorKind::InvalidPointer | PatchErrorKind::InvalidFromPointer => Error::OutOfRange(cause),
                _ => Error::Unfit(cause),
            }
        })
    }

    fn read<T: serde::de::DeserializeOwned>(&self, content: &[u8]) -> Result<T, Error> {
        if content.len() > self.max_bytes {
            return Err(self.too_large());
        }
        let text = protocol::json::decode(content, &ContentType::json())?;
        serde_json::from_slice(unmarked(text.as_bytes())?)
            .map_err(|error| Error::Malformed(format!("its content is not valid: {error}")))
    }

    fn admit(&mut self, steps: usize, (size, depth): (usize, usize)) -> Result<(), Error> {
        self.allowance = self.allowance.checked_sub(size).ok_or_else(|| self.too_large())?;
        let is_too_deep = steps + depth > MAX_DEPTH;
        if is_too_deep { Err(Error::Unfit(format!("values may be nested {MAX_DEPTH} deep"))) } else { Ok(()) }
    }

    fn too_large(&self) -> Error {
        Error::TooLarge(ByteSize(self.max_bytes as u64))
    }
}

/// serde_json takes objects with such a key for values of its own, and would change them.
fn unmarked(text: &[u8]) -> Result<&[u8], Error> {
    const SERDE_PREFIX: &str = "\"$serde_json::private::";
    let refuse = |_| Err(Error::Unfit(format!("JSON that holds {SERDE_PREFIX}…\" can be replaced, but not patched")));
    memchr::memmem::find(text, SERDE_PREFIX.as_bytes()).map_or(Ok(text), refuse)
}

/// In bytes moved, or their like.
fn cost_of_shifting(parent: &Value) -> usize {
    match parent {
        Value::Array(elements) => size_of_val(&elements[..]) / 4,
        Value::Object(members) => members.len() * size_of::<Value>(),
        Value::String(text) => 8 * text.len(),
        _ => 0,
    }
}

/// A lower bound on its size as text, and its depth.
fn measure(value: &Value) -> (usize, usize) {
    let add = |(size, depth): (usize, usize), (key, value): (usize, &Value)| {
        let (inner_size, inner_depth) = measure(value);
        (size + key + inner_size + 1, depth.max(inner_depth + 1))
    };
    match value {
        Value::Array(elements) => elements.iter().map(|element| (0, element)).fold((1, 1), add),
        Value::Object(members) => members.iter().map(|(key, value)| (key.len() + 3, value)).fold((1, 1), add),
        Value::String(text) => (text.len() + 2, 0),
        Value::Number(number) => (number.as_str().len(), 0),
        Value::Null | Value::Bool(_) => (4, 0),
    }
}

fn child<'a>(parent: &'a mut Value, step: &Step) -> Option<&'a mut Value> {
    match parent {
        Value::Object(members) => members.get_mut(step.as_key()?),
        Value::Array(elements) => step.as_element()?.within(elements.len()).and_then(|index| elements.get_mut(index)),
        _ => None,
    }
}

/// Returns `None` if the step leads nowhere.
fn replace_within(parent: &mut Value, step: &Step, value: Option<Value>) -> Option<Result<(), Error>> {
    let unfit = |sort: &str| Error::Unfit(format!("a slice of {sort} is replaced by {sort}"));
    match (parent, step.as_slice(), value) {
        (Value::Object(members), _, Some(value)) => drop(members.insert(step.as_key()?.into(), value)),
        (Value::Object(members), _, None) => drop(members.shift_remove(step.as_key()?)?),
        (Value::Array(elements), None, value) => {
            let index = step.as_element()?.within(elements.len()).filter(|&index| index < elements.len())?;
            elements.splice(index..=index, value);
        }
        (Value::Array(elements), Some(slice), value) => {
            let Value::Array(added) = value.unwrap_or(Value::Array(Vec::new())) else {
                return Some(Err(unfit("an array")));
            };
            return Some(slice.within(elements.len(), "elements").map(|range| drop(elements.splice(range, added))));
        }
        // JavaScript's strings count in UTF-16, and so do these ranges.
        (Value::String(text), Some(slice), value) => {
            let Value::String(added) = value.unwrap_or("".into()) else { return Some(Err(unfit("a string"))) };
            let mut units: Vec<u16> = text.encode_utf16().collect();
            return Some(slice.within(units.len(), "UTF-16 code units").and_then(|range| {
                units.splice(range, added.encode_utf16());
                *text =
                    String::from_utf16(&units).map_err(|_| Error::OutOfRange("the range splits a character".into()))?;
                Ok(())
            }));
        }
        _ => return None,
    }
    Some(Ok(()))
}

fn missing(step: usize) -> Error {
    Error::OutOfRange(format!("the document has nothing at step {step} of the path"))
}
