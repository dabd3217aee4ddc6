//! A server with a bucket on the S3 server of `tests/with-s3`, and archives.

use std::cell::{Cell, RefCell};
use std::process::Command;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tempfile::TempDir;
use tokio::time::{sleep, sleep_until};

use crate::client::{Connection, name, payload, spread_over};
use crate::relay::{Relay, Treatment};
use crate::server::{BINARY, Server, directory};
use crate::spread;

const STREAMS: u64 = 1000;
const ACK: [&str; 2] = ["--ack", "object-store"];

/// A new prefix. Its requests go through a relay if they are to take longer.
pub struct Bucket {
    url: String,
    endpoint: String,
    _relay: Option<Relay>,
}

impl Bucket {
    pub fn is_available() -> bool {
        std::env::var("S3_ENDPOINT")
            .inspect_err(|_| println!("  left out, since it needs `tests/with-s3 cargo bench`"))
            .is_ok()
    }

    fn new() -> Self {
        let (url, endpoint) =
            (format!("s3://streams/bench/{:016x}", fastrand::u64(..)), std::env::var("S3_ENDPOINT").unwrap());
        Self { url, endpoint, _relay: None }
    }

    /// Each request takes 50 ms more.
    fn distant() -> Self {
        let bucket = Self::new();
        let relay = Relay::start(bucket.endpoint.clone());
        relay.treat(|_, _| Treatment::Delay(Duration::from_millis(50)));
        Self { endpoint: relay.origin.clone(), _relay: Some(relay), ..bucket }
    }

    fn serve(&self, launcher: &str, data: &TempDir, flags: &[&str]) -> Server {
        let keys = "AWS_ACCESS_KEY_ID=$S3_KEY_ID AWS_SECRET_ACCESS_KEY=$S3_SECRET";
        let prelude = format!("export AWS_ENDPOINT_URL={} {keys} && exec {launcher}", self.endpoint);
        Server::start_after(&prelude, data, &[&["--object-store", &self.url], flags].concat())
    }
}

async fn metric(server: &Server, name: &str) -> f64 {
    let text = String::from_utf8(Connection::open(server).await.call("GET", "/metrics", &[]).await.into()).unwrap();
    text.lines()
        .find_map(|line| line.strip_prefix(&format!("durable_streams_object_store_{name} "))?.parse().ok())
        .unwrap()
}

async fn create(server: &Server, streams: u64) {
    spread_over(server, 256, streams, async |client, number| _ = client.call("PUT", &name(number), &[]).await).await;
}

async fn wait_for_checkpoint(server: &Server) {
    while metric(server, "backlog_bytes").await > 0.0 {
        sleep(Duration::from_millis(100)).await;
    }
}

/// Appends for each second of the server's processor time, appends a second, and the longest lag.
async fn append_cost(server: &Server, (writers, count, len): (usize, u64, usize)) -> [f64; 3] {
    create(server, STREAMS).await;
    let (before, longest_lag) = (server.processor_seconds(), Cell::new(0.0_f64));
    let append = async |client: &mut Connection, number| {
        _ = client.call("POST", &name(number % STREAMS), &payload(number, len)).await
    };
    let watch = async {
        loop {
            sleep(Duration::from_millis(100)).await;
            longest_lag.set(metric(server, "lag_seconds").await.max(longest_lag.get()));
        }
    };
    let rate = tokio::select! {
        rate = spread_over(server, writers, count, append) => rate,
        never = watch => never,
    };
    wait_for_checkpoint(server).await;
    server.wait_for_quiet().await;
    [count as f64 / (server.processor_seconds() - before), rate, longest_lag.get()]
}

pub async fn cost() {
    for (rounds, load) in [(5, (256, 500_000, 256)), (3, (16, 8000, 64 << 10))] {
        let mut figures = Vec::new();
        for _ in 0..rounds {
            let (data, other) = (directory(), directory());
            let with = append_cost(&Bucket::new().serve("taskset -c 0", &data, &[]), load).await;
            let without = append_cost(&Server::on_one_core(&other, &[]), load).await;
            figures.push([with[0], without[0], with[0] / without[0], with[1] / without[1], with[2]]);
        }
        let [with, without, by_processor, by_clock, lag] =
            [0, 1, 2, 3, 4].map(|index| spread(figures.iter().map(|it| it[index]).collect()));
        println!("  {} bytes: {with} appends a processor second with a bucket, and {without} without", load.2);
        println!("  share kept: {by_processor}, and by the clock {by_clock}; longest lag {lag} s");
    }
}

pub async fn acknowledgements() {
    for writers in [1, 256, 2560] {
        let (bucket, data, times) = (Bucket::distant(), directory(), RefCell::new(Vec::new()));
        let server = bucket.serve("", &data, &ACK);
        create(&server, STREAMS).await;
        let append = async |client: &mut Connection, number| {
            let started = Instant::now();
            client.call("POST", &name(number % STREAMS), &payload(number, 256)).await;
            times.borrow_mut().push(started.elapsed());
        };
        let rate = spread_over(&server, writers, 150 * writers as u64, append).await;
        let mut times = times.into_inner();
        times.sort();
        let (median, slow) = (times[times.len() / 2], times[times.len() * 99 / 100]);
        println!("  {writers} writers: median {median:.0?}, 99th percentile {slow:.0?}, {rate:.0} appends/s");
    }
}

pub async fn restore() {
    for streams in [100_000, 1_000_000] {
        let (bucket, data, restored) = (Bucket::distant(), directory(), directory());
        let server = bucket.serve("", &data, &[]);
        let create =
            async |client: &mut Connection, number| _ = client.call("PUT", &name(number), &payload(number, 256)).await;
        let rate = spread_over(&server, 256, streams, create).await;
        while metric(&server, "lag_seconds").await > 0.0 {
            sleep(Duration::from_millis(20)).await;
        }
        println!("  {streams} streams at {rate:.0} creates/s, peak heap {} MiB", server.peak_heap_mib());
        server.kill();

        let started = Instant::now();
        let server = bucket.serve("", &restored, &[]);
        let mut client = Connection::open(&server).await;
        assert!(client.call("GET", &name(0), &[]).await == payload(0, 256));
        client.call("PUT", "restored", b"x").await;
        println!(
            "  serving {:.1?} after the loss of the disk, peak heap {} MiB",
            started.elapsed(),
            server.peak_heap_mib()
        );
        let verify = async |client: &mut Connection, sample| {
            let number = sample * (streams - 1) / 4999;
            assert!(client.call("GET", &name(number), &[]).await == payload(number, 256));
        };
        println!("  5,000 of them read at {:.0} reads/s", spread_over(&server, 64, 5000, verify).await);
    }
}

/// One long stream, and one whose runs lie among those of 99 others.
pub async fn cold_reads() {
    const APPEND_BYTES: usize = 64 << 10;
    const APPENDS: u64 = 8000;
    for streams in [1, 100] {
        let (bucket, data) = (Bucket::distant(), directory());
        let server = bucket.serve("", &data, &["--disk-budget", "64MiB"]);
        create(&server, streams).await;
        let append = async |client: &mut Connection, number| {
            _ = client.call("POST", &name(number % streams), &payload(1, APPEND_BYTES)).await
        };
        spread_over(&server, 16, APPENDS, append).await;
        wait_for_checkpoint(&server).await;
        server.wait_for_quiet().await;
        let on_disk = crate::server::disk_bytes(&data.path().join("segments")) >> 20;
        server.kill();

        let restored = directory();
        let server = bucket.serve("", &restored, &["--disk-budget", "64MiB"]);
        let (mut client, mut offset, mut read) = (Connection::open(&server).await, "-1".to_owned(), 0);
        let (started, requests) = (Instant::now(), metric(&server, "get_requests_total").await);
        while client.header("stream-up-to-date").is_none() {
            read += client.call("GET", &format!("{}?offset={offset}", name(0)), &[]).await.len();
            offset = client.header("stream-next-offset").unwrap().into();
        }
        assert_eq!(read, (APPENDS / streams) as usize * APPEND_BYTES);
        let (rate, requests) = (
            read as f64 / 1e6 / started.elapsed().as_secs_f64(),
            metric(&server, "get_requests_total").await - requests,
        );
        println!(
            "  {on_disk} MiB stayed on the disk; one of {streams} streams: {} MiB at {rate:.0} MB/s, in {requests} requests",
            read >> 20
        );
    }
}

/// The requests of steady loads of 256 bytes, from which the docs work out prices. The six run at the same time.
pub async fn requests() {
    const SECONDS: u64 = 120;
    let measure = async |(per_second, flags): (f64, &[&str])| {
        let (bucket, data) = (Bucket::distant(), directory());
        let server = bucket.serve("", &data, flags);
        create(&server, STREAMS).await;
        wait_for_checkpoint(&server).await;
        let counts = async || {
            join_all(
                ["put", "get", "list", "delete"]
                    .map(async |kind| metric(&server, &format!("{kind}_requests_total")).await),
            )
            .await
        };
        let (before, started) = (counts().await, tokio::time::Instant::now());
        let append = async |client: &mut Connection, number| {
            sleep_until(started + Duration::from_secs_f64(number as f64 / per_second)).await;
            client.call("POST", &name(number % STREAMS), &payload(number, 256)).await;
        };
        spread_over(&server, (per_second / 4.0).ceil() as usize, (per_second * SECONDS as f64) as u64, append).await;
        sleep_until(started + Duration::from_secs(SECONDS)).await;
        let (after, seconds) = (counts().await, started.elapsed().as_secs_f64());
        let rates: Vec<f64> = after.iter().zip(before).map(|(after, before)| (after - before) / seconds).collect();
        println!("  {per_second} appends/s {flags:?}: PUT, GET, LIST and DELETE a second {rates:.3?}");
    };
    join_all([1.0 / 60.0, 100.0, 5000.0].into_iter().flat_map(|rate| [(rate, &[][..]), (rate, &ACK[..])]).map(measure))
        .await;
}

pub async fn archives() {
    for (streams, appends, len) in [(10_000, 10_000, 256), (100_000, 100_000, 256), (10, 16_000, 64 << 10)] {
        let (data, copy, folder) = (directory(), directory(), directory());
        let server = Server::start(&data, &[]);
        create(&server, streams).await;
        let append = async |client: &mut Connection, number| {
            _ = client.call("POST", &name(number % streams), &payload(number, len)).await
        };
        spread_over(&server, 64, appends, append).await;
        server.kill();
        let archive = folder.path().join("archive");
        let [export, import] = [(&["export", "--to"][..], &data), (&["import"], &copy)].map(|(words, store)| {
            let started = Instant::now();
            assert!(
                Command::new(BINARY)
                    .args(words)
                    .arg(&archive)
                    .arg("--data-dir")
                    .arg(store.path())
                    .output()
                    .unwrap()
                    .status
                    .success()
            );
            started.elapsed()
        });
        println!(
            "  {streams} streams with {} MB: export {export:.1?}, import {import:.1?}",
            appends * len as u64 / 1_000_000
        );
    }
}
