//! What one kind of load costs another.

use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use futures_util::future::join_all;
use rustix::thread::{sched_getaffinity, sched_setaffinity};

use crate::client::{Connection, name, payload, spread_over};
use crate::server::{BINARY, Server, directory};
use crate::spread;

const ROUNDS: usize = 5;
const WRITTEN_STREAMS: u64 = 1000;

async fn create_written_streams(server: &Server) {
    spread_over(server, 64, WRITTEN_STREAMS, async |client, number| _ = client.call("PUT", &name(number), &[]).await)
        .await;
}

async fn appends_per_second(server: &Server, count: u64) -> f64 {
    let append = async |client: &mut Connection, number| {
        _ = client.call("POST", &name(number % WRITTEN_STREAMS), &[b'x'; 256]).await
    };
    spread_over(server, 256, count, append).await
}

/// 128 readers loop over histories that are twice the size of the cache.
pub async fn readers() {
    const HISTORIES: u64 = 128;
    const HISTORY_BYTES: usize = 4 << 20;
    let data = directory();
    let server = Server::start(&data, &[]);
    create_written_streams(&server).await;
    let history = async |client: &mut Connection, number| {
        _ = client.call("PUT", &format!("history/{number}"), &payload(number, HISTORY_BYTES)).await
    };
    spread_over(&server, 4, HISTORIES, history).await;

    let (mut alone, mut shares, mut read_rates) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let undisturbed = appends_per_second(&server, 100_000).await;
        let (is_done, reads, started) = (AtomicBool::new(false), AtomicU64::new(0), Instant::now());
        let read = async |number| {
            let mut client = Connection::open(&server).await;
            while !is_done.load(Relaxed) {
                assert_eq!(client.call("GET", &format!("history/{number}"), &[]).await.len(), HISTORY_BYTES);
                reads.fetch_add(1, Relaxed);
            }
        };
        // The readers get a thread of their own, so that they hold up the writers in the server alone.
        let disturbed = std::thread::scope(|scope| {
            scope.spawn(|| block_on(join_all((0..HISTORIES).map(&read))));
            let rate = scope.spawn(|| block_on(appends_per_second(&server, 50_000))).join();
            is_done.store(true, Relaxed);
            rate.unwrap()
        });
        alone.push(undisturbed);
        shares.push(disturbed / undisturbed);
        read_rates.push((reads.into_inner() * HISTORY_BYTES as u64) as f64 / 1e6 / started.elapsed().as_secs_f64());
    }
    println!("  {} appends/s alone", spread(alone));
    println!("  {} of that beside readers, who get {} MB/s", spread(shares), spread(read_rates));
}

pub async fn jwt() {
    const SECRET: [&str; 2] = ["--jwt-secret", "0123456789abcdef0123456789abcdef"];
    let token = Command::new(BINARY)
        .args(["token", "--scope", "read:chat/** write:chat/**"])
        .args(SECRET)
        .output()
        .unwrap()
        .stdout;
    let data = [directory(), directory()];
    let mut servers = [(&data[0], &[][..]), (&data[1], &SECRET)].map(|(data, flags)| Server::on_one_core(data, flags));
    servers[1].headers = format!("authorization: Bearer {}\r\n", str::from_utf8(&token).unwrap().trim());
    compare_appends(&servers).await;
}

/// Two servers take turns on the first core, and the load runs on the others.
pub async fn compare_appends(servers: &[Server; 2]) {
    let all_cores = sched_getaffinity(None).unwrap();
    let mut other_cores = all_cores;
    other_cores.unset(0);
    sched_setaffinity(None, &other_cores).unwrap();

    join_all(servers.iter().map(create_written_streams)).await;
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..3 * ROUNDS {
        for (server, rates) in servers.iter().zip(&mut rates) {
            rates.push(appends_per_second(server, 100_000).await);
        }
    }
    sched_setaffinity(None, &all_cores).unwrap();
    let shares = rates[0].iter().zip(&rates[1]).map(|(open, guarded)| guarded / open).collect();
    let [open, guarded] = rates.map(spread);
    println!("  {open} appends/s without, {guarded} with, ratio {}", spread(shares));
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}
