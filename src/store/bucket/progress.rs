//! How far the copy has come.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::format::Manifest;
use super::log_chain::Writer;
use crate::store::disk::LogPosition;

/// How long a write that is acknowledged by the bucket waits for it, before it is told that its outcome is unknown.
pub const ACK_TIMEOUT: Duration = Duration::from_secs(10);
/// Commits within this time share one entry of the times from which the lag is counted.
const LAG_PRECISION: Duration = Duration::from_millis(100);
/// With this many entries, later commits share the last, so the lag is overstated while a long outage is made up for.
const MAX_LAG_ENTRIES: usize = 4096;

#[derive(Default)]
pub struct Progress {
    /// Where the log on the disk ends.
    pub synced: LogPosition,
    /// Where the log in the bucket ends. This is `None` while the bucket needs the whole directory, since it is new to it
    /// or a part of the log cannot be read.
    pub uploaded: Option<LogPosition>,
    /// Where the backlog starts, which is at the bucket's last checkpoint, or at the one that is to be its first.
    pub backlog_from: Option<LogPosition>,
    /// The bucket cannot get the log before this position, so its checkpoint must cover that.
    pub least_saved: LogPosition,
    /// Where the commits that are not uploaded start, each with its time.
    pending: VecDeque<(LogPosition, Instant)>,
    /// How many commits there have been in all.
    pub commits: u64,
    /// The manifest of the head, and one that is to take its place.
    pub committed: Option<Manifest>,
    pub proposed: Option<Manifest>,
    /// Whether the head says that a restore loses nothing.
    pub is_lossless: bool,
    /// Set once the server takes no more writes, and all that it has taken are synced.
    pub is_closing: bool,
    /// Asks for a checkpoint, and is cleared when that has been made.
    pub wants_checkpoint: bool,
    /// The number at which a newer server would have placed its fence.
    pub next_log_object: u64,
    pub is_fenced: bool,
}

impl Progress {
    pub fn new(writer: &Writer, log_end: LogPosition) -> Self {
        let head = &writer.header;
        let mut progress = Self {
            next_log_object: writer.next,
            synced: head.frames.end,
            uploaded: Some(head.frames.end),
            backlog_from: head.manifest.as_ref().map(|manifest| manifest.saved),
            committed: head.manifest.clone(),
            is_lossless: head.is_lossless,
            ..Self::default()
        };
        progress.note_synced(log_end);
        if head.manifest.is_none() {
            progress.start_over();
        }
        progress
    }

    pub fn note_synced(&mut self, end: LogPosition) {
        let is_recent = self.pending.back().is_some_and(|(_, at)| at.elapsed() < LAG_PRECISION);
        if end > self.synced && !is_recent && self.pending.len() < MAX_LAG_ENTRIES {
            self.pending.push_back((self.synced, Instant::now()));
        }
        (self.synced, self.commits) = (end, self.commits + 1);
    }

    pub fn note_uploaded(&mut self, end: LogPosition) {
        self.uploaded = Some(end);
        let first_needed = self.pending.partition_point(|(start, _)| *start <= end).saturating_sub(1);
        self.pending.drain(..if end == self.synced { self.pending.len() } else { first_needed });
    }

    /// Gives up on the log so far. The bucket gets the whole directory instead.
    pub fn start_over(&mut self) {
        (self.uploaded, self.backlog_from, self.proposed, self.least_saved) = (None, None, None, self.synced);
    }

    /// How much of the log is ready to be uploaded.
    pub fn unsent_bytes(&self) -> u64 {
        self.uploaded.map_or(0, |uploaded| self.synced - uploaded)
    }

    pub fn backlog_at(&self, end: LogPosition) -> u64 {
        self.backlog_from.map_or(0, |from| end.saturating_sub(from))
    }

    /// The age of the oldest commit that the bucket lacks.
    pub fn lag(&self) -> Duration {
        self.pending.front().map_or(Duration::ZERO, |(_, at)| at.elapsed())
    }
}
