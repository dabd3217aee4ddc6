//! The async runtime, and the fast path on which one of its own threads does a sync.
//!
//! Handing a sync to another thread and back adds a quarter to a lone writer's wait. But a disk can hang, and a thread
//! that waits for it serves nobody. So the main thread watches each job that runs in place. If one takes long, the main
//! thread gets the runtime going again, and reads, timeouts and signals work as they would beside a thread pool.
//!
//! On several cores, one kind of task can still be held up: a connection that was so busy just before the job that
//! tokio made it yield. `block_in_place` would free that too, but costs as much as the thread pool.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::store::disk::Job;

/// How often the main thread looks. A job that hangs holds other work up for at most twice this.
const WATCH_INTERVAL: Duration = Duration::from_millis(5);
/// After this many looks that found no job, it sleeps until the next one.
const IDLE_LOOKS: u32 = 40;

/// Runs blocking jobs on a thread of the runtime, one at a time.
#[derive(Clone)]
pub struct InPlace {
    watch: Arc<Watch>,
    /// On one core, the only thread takes jobs from here and runs them outside the runtime, so that the main thread can
    /// enter that meanwhile. With more, a job is a task, and the other threads can take over its thread's work.
    only_thread: Option<mpsc::Sender<Job>>,
}

struct Watch {
    main_thread: Thread,
    is_asleep: AtomicBool,
    is_over: AtomicBool,
    /// This counts the starts and the ends of jobs, so it is odd during one.
    steps: AtomicU64,
}

impl InPlace {
    pub fn run(&self, job: Job) {
        let watch = self.watch.clone();
        let watched: Job = Box::new(move || {
            watch.steps.fetch_add(1, SeqCst);
            if watch.is_asleep.load(SeqCst) {
                watch.main_thread.unpark();
            }
            // The job's caller learns of a panic by getting no answer.
            drop(catch_unwind(AssertUnwindSafe(job)));
            watch.steps.fetch_add(1, SeqCst);
        });
        match self.only_thread.as_ref().map(mpsc::Sender::try_reserve) {
            Some(Ok(place)) => place.send(watched),
            Some(Err(_)) => drop(tokio::task::spawn_blocking(watched)),
            None => drop(tokio::spawn(async move { watched() })),
        }
    }
}

/// Runs `serve` to its end. The runtime is then left to end with the process, since one of its threads may be hanging.
pub fn run<F>(serve: impl FnOnce(InPlace) -> F) -> io::Result<F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    let cores = thread::available_parallelism().map_or(1, usize::from);
    // On one core, a scheduler that hands work between threads only costs.
    let mut builder = if cores == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    let runtime: &Runtime = Box::leak(Box::new(builder.worker_threads(cores).enable_all().build()?));
    let (sender, mut jobs) = mpsc::channel::<Job>(1);
    if cores == 1 {
        thread::Builder::new().name("network".into()).spawn(move || {
            while let Some(job) = runtime.block_on(jobs.recv()) {
                job();
            }
        })?;
    }
    let watch =
        Watch { main_thread: thread::current(), is_asleep: false.into(), is_over: false.into(), steps: 0.into() };
    let in_place = InPlace { watch: Arc::new(watch), only_thread: (cores == 1).then_some(sender) };
    let (watch, serving) = (in_place.watch.clone(), AssertUnwindSafe(serve(in_place.clone())).catch_unwind());
    let served = runtime.spawn(serving.inspect(move |_| {
        watch.is_over.store(true, SeqCst);
        watch.main_thread.unpark();
    }));
    in_place.watch.until_over(runtime);
    Ok(runtime.block_on(served)?.unwrap_or_else(|panic| resume_unwind(panic)))
}

impl Watch {
    fn until_over(&self, runtime: &Runtime) {
        let (mut seen, mut idle_looks) = (0, IDLE_LOOKS);
        let is_unchanged = |seen| self.steps.load(SeqCst) == seen && !self.is_over.load(SeqCst);
        while !self.is_over.load(SeqCst) {
            if !is_unchanged(seen) {
                (seen, idle_looks) = (self.steps.load(SeqCst), 0);
            } else if seen % 2 == 1 {
                // A new task wakes another thread, if there is one. Otherwise this thread drives the runtime.
                runtime.spawn(async {});
                runtime.block_on(async {
                    while is_unchanged(seen) {
                        sleep(WATCH_INTERVAL).await;
                    }
                });
            } else if idle_looks < IDLE_LOOKS {
                idle_looks += 1;
            } else {
                self.is_asleep.store(true, SeqCst);
                while is_unchanged(seen) {
                    thread::park();
                }
                self.is_asleep.store(false, SeqCst);
                continue;
            }
            thread::park_timeout(WATCH_INTERVAL);
        }
    }
}
