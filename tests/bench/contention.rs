//! What one kind of load costs another.

use std::process::Command;

use futures_util::future::join_all;
use rustix::thread::{sched_getaffinity, sched_setaffinity};

use crate::client::{Connection, name, spread_over};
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

/// Two servers alternate on the first core, and the load runs on the others.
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
