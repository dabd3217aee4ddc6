//! Drives the disk store through crashes, torn writes, failed syncs and a full disk.
//!
//! A seed decides everything: the sizes of the log and the cache, what the clients do, how disk jobs
//! overtake each other, and the call at which each fault occurs. Logs and caches are tiny, so that most
//! calls belong to checkpoints, compaction and recovery. Every answer and every stream must match the
//! memory store's, and `check` must find nothing in what a crash leaves behind.
//!
//! `SEEDS=0..10000` picks other seeds than the few that run by default.

mod client;
mod medium;
mod observation;
mod operation;
mod process;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use self::client::{Client, Server};
use self::medium::Medium;
use self::process::Process;
use super::clock::WallClock;
use super::disk::{self, DiskError, Layout};
use super::{Backend, Limits, Store};
use crate::protocol::Timestamp;

const DEFAULT_SEEDS: Range<u64> = 0..40;
const CLIENTS: usize = 3;
const ROUNDS: usize = 12;
/// Long enough for a checkpoint, and for the compaction after it.
const CALM: Duration = Duration::from_secs(15);

struct World {
    rng: Rng,
    medium: Arc<Mutex<Medium>>,
    /// The stores' clock. It moves between rounds only, so that both see an operation at the same time.
    millis: Arc<AtomicU64>,
    layout: Layout,
    has_started: bool,
    tally: Tally,
}

#[derive(Debug, Default)]
struct Tally {
    acknowledged: u32,
    crashes: u32,
    interrupted_recoveries: u32,
    failed_syncs: u32,
    full_disks: u32,
}

impl World {
    fn new(seed: u64, tally: Tally) -> Self {
        let mut rng = Rng::with_seed(seed);
        // The names of attachments come from the thread's own generator.
        fastrand::seed(seed);
        let layout = Layout { log_file_bytes: rng.choice([4 << 10, 16 << 10, 64 << 10]).unwrap(), salt: rng.u32(..) };
        let medium = Arc::new(Mutex::new(Medium::new(rng.fork())));
        Self { rng, medium, millis: Arc::new(AtomicU64::new(1_800_000_000_000)), layout, has_started: false, tally }
    }

    fn clock(&self) -> WallClock {
        let millis = self.millis.clone();
        Box::new(move || Timestamp(millis.load(Relaxed)))
    }

    fn is_full(&self) -> bool {
        self.medium.lock().free < Medium::PLENTY / 2
    }

    async fn run(mut self) -> Tally {
        let limits = Limits { memory: usize::MAX / 2, producers_per_stream: 2 };
        let mirror = Store::start(Backend::in_memory(limits, self.clock()));
        let mut clients: Vec<_> =
            (0..CLIENTS).map(|number| Client::new(number, self.rng.fork(), mirror.clone())).collect();
        let mut server = self.start(true);
        for _ in 0..ROUNDS {
            self.set_faults(&mut server);
            let operations = self.rng.u32(1..25);
            join_all(clients.iter_mut().map(|client| client.work(&server, operations))).await;
            sleep(self.rng.choice([Duration::ZERO, Duration::from_millis(300), CALM]).unwrap()).await;
            if server.process.has_faulted() || self.rng.u8(..6) == 0 {
                self.stop(server).await;
                server = self.start(true);
            }
            join_all(clients.iter_mut().map(|client| client.compare(&server))).await;
            if clients.iter().all(Client::is_sure) {
                self.millis.fetch_add(self.rng.u64(..5000), Relaxed);
            } else {
                server = self.heal(server, &mut clients).await;
            }
        }
        server = self.heal(server, &mut clients).await;
        self.finish(server, &mut clients).await;
        self.tally.acknowledged += clients.iter().map(|client| client.acknowledged).sum::<u32>();
        self.tally
    }

    fn set_faults(&mut self, server: &mut Server) {
        let horizon = self.rng.choice([10, 100, 1000]).unwrap();
        match self.rng.u8(..10) {
            0..4 => server.process.crash_after(self.rng.u32(..horizon)),
            4 => server.process.fail_sync_after(self.rng.u32(..horizon / 4)),
            5 => {
                self.medium.lock().free = self.rng.usize(..horizon as usize);
                self.tally.full_disks += 1;
                server.was_full = true;
            }
            6..8 => self.medium.lock().free = Medium::PLENTY,
            _ => {}
        }
    }

    fn start(&mut self, may_be_interrupted: bool) -> Server {
        loop {
            let process = Process::new(&self.medium, self.rng.fork());
            match self.rng.u8(..8) {
                0..2 if may_be_interrupted => process.crash_after(self.rng.u32(..60)),
                2 if may_be_interrupted => process.fail_sync_after(self.rng.u32(..15)),
                _ => {}
            }
            let memory = self.rng.choice([1, 8 << 10, 64 << 10, 1 << 20]).unwrap();
            let limits = Limits { memory, producers_per_stream: 2 };
            match Backend::on_disk(Arc::new(process.clone()), self.layout, limits, self.clock()) {
                Ok(backend) => {
                    self.has_started = true;
                    return Server { store: Store::start(backend), process, was_full: self.is_full() };
                }
                // With the reserve spent and not a sector to spare, only the operator can help.
                Err(DiskError::Full { .. }) if self.is_full() => self.medium.lock().free = Medium::PLENTY,
                Err(error) => assert!(process.has_faulted(), "the store does not open: {error}"),
            }
            self.tally.interrupted_recoveries += 1;
            self.end(&process);
        }
    }

    async fn stop(&mut self, server: Server) {
        if self.rng.u8(..3) == 0
            && let Err(error) = server.store.close().await
        {
            assert!(server.process.has_faulted() || server.was_full, "the store does not close: {error}");
        }
        self.tally.failed_syncs += u32::from(server.process.has_faulted() && !server.process.has_crashed());
        server.store.tasks.lock().abort_all();
        self.end(&server.process);
    }

    /// Kills the process, and more often than not the machine too.
    fn end(&mut self, process: &Process) {
        process.crash();
        self.tally.crashes += 1;
        if self.rng.u8(..3) > 0 {
            self.medium.lock().cut_power();
        }
        if self.has_started && self.rng.u8(..4) == 0 {
            self.check();
        }
    }

    fn check(&mut self) -> disk::Report {
        let files = Arc::new(Process::new(&self.medium, self.rng.fork()));
        disk::check(files, &|_, _| (), &mut |problem| panic!("check finds: {problem}")).unwrap()
    }

    /// Restarts on a disk that has space and no faults.
    async fn heal(&mut self, server: Server, clients: &mut [Client]) -> Server {
        self.stop(server).await;
        self.medium.lock().free = Medium::PLENTY;
        let server = self.start(false);
        join_all(clients.iter_mut().map(|client| client.compare(&server))).await;
        server
    }

    /// Deleting every stream must give all of the space back.
    async fn finish(&mut self, server: Server, clients: &mut [Client]) {
        self.millis.fetch_add(1, Relaxed);
        sleep(CALM).await;
        join_all(clients.iter().map(|client| client.compare_starts(&server))).await;
        join_all(clients.iter_mut().map(|client| client.delete_all(&server))).await;
        // By then, every attachment that a crash has left behind has had its check.
        self.millis.fetch_add(25 * 3600 * 1000, Relaxed);
        sleep(CALM).await;
        assert_eq!(self.medium.lock().list("segments").unwrap(), [""; 0]);
        server.store.close().await.unwrap();
        let report = self.check();
        assert_eq!((report.streams, report.log_records), (0, 0));
    }
}

fn seeds() -> Range<u64> {
    let Ok(range) = std::env::var("SEEDS") else { return DEFAULT_SEEDS };
    let (start, end) = range.split_once("..").expect("SEEDS looks like 0..10000");
    start.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn the_disk_store_matches_the_memory_store_through_every_fault() {
    let mut tally = Tally::default();
    for seed in seeds() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let world = World::new(seed, tally);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(world.run())));
        tally = outcome.unwrap_or_else(|_| panic!("run this again with SEEDS={seed}..{}", seed + 1));
    }
    println!("{tally:?}");
    assert!(tally.acknowledged > 0 && tally.crashes > 0);
}
