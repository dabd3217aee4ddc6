//! The loads of `durable-streams bench` in pairs: on this server and on a peer, or two loads on this one.

use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::Value;

use crate::server::{BINARY, Server, bench, directory};
use crate::{chart, spread};

const ROUNDS: usize = 5;
const RATE: &str = "per_second";
const BYTES: &str = "megabytes_per_second";
const LATENCY: &str = "p50_ms";
const LOADS: [(&str, &str); 13] = [
    ("create", RATE),
    ("read-small", RATE),
    ("catch-up", BYTES),
    ("catch-up-json", BYTES),
    ("append-1k", RATE),
    ("append-10k", RATE),
    ("append-json", RATE),
    ("append-hot", RATE),
    ("append-64kb", RATE),
    ("append-lone", LATENCY),
    ("tokens", LATENCY),
    ("fanout-1k", LATENCY),
    ("fanout-10k", LATENCY),
];

fn measure(binary: &str, load: &str, figure: &str) -> f64 {
    run_load(binary, load, "2s")[figure].as_f64().unwrap()
}

/// On a new server with one core, from the other.
fn run_load(binary: &str, load: &str, duration: &str) -> Value {
    let (data, address) = (directory(), TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
    let mut command = Command::new("taskset");
    command.args(["-c", "0", binary]);
    command.args(["--port", &address.port().to_string(), "--data-dir"]).arg(data.path());
    let mut server = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    while TcpStream::connect(address).is_err() && server.try_wait().unwrap().is_none() {
        std::thread::sleep(Duration::from_millis(20));
    }
    let outcome = bench("1", &[load, "--duration", duration, "--url", &format!("http://{address}")]);
    server.kill().unwrap();
    server.wait().unwrap();
    outcome.unwrap()
}

/// Each side's figures, and the first over the second.
fn alternately(first: impl Fn() -> f64, second: impl Fn() -> f64) -> [Vec<f64>; 3] {
    let (firsts, seconds): (Vec<_>, Vec<_>) = (0..ROUNDS).map(|_| (first(), second())).unzip();
    let ratios = firsts.iter().zip(&seconds).map(|(first, second)| first / second).collect();
    [firsts, seconds, ratios]
}

fn peer_binary() -> Option<String> {
    let left_out = |_: &_| println!("  left out, since PEER does not name a server that takes --port and --data-dir");
    std::env::var("PEER").inspect_err(left_out).ok()
}

pub fn tails() {
    let Some(peer) = peer_binary() else { return };
    let rounds: Vec<_> =
        (0..3).map(|_| [BINARY, &peer].map(|binary| run_load(binary, "append-steady", "60s"))).collect();
    for figure in ["p50_ms", "p99_ms", "p999_ms", "max_ms"] {
        let [ours, theirs] =
            [0, 1].map(|side| spread(rounds.iter().map(|round| round[side][figure].as_f64().unwrap()).collect()));
        println!("  {figure}: {ours} against {theirs}");
    }
}

pub fn peer() {
    let Some(peer) = peer_binary() else { return };
    let mut rows = Vec::new();
    for (load, figure) in LOADS {
        let [ours, theirs, ratios] = alternately(|| measure(BINARY, load, figure), || measure(&peer, load, figure));
        let leads: Vec<f64> =
            ratios.into_iter().map(|ratio| if figure == LATENCY { 1.0 / ratio } else { ratio }).collect();
        println!(
            "  {load}, {figure}: {} against {}, a lead of {}",
            spread(ours),
            spread(theirs),
            spread(leads.clone())
        );
        rows.push((load, leads));
    }
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/peer.svg");
    std::fs::write(path, chart::draw(&mut rows)).unwrap();
    println!("  the chart is in {path}");
}

pub fn two_loads([first, second]: [&str; 2], figure: &str) {
    let [firsts, seconds, ratios] = alternately(|| measure(BINARY, first, figure), || measure(BINARY, second, figure));
    println!("  {figure}: {first} {}, {second} {}, ratio {}", spread(firsts), spread(seconds), spread(ratios));
}

/// In memory, since the disk would set the pace. The load shares the cores, so the server cannot have all of both.
pub fn two_cores() {
    let rate = |cores: &str| {
        let server = Server::with_flags(&format!("exec taskset -c {cores}"), &[]);
        bench("0,1", &["append-batches", "--url", &format!("http://{}", server.address)]).unwrap()[RATE]
            .as_f64()
            .unwrap()
    };
    let [two, one, ratios] = alternately(|| rate("0,1"), || rate("0"));
    println!("  MiB/s: {} on two cores, {} on one, ratio {}", spread(two), spread(one), spread(ratios));
}
