//! The threads on which disk work runs.
//!
//! Each kind of work has threads of its own, so a commit never queues behind reads or a checkpoint. There are
//! few, since every thread that has allocated keeps some memory, and a busy thread takes its next job without being woken.

use std::io;

use tokio::runtime::{Builder, Runtime};

pub type Job = Box<dyn FnOnce() + Send>;

#[derive(Clone, Copy)]
pub enum Pool {
    Commit,
    /// A commit that nothing else has to wait for. It runs on the caller's own thread, where the server allows that.
    CommitInPlace,
    /// Writing early runs ahead of their commit.
    EarlyWrite,
    /// Preparing the log's space.
    Reservation,
    /// Checkpoints and compaction.
    Maintenance,
    /// Reads of the index alone.
    Lookup,
    /// Reads of segments.
    Read,
    /// Reading what goes to a bucket, and writing what comes from it.
    Transfer,
}

/// The names and numbers of the threads, in the order of the variants.
const THREADS: [(&str, usize); Pool::COUNT] = [
    ("commit", 1),
    ("commit", 1),
    ("early-write", 1),
    ("reservation", 1),
    ("maintenance", 1),
    ("lookup", 4),
    ("read", 4),
    ("transfer", 4),
];

impl Pool {
    pub const COUNT: usize = 8;
    /// How many jobs may be in a pool. Further callers wait, and leave nothing behind if they give up.
    pub const MAX_JOBS: usize = 64;
}

/// Runtimes that serve only as pools, whose threads start on demand.
pub struct ThreadPools(Vec<Runtime>);

impl ThreadPools {
    pub fn new() -> io::Result<Self> {
        let mut pools = Self(Vec::new());
        for (name, count) in THREADS {
            pools.0.push(Builder::new_current_thread().max_blocking_threads(count).thread_name(name).build()?);
        }
        Ok(pools)
    }

    pub fn run(&self, pool: Pool, job: Job) {
        self.0[pool as usize].spawn_blocking(job);
    }
}

impl Drop for ThreadPools {
    /// Waiting for the threads is not allowed in async code, and one of them may be the caller.
    fn drop(&mut self) {
        self.0.drain(..).for_each(Runtime::shutdown_background);
    }
}
