//! The index: a redb database with every stream's state, and the location of every run of its bytes.
//!
//! `schema` lists the tables. `reading` and `writing` are the two kinds of transaction on them. `database` opens the
//! file, reopens it after an error, and shrinks it. `pages` stands between redb and the file, and adds a checksum to
//! every page.
//!
//! # Invariants
//!
//! - A stream with a due time has exactly one row in the table of due times.
//! - A stream has rows of producers and claims only while its own row says so.
//! - A segment's live bytes are the sum of the runs that lie in it.
//! - There is one writer at a time, and readers never wait for it.

mod database;
mod pages;
mod reading;
mod schema;
mod writing;

pub use self::database::{Access, Index};
pub use self::reading::Lookup;
pub use self::schema::Segment;
pub use self::writing::{Update, needs_rows};
