//! The threads on which disk work runs.
//!
//! Each kind of work has threads of its own, so a commit never queues behind reads or a checkpoint. There are
//! few, since every thread that has allocated keeps some memory, and a busy one takes job after job unwoken.

use std::io;

use tokio::runtime::{Builder, Runtime};

pub type Job = Box<dyn FnOnce() + Send>;

#[derive(Clone, Copy)]
pub enum Lane {
    Commit,
    /// Preparing the log's space.
    Room,
    /// Checkpoints and compaction.
    Upkeep,
    /// Reads of the index alone.
    Lookup,
    /// Reads of segments.
    Read,
}

/// The names and numbers of the threads, in the order of the variants.
const THREADS: [(&str, usize); Lane::COUNT] = [("commit", 1), ("room", 1), ("upkeep", 1), ("lookup", 4), ("read", 4)];

impl Lane {
    pub const COUNT: usize = 5;
    /// How many jobs may be in a lane. Further callers wait, and leave nothing behind if they give up.
    pub const DEPTH: usize = 64;
}

/// Runtimes that serve only as pools, whose threads start on demand.
pub struct Lanes(Vec<Runtime>);

impl Lanes {
    pub fn new() -> io::Result<Self> {
        let mut lanes = Self(Vec::new());
        for (name, count) in THREADS {
            lanes.0.push(Builder::new_current_thread().max_blocking_threads(count).thread_name(name).build()?);
        }
        Ok(lanes)
    }

    pub fn run(&self, lane: Lane, job: Job) {
        self.0[lane as usize].spawn_blocking(job);
    }
}

impl Drop for Lanes {
    /// Waiting for the threads is not allowed in async code, and one of them may be the caller.
    fn drop(&mut self) {
        self.0.drain(..).for_each(Runtime::shutdown_background);
    }
}
