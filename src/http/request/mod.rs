//! Reading requests.
//!
//! `target` finds the stream's name in the path, and `query` parses the parameters of a read. `headers` turns the
//! headers of a write into a request for the store, using the strict parsers in `parse`. A [`Caller`] knows who is
//! asking and what they may do. A [`RequestBody`] receives the body within its limits of size, time and memory,
//! and checks its `digests`.
//!
//! Input that is ambiguous is refused rather than guessed at, since a cache or a proxy might guess differently. No
//! byte of a body is read until a handler asks for it, so a refused request costs no memory.

mod body;
mod caller;
pub mod digests;
mod headers;
pub mod parse;
pub mod query;
pub mod target;
mod time;

pub use self::body::RequestBody;
pub use self::caller::Caller;
pub use self::headers::{content_type, creation, effects, offset, refuse_conditions, settings};
