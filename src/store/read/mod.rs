//! Reading streams, in the same way on every backend.
//!
//! A [`Reader`] is a handle on one stream. It finds a byte in the stream's recent chunks, in those of the ancestor that
//! wrote it, or else through the backend, and it waits for new commits. `seek` uses the boundaries beside the bytes to
//! find where messages and appends end. `page` reads a range that a response has promised.
//!
//! A `selector` works out the range that a read with bounds asks for, with the help of `times`. `messages` goes through
//! a range message by message, and takes them from a compacted `form` where that stands in for the history.
//!
//! # Invariants
//!
//! - A reader never passes to a later stream of the same name.
//! - Callers ask only for ranges within a view that the reader gave them, so they never see uncommitted bytes. A range
//!   can be trimmed or deleted at any time, and reading it is then refused.
//! - A stream's lock is held for the work on one chunk at most, and a long scan yields to other tasks between chunks.

mod form;
mod messages;
mod page;
mod reader;
mod seek;
mod selector;
mod times;
mod window;

pub use self::form::{FormBlock, Message};
pub use self::messages::Messages;
pub use self::page::{PageReader, Piece, PinnedBytes};
pub use self::reader::{Identity, Reader};
pub use self::selector::{Selected, Selector};
