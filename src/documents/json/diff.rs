//! The edits that turn one JSON value into another, for a writer who has sent a whole body.

use serde_json::Value;

use super::edit::{Action, JsonEdit, Key};
use super::tree::Json;
use crate::documents::diff::{hunks, text_hunks};
use crate::documents::error::Error;
use crate::documents::work_budget::WorkBudget;

pub fn edits_between(old: &Value, new: &Value, work_budget: WorkBudget) -> Result<Vec<JsonEdit>, Error> {
    let mut differ = Differ { path: Vec::new(), edits: Vec::new(), work_budget };
    differ.compare(old, new).map(|()| differ.edits)
}

/// The splices that turn one string into another, from the back, so that none moves the next.
pub fn string_edits(old: &str, new: &str) -> Vec<Action> {
    /// Each splice costs as much as the string is long, so a string with more changes than this gets one for them all.
    const MAX_SPLICES: usize = 64;
    let mut hunks = text_hunks(old, new);
    if let [first, .., last] = &hunks[..]
        && hunks.len() > MAX_SPLICES
    {
        hunks = vec![(first.0.start..last.0.end, first.1.start..last.1.end)];
    }
    let units = |end: usize| old[..end].encode_utf16().count();
    let splice = |(gone, added): (std::ops::Range<usize>, _)| {
        Action::Splice(units(gone.start)..units(gone.end), Json::of(&Value::from(&new[added] as &str)).to_bytes())
    };
    hunks.into_iter().rev().map(splice).collect()
}

struct Differ {
    path: Vec<Key>,
    edits: Vec<JsonEdit>,
    work_budget: WorkBudget,
}

impl Differ {
    fn compare(&mut self, old: &Value, new: &Value) -> Result<(), Error> {
        match (old, new) {
            _ if old == new => Ok(()),
            (Value::Object(old), Value::Object(new)) => {
                for key in old.keys().filter(|key| !new.contains_key(*key)) {
                    self.below(Key::Member(key.clone()), |differ| differ.add(Action::Remove))?;
                }
                new.iter().try_for_each(|(key, new)| {
                    self.below(Key::Member(key.clone()), |differ| match old.get(key) {
                        Some(old) => differ.compare(old, new),
                        None => differ.set(new),
                    })
                })
            }
            (Value::Array(old), Value::Array(new)) => self.compare_arrays(old, new),
            (Value::String(old), Value::String(text)) => {
                let splices = string_edits(old, text);
                // A word that gives way to another, as a status or a date does, must not mix with a concurrent one.
                let replaces = |splice: &Action| matches!(splice, Action::Splice(gone, added) if !gone.is_empty() && added != "\"\"");
                if !old.contains(char::is_whitespace) && splices.iter().any(replaces) {
                    return self.set(new);
                }
                splices.into_iter().try_for_each(|splice| self.add(splice))
            }
            _ => self.set(new),
        }
    }

    /// Where as many elements come as go, each is taken for a change of the one in its place.
    fn compare_arrays(&mut self, old: &[Value], new: &[Value]) -> Result<(), Error> {
        for (gone, added) in hunks(old.iter(), new.iter()).into_iter().rev() {
            if gone.len() != added.len() {
                self.add(Action::Splice(gone, Json::of(&new[added].into()).to_bytes()))?;
                continue;
            }
            for (index, new) in gone.zip(&new[added]) {
                self.below(Key::Element(index), |differ| differ.compare(&old[index], new))?;
            }
        }
        Ok(())
    }

    fn below(&mut self, key: Key, work: impl FnOnce(&mut Self) -> Result<(), Error>) -> Result<(), Error> {
        self.path.push(key);
        work(self).map(|()| drop(self.path.pop()))
    }

    fn set(&mut self, value: &Value) -> Result<(), Error> {
        self.add(Action::Set(Json::of(value).to_bytes()))
    }

    fn add(&mut self, action: Action) -> Result<(), Error> {
        self.work_budget.spend_on_path(self.path.iter().map(Key::heap_bytes).sum())?;
        self.edits.push(JsonEdit::new(&self.path, action));
        Ok(())
    }
}
