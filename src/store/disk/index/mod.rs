//! The index: a redb database with every stream's state, and the location of every run of its bytes.
//!
//! `schema` lists the tables. `reading` and `writing` are the two kinds of transaction on them. `database` opens the
//! file, reopens it after an error, and shrinks it. `pages` stands between redb and the file, and adds a checksum to
//! every page. For a bucket, `rows` records what each transaction changes, and `full_copy` reads everything.
//!
//! # Invariants
//!
//! - A stream with a due time has exactly one row in the table of due times.
//! - A stream has rows of producers and claims only while its own row says so.
//! - A segment's live bytes are the sum of the runs that lie in it.
//! - There is one writer at a time, and readers never wait for it.

mod database;
mod full_copy;
mod pages;
mod reading;
mod rows;
mod schema;
mod writing;

pub use self::database::{Access, Index};
pub use self::full_copy::CopyCursor;
pub use self::reading::Lookup;
pub use self::rows::{ChangeLog, apply_segment_rows};
pub use self::schema::{Counter, Segment};
pub use self::writing::{Update, needs_rows};
