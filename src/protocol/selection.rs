//! Which part of a stream a read asks for, beside where it starts.

use super::{Start, Timestamp};

/// The default asks for everything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    /// Appends that were committed before this time are skipped.
    pub since: Option<Timestamp>,
    pub until: Option<Until>,
    /// The most JSON messages, or else bytes.
    pub limit: Option<u64>,
    /// Whether every message is wanted, even where a compacted form could stand in for them.
    pub wants_history: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Until {
    /// The read ends before the first append that was committed at or after this time.
    Time(Timestamp),
    Offset(Start),
}
