//! JSON as documents edit it.
//!
//! A document is a `tree` that is parsed only along the paths that have been edited. Whatever a writer sends comes down to
//! a list of small `edit`s: `patch` makes those from ranges, JSON Patches and merge patches, and `diff` from a whole body.
//! The edits are what is stored, merged and sent to subscribers, so all of that costs as much as the change does.
//!
//! Edited JSON has no white space, and its numbers keep their digits.

mod diff;
mod edit;
mod equality;
mod patch;
mod tree;

pub use self::diff::{edits_between, string_edits};
pub use self::edit::{Action, JsonEdit, Key};
pub use self::patch::Patcher;
pub use self::tree::{Children, Json, check, check_addition};
