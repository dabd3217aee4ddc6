//! The run of a seed with a bucket. On top of the disk's faults, the bucket has its own, the disk is lost at any moment,
//! and its server may run on beside the new one.
//!
//! If acknowledgements wait for the bucket, a restore must lose nothing. Otherwise it must go back to a state that the
//! streams have had, no earlier than when the bucket last had everything, and must refuse the offsets that it has lost.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::bucket::{Cloud, LONGEST_DELAY};
use super::client::{Client, Server};
use super::history::History;
use super::medium::Medium;
use super::world::{CALM, ROUNDS, Tally, World};
use crate::protocol::{CreateRequest, Name};
use crate::store::Error;
use crate::store::bucket::Ack;

/// The lag that the default settings promise.
const MAX_LAG: Duration = Duration::from_secs(2);

impl World {
    pub async fn run_with_bucket(mut self, ack: Ack) -> Tally {
        let (cloud, mut clients) = (Arc::new(Mutex::new(Cloud::new(self.rng.fork()))), self.clients());
        if ack == Ack::Disk {
            clients.iter_mut().for_each(|client| client.history = Some(History::new(self.millis.clone())));
        }
        // Some directories have been in use before they get their bucket.
        if self.rng.u8(..3) == 0 {
            let server = self.start(false).await;
            join_all(clients.iter_mut().map(|client| client.work(&server, 20))).await;
            self.stop(server).await;
        }
        self.bucket = Some((cloud.clone(), ack));
        let mut server = self.start(true).await;
        let mut has_copy = self.await_upload(&server, &mut clients, Duration::ZERO).await;
        for _ in 0..ROUNDS {
            self.set_faults(&mut server);
            self.set_bucket_faults(&cloud, &mut server);
            let operations = self.rng.u32(1..25);
            join_all(clients.iter_mut().map(|client| client.work(&server, operations))).await;
            sleep(self.rng.choice([Duration::ZERO, Duration::from_millis(300), MAX_LAG, CALM]).unwrap()).await;
            if has_copy && self.rng.u8(..3) == 0 {
                server = self.lose_disk(server, &mut clients).await;
            } else if server.process.has_faulted() || !clients.iter().all(Client::is_sure) || self.rng.u8(..6) == 0 {
                self.stop(server).await;
                server = self.start(true).await;
            }
            join_all(clients.iter_mut().map(|client| client.compare(&server))).await;
            if !clients.iter().all(Client::is_sure) {
                server = self.heal(server, &mut clients).await;
            }
            for history in clients.iter().filter_map(|client| client.history.as_ref()) {
                self.tally.lost_offsets += history.check_offsets(&server.store).await;
            }
            // The clock stands while a restore could go back, so that expiry does not blur the states.
            if self.rng.bool() && self.await_upload(&server, &mut clients, MAX_LAG).await {
                has_copy = true;
                self.millis.fetch_add(self.rng.u64(..5000), Relaxed);
                for client in &mut clients {
                    client.note_uploaded().await;
                }
            }
        }
        server = self.heal(server, &mut clients).await;
        sleep(LONGEST_DELAY).await;
        self.finish(&server, &mut clients).await;
        self.check_bucket_is_bare(&cloud).await;
        self.close(server, &clients).await
    }

    fn set_bucket_faults(&mut self, cloud: &Mutex<Cloud>, server: &mut Server) {
        let cloud = &mut *cloud.lock();
        match self.rng.u8(..8) {
            0..2 => cloud.fault_percent = self.rng.choice([3, 25]).unwrap(),
            2 => cloud.outage_until = Instant::now() + Duration::from_secs(self.rng.u64(1..40)),
            3..6 => cloud.end_faults(),
            _ => {}
        }
        server.had_bucket_faults |= cloud.has_faults();
    }

    /// Returns whether the bucket has everything after `wait`, which it must have unless there has been a fault.
    async fn await_upload(&self, server: &Server, clients: &mut [Client], wait: Duration) -> bool {
        let bucket = server.store.backend.bucket().unwrap();
        let had_copy = bucket.has_copy();
        sleep(wait).await;
        let lag = bucket.usage().lag;
        let is_healthy = had_copy && !server.had_bucket_faults && !server.process.has_faulted();
        assert!(!is_healthy || lag < MAX_LAG, "the bucket is {lag:?} behind");
        let has_all = bucket.has_copy() && bucket.uploaded() == Some(bucket.synced());
        for client in clients.iter_mut().filter(|_| has_all) {
            client.note_uploaded().await;
        }
        has_all
    }

    async fn lose_disk(&mut self, old: Server, clients: &mut [Client]) -> Server {
        let is_lossless = old.store.backend.bucket().unwrap().ack() == Ack::Bucket;
        let survivor = if self.rng.u8(..3) == 0 && !old.process.has_faulted() && !old.was_full {
            old.process.cancel_faults();
            Some(old)
        } else {
            self.stop(old).await;
            None
        };
        (self.medium, self.has_started) = (Arc::new(Mutex::new(Medium::new(self.rng.fork()))), false);
        self.tally.lost_disks += 1;
        let mut server = self.start(true).await;
        if !is_lossless {
            // To see what has been restored, the clients must be able to read all of it.
            self.bucket.iter().for_each(|(cloud, _)| cloud.lock().end_faults());
            self.stop(server).await;
            server = self.start(false).await;
            for client in clients {
                self.tally.lost_operations += client.follow_restore(&server).await;
            }
        }
        if let Some(old) = survivor {
            self.check_is_fenced(&old, is_lossless).await;
            old.process.crash();
            old.store.tasks.lock().abort_all();
        }
        server
    }

    /// Meanwhile the old server goes on with its checkpoints and deletions, which must not harm the new one.
    async fn check_is_fenced(&mut self, old: &Server, is_lossless: bool) {
        let created = old.store.create(&Name::new("late").unwrap(), CreateRequest::default()).await;
        assert!(!(is_lossless && created.is_ok()), "a fenced server has acknowledged a write");
        self.bucket.iter().for_each(|(cloud, _)| cloud.lock().end_faults());
        sleep(CALM).await;
        assert!(matches!(old.store.failure(), Some(Error::Fenced(_))), "the old server has not stopped: {created:?}");
        self.tally.fenced_servers += 1;
    }

    /// With no streams left, the bucket must have only its fences, its head and an empty index, and get no requests.
    async fn check_bucket_is_bare(&mut self, cloud: &Mutex<Cloud>) {
        self.millis.fetch_add(2 * 3600 * 1000, Relaxed);
        sleep(CALM).await;
        let requests = cloud.lock().requests;
        self.millis.fetch_add(2 * 3600 * 1000, Relaxed);
        sleep(4 * CALM).await;
        let cloud = cloud.lock();
        assert_eq!(
            ["segments/", "log/", "index/"].map(|folder| cloud.count(folder)),
            [0, 1, 1],
            "{:?}",
            cloud.objects.keys()
        );
        assert_eq!(cloud.requests, requests);
        self.tally.bucket_faults += cloud.faults;
    }
}
