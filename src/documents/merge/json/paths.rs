//! The paths along which a document has been edited, which say what Automerge must be given.

use std::collections::HashMap;

use crate::documents::json::{Action, JsonEdit, Key};

/// Automerge's root is always an object, so the document is this member of it.
pub const DOCUMENT: &str = "document";
/// An object in which more members than this are edited is probably a table by id, and any member may be next.
const MAX_MEMBER_PATHS: usize = 8;

/// The paths that have been edited, as a tree. All elements of an array share one, since their indexes shift. That one
/// has no label, and also stands for the members of an object that have none of their own.
#[derive(Default)]
pub struct Paths(HashMap<Option<String>, Paths>);

impl Paths {
    pub fn label(key: &Key) -> Option<String> {
        if let Key::Member(key) = key { Some(key.clone()) } else { None }
    }

    /// Returns whether the path is new.
    pub fn add(&mut self, path: &[Key], may_share: bool) -> bool {
        let Some((key, rest)) = path.split_first() else { return false };
        let has_room = !may_share || self.0.len() < MAX_MEMBER_PATHS;
        let label = Self::label(key).filter(|_| has_room || self.0.contains_key(&Self::label(key)));
        let is_new = !self.0.contains_key(&label);
        self.0.entry(label).or_default().add(rest, may_share) || is_new
    }

    pub fn below(&self, label: &Option<String>) -> Option<&Self> {
        self.0.get(label).or_else(|| self.0.get(&None))
    }

    pub fn at(&self, path: &[Key]) -> Option<&Self> {
        path.iter().try_fold(self, |paths, key| paths.below(&Self::label(key)))
    }
}

/// The path of the array, object or string that an edit changes, from Automerge's root, and the key in that.
pub fn target(edit: &JsonEdit) -> (Vec<Key>, Option<Key>) {
    let mut path = [&[Key::Member(DOCUMENT.into())], &edit.path[..]].concat();
    let key = path.pop_if(|_| !matches!(edit.action, Action::Splice(..)));
    (path, key)
}
