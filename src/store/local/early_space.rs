//! The journal's account of early runs: the spare segments, where the next run goes, and the runs that await a checkpoint.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::protocol::StreamId;
use crate::store::chunk::Chunk;
use crate::store::disk::{EarlyWrite, Layout, LogPosition, Run, Spare};

/// Spares are made once large appends have brought this many times the least size of one, without a pause.
const STEADY_FLOW: u64 = 32;
/// After a pause of this length, the spares are given back.
const PAUSE: Duration = Duration::from_secs(5);
const MIN_SPARES: usize = 3;
/// Each holds a descriptor.
const MAX_SPARES: usize = 12;

#[derive(Default)]
pub struct EarlySpace {
    /// The first of these is being filled, and has `used` bytes of runs.
    spares: VecDeque<Spare>,
    used: u32,
    wanted: usize,
    /// The bytes of large appends since the last pause, and when the last of them came.
    flow: Option<(u64, Instant)>,
    /// Those since the last checkpoint began, each with the position of its frame.
    runs: Vec<(LogPosition, Run)>,
}

impl EarlySpace {
    /// Takes note of a large append, whether or not there is space for it.
    pub fn note_demand(&mut self, len: u64, layout: Layout) {
        let total = self.flow.map_or(0, |(total, _)| total) + len;
        self.flow = Some((total, Instant::now()));
        if total >= STEADY_FLOW * layout.large_bytes() {
            self.wanted = self.wanted.max(MIN_SPARES + (len / layout.segment_bytes()) as usize).min(MAX_SPARES);
        }
    }

    /// Where these chunks would go, if there is space. Nothing is taken until [`Self::take`].
    pub fn plan(&self, id: StreamId, chunks: Vec<Chunk>) -> Option<Arc<EarlyWrite>> {
        let (mut index, mut used, mut parts) = (0, self.used, Vec::with_capacity(chunks.len()));
        for chunk in chunks {
            let fits = |spare: &Spare, used| u64::from(used) + (Run::size_for(&chunk) as u64) < spare.capacity;
            if used > 0 && !fits(self.spares.get(index)?, used) {
                (index, used) = (index + 1, 0);
            }
            let spare = self.spares.get(index).filter(|spare| fits(spare, used))?;
            let run = Run::of(id, &chunk, spare.number, used);
            used += run.size;
            parts.push((run, chunk, spare.clone()));
        }
        Some(EarlyWrite::new(parts))
    }

    /// Takes the space of runs that have been logged in the frame at `position`. Recovery has no spares to take it from.
    pub fn take(&mut self, runs: Vec<Run>, position: LogPosition) {
        if let Some(last) = runs.last()
            && let Some(filled) = self.spares.iter().position(|spare| spare.number == last.segment)
        {
            self.spares.drain(..filled);
            self.used = last.offset + last.size;
        }
        self.runs.extend(runs.into_iter().map(|run| (position, run)));
    }

    /// Hands the runs to a checkpoint. Later ones go to another segment.
    pub fn begin_checkpoint(&mut self) -> Vec<(LogPosition, Run)> {
        if std::mem::take(&mut self.used) > 0 {
            self.spares.pop_front();
        }
        std::mem::take(&mut self.runs)
    }

    pub fn abandon_checkpoint(&mut self, runs: &[(LogPosition, Run)]) {
        self.runs.splice(..0, runs.iter().cloned());
    }

    pub fn wants_a_spare(&self) -> bool {
        self.spares.len() < self.wanted
    }

    pub fn add_spare(&mut self, spare: Spare) {
        self.spares.push_back(spare);
    }

    pub fn has_paused(&self) -> bool {
        self.flow.is_none_or(|(_, last)| last.elapsed() >= PAUSE)
    }

    /// Wants no spares until large appends flow again, and returns the numbers of those that are empty.
    pub fn give_up_spares(&mut self) -> Vec<u64> {
        (self.wanted, self.flow) = (0, None);
        self.spares.drain(usize::from(self.used > 0)..).map(|spare| spare.number).collect()
    }
}
