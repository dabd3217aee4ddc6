//! Drives the disk store through crashes, torn writes, failed syncs and a full disk.
//!
//! A seed decides everything: the sizes of the log and the cache, what the clients do, how disk jobs
//! overtake each other, and the call at which each fault occurs. Logs and caches are tiny, so that most
//! calls belong to checkpoints, compaction and recovery. Every answer and every stream must match the
//! memory store's, and `check` must find nothing in what a crash leaves behind.
//!
//! `world` runs a seed in that way, and `disk_loss` runs one with a bucket too.
//!
//! `SEEDS=0..10000` picks other seeds than the few that run by default.

mod bucket;
mod client;
mod disk_loss;
mod history;
mod medium;
mod observation;
mod operation;
mod process;
mod world;

use std::ops::Range;
use std::sync::Arc;

use self::world::{Tally, World};
use super::bucket::Ack;
use super::{Backend, Store};

fn start_store(backend: Backend) -> Arc<Store> {
    Store::start(backend, |_, _| unreachable!("the simulator makes no documents"))
}

fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(range) = std::env::var("SEEDS") else { return default };
    let (start, end) = range.split_once("..").expect("SEEDS looks like 0..10000");
    start.parse().unwrap()..end.parse().unwrap()
}

fn simulate(default_seeds: Range<u64>, run: impl AsyncFn(World) -> Tally) -> Tally {
    let mut tally = Tally::default();
    for seed in seeds(default_seeds) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let world = World::new(seed, tally);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(run(world))));
        tally = outcome.unwrap_or_else(|_| panic!("run this again with SEEDS={seed}..{}", seed + 1));
    }
    println!("{tally:?}");
    assert!(tally.acknowledged > 0 && tally.crashes > 0);
    tally
}

#[test]
fn the_disk_store_matches_the_memory_store_through_every_fault() {
    simulate(0..40, World::run);
}

#[test]
fn what_the_bucket_has_acknowledged_survives_the_loss_of_the_disk() {
    let tally = simulate(0..10, async |world| world.run_with_bucket(Ack::Bucket).await);
    assert!(tally.lost_disks > 0 && tally.bucket_faults > 0);
}

#[test]
fn a_restore_goes_back_to_a_recent_state_and_reuses_no_offset() {
    let tally = simulate(0..10, async |world| world.run_with_bucket(Ack::Disk).await);
    assert!(tally.lost_operations > 0 && tally.lost_offsets > 0 && tally.bucket_faults > 0);
}
