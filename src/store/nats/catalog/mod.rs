//! The catalog: every name that may be taken, and every task that is to be done, each in order.
//!
//! JetStream cannot list subjects in order, so the catalog is a small log-structured merge tree in a JetStream stream of its
//! own.
//!
//! ```text
//!   any node      entries   PREFIX.names.eN           a new name, a new task, or a task that is cancelled
//!                    |
//!   coordinator   `editor` gathers them in memory, and writes and merges sorted `runs`
//!                    v
//!                 pages     PREFIX.names.page.RUN.N   about 16 KiB of a run
//!                 root      PREFIX.names.root.0       the runs, the last entry in them, and who the coordinator is
//! ```
//!
//! A listing (`names`) merges the runs with the few entries after them. So a node holds no more of the catalog than those
//! and some cached pages, however many streams there are, and an idle catalog costs only the renewal of the root.
//!
//! # Invariants
//!
//! - A name's entry is written before its stream is created, and the name is dropped only after a fence has shown it to be
//!   free. So the catalog may have too many names, and never too few.
//! - A task is dropped only after it has been done, or has been cancelled. It may be done twice.
//! - The root is published on condition of the one before, so a coordinator that has been replaced can commit nothing.

mod editor;
mod entry;
mod names;
mod runs;
mod storage;

pub use self::editor::Editor;
pub use self::entry::{Task, Work};
pub use self::storage::{Catalog, Root};
