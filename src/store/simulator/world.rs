//! A disk, a clock and servers that come and go, and the run of a seed without a bucket.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::bucket::{Cloud, Connection};
use super::client::{Client, Server};
use super::medium::Medium;
use super::process::Process;
use super::start_store;
use crate::protocol::Timestamp;
use crate::store::bucket::{Ack, BucketError, Settings};
use crate::store::clock::WallClock;
use crate::store::disk::{self, DiskError, Layout};
use crate::store::{Backend, Limits};

const CLIENTS: usize = 3;
pub const ROUNDS: usize = 12;
/// Long enough for a checkpoint, and for the compaction after it.
pub const CALM: Duration = Duration::from_secs(15);

pub struct World {
    pub rng: Rng,
    pub medium: Arc<Mutex<Medium>>,
    /// The stores' clock. It moves between rounds only, so that both see an operation at the same time.
    pub millis: Arc<AtomicU64>,
    layout: Layout,
    pub has_started: bool,
    /// The bucket, once the store has one.
    pub bucket: Option<(Arc<Mutex<Cloud>>, Ack)>,
    pub tally: Tally,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub acknowledged: u32,
    pub crashes: u32,
    interrupted_recoveries: u32,
    failed_syncs: u32,
    full_disks: u32,
    pub bucket_faults: u32,
    pub lost_disks: u32,
    pub lost_operations: usize,
    pub lost_offsets: u32,
    pub fenced_servers: u32,
}

impl World {
    pub fn new(seed: u64, tally: Tally) -> Self {
        let mut rng = Rng::with_seed(seed);
        // The names of attachments come from the thread's own generator.
        fastrand::seed(seed);
        let layout = Layout { log_file_bytes: rng.choice([4 << 10, 16 << 10, 64 << 10]).unwrap(), salt: rng.u32(..) };
        let medium = Arc::new(Mutex::new(Medium::new(rng.fork())));
        Self {
            rng,
            medium,
            millis: Arc::new(AtomicU64::new(1_800_000_000_000)),
            layout,
            has_started: false,
            bucket: None,
            tally,
        }
    }

    fn clock(&self) -> WallClock {
        let millis = self.millis.clone();
        Box::new(move || Timestamp(millis.load(Relaxed)))
    }

    pub fn is_full(&self) -> bool {
        self.medium.lock().free < Medium::PLENTY / 2
    }

    /// Each has a memory store of its own, which does what the disk store should.
    pub fn clients(&mut self) -> Vec<Client> {
        let limits = Limits { memory: usize::MAX / 2, producers_per_stream: 2 };
        let mirrors: Vec<_> = (0..CLIENTS).map(|_| start_store(Backend::in_memory(limits, self.clock()))).collect();
        mirrors.into_iter().enumerate().map(|(number, mirror)| Client::new(number, self.rng.fork(), mirror)).collect()
    }

    pub async fn run(mut self) -> Tally {
        let mut clients = self.clients();
        let mut server = self.start(true).await;
        for _ in 0..ROUNDS {
            self.set_faults(&mut server);
            let operations = self.rng.u32(1..25);
            join_all(clients.iter_mut().map(|client| client.work(&server, operations))).await;
            sleep(self.rng.choice([Duration::ZERO, Duration::from_millis(300), CALM]).unwrap()).await;
            if server.process.has_faulted() || self.rng.u8(..6) == 0 {
                self.stop(server).await;
                server = self.start(true).await;
            }
            join_all(clients.iter_mut().map(|client| client.compare(&server))).await;
            if clients.iter().all(Client::is_sure) {
                self.millis.fetch_add(self.rng.u64(..5000), Relaxed);
            } else {
                server = self.heal(server, &mut clients).await;
            }
        }
        server = self.heal(server, &mut clients).await;
        self.finish(&server, &mut clients).await;
        self.close(server, &clients).await
    }

    pub fn set_faults(&mut self, server: &mut Server) {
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

    pub async fn start(&mut self, may_be_interrupted: bool) -> Server {
        loop {
            let process = Process::new(&self.medium, self.rng.fork());
            match self.rng.u8(..8) {
                0..2 if may_be_interrupted => process.crash_after(self.rng.u32(..60)),
                2 if may_be_interrupted => process.fail_sync_after(self.rng.u32(..15)),
                _ => {}
            }
            let memory = self.rng.choice([1, 8 << 10, 64 << 10, 1 << 20]).unwrap();
            let limits = Limits { memory, producers_per_stream: 2 };
            let had_bucket_faults = self.bucket.as_ref().is_some_and(|(cloud, _)| cloud.lock().has_faults());
            match self.open(&process, limits).await {
                Ok(backend) => {
                    self.has_started = true;
                    return Server {
                        store: start_store(backend),
                        process,
                        was_full: self.is_full(),
                        had_bucket_faults,
                    };
                }
                // With the reserve spent and not a sector to spare, only the operator can help.
                Err(BucketError::Disk(DiskError::Full { .. })) if self.is_full() => {
                    self.medium.lock().free = Medium::PLENTY
                }
                Err(BucketError::Unavailable { .. }) if had_bucket_faults => {}
                Err(error) => assert!(process.has_faulted(), "the store does not open: {error}"),
            }
            self.tally.interrupted_recoveries += 1;
            self.end(&process);
        }
    }

    async fn open(&mut self, process: &Process, limits: Limits) -> Result<Backend, BucketError> {
        let files = Arc::new(process.clone());
        let Some((cloud, ack)) = self.bucket.clone() else {
            return Ok(Backend::on_disk(files, self.layout, limits, self.clock())?);
        };
        let settings = Settings {
            ack,
            max_backlog: self.rng.choice([64 << 10, 256 << 20]).unwrap(),
            disk_budget: self.rng.choice([None, Some(1), Some(self.layout.segment_bytes())]).unwrap(),
            purge_interval: Duration::from_secs(self.rng.choice([2, 3600]).unwrap()),
            ..Settings::new(Arc::new(Connection { cloud, process: process.clone() }), "the bucket".into())
        };
        Backend::on_disk_and_bucket((files, settings), self.layout, limits, self.clock()).await
    }

    pub async fn stop(&mut self, server: Server) {
        if self.rng.u8(..3) == 0
            && let Err(error) = server.store.flush().await.and(server.store.close().await)
        {
            let has_faulted = server.process.has_faulted() || server.was_full || server.had_bucket_faults;
            let is_uploading = server.store.backend.bucket().is_some_and(|bucket| !bucket.has_copy());
            assert!(has_faulted || is_uploading, "the store does not close: {error}");
        }
        self.tally.failed_syncs += u32::from(server.process.has_faulted() && !server.process.has_crashed());
        server.store.tasks.lock().abort_all();
        self.end(&server.process);
    }

    /// Kills the process, and more often than not the machine too.
    pub fn end(&mut self, process: &Process) {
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
        disk::check(files, None, &|_, _| (), &mut |problem| panic!("check finds: {problem}")).unwrap()
    }

    /// Restarts on a disk that has space and no faults.
    pub async fn heal(&mut self, server: Server, clients: &mut [Client]) -> Server {
        self.stop(server).await;
        self.medium.lock().free = Medium::PLENTY;
        self.bucket.iter().for_each(|(cloud, _)| cloud.lock().end_faults());
        let server = self.start(false).await;
        join_all(clients.iter_mut().map(|client| client.compare(&server))).await;
        server
    }

    /// Deleting every stream must give all of the space back.
    pub async fn finish(&mut self, server: &Server, clients: &mut [Client]) {
        self.millis.fetch_add(1, Relaxed);
        sleep(CALM).await;
        join_all(clients.iter().map(|client| client.compare_starts(server))).await;
        join_all(clients.iter_mut().map(|client| client.delete_all(server))).await;
        // By then, every attachment that a crash has left behind has had its check.
        self.millis.fetch_add(25 * 3600 * 1000, Relaxed);
        sleep(CALM).await;
        assert_eq!(self.medium.lock().list("segments").unwrap(), [""; 0]);
    }

    /// Nothing may be left.
    pub async fn close(mut self, server: Server, clients: &[Client]) -> Tally {
        server.store.close().await.unwrap();
        let report = self.check();
        assert_eq!((report.streams, report.log_records), (0, 0));
        self.tally.acknowledged += clients.iter().map(|client| client.acknowledged).sum::<u32>();
        self.tally
    }
}
