//! Many streams, much data, and restarts on both.

use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::client::{Connection, name, payload, spread_over};
use crate::server::{Server, directory, disk_bytes};

pub async fn many_streams(streams: u64) {
    let data = directory();
    let server = Server::start(&data, &[]);
    let create =
        spread_over(&server, 256, streams, async |client, number| _ = client.call("PUT", &name(number), &[]).await)
            .await;
    let append =
        async |client: &mut Connection, number| _ = client.call("POST", &name(number), &payload(number, 256)).await;
    let append = spread_over(&server, 256, streams, append).await;
    println!("  {create:.0} creates/s, {append:.0} appends/s, peak heap {} MiB", server.peak_heap_mib());
    println!("  {}", describe_disk(&data));

    let server = restart(server, &data, &name(streams - 1)).await;
    let verify = async |client: &mut Connection, number| {
        assert!(client.call("GET", &name(number), &[]).await == payload(number, 256))
    };
    let read = spread_over(&server, 256, streams, verify).await;
    println!("  all read back at {read:.0} reads/s, peak heap {} MiB", server.peak_heap_mib());
}

pub async fn ten_gigabytes() {
    const STREAMS: u64 = 1000;
    const APPEND_BYTES: usize = 50_000;
    const APPENDS: u64 = 200_000;
    let data = directory();
    let server = Server::start(&data, &[]);
    spread_over(&server, 64, STREAMS, async |client, number| _ = client.call("PUT", &name(number), &[]).await).await;
    let append = async |client: &mut Connection, number| {
        client.call("POST", &name(number % STREAMS), &payload(number % STREAMS, APPEND_BYTES)).await;
    };
    let append = spread_over(&server, 64, APPENDS, append).await;
    let written = (APPENDS * APPEND_BYTES as u64) as f64;
    println!("  {:.0} MB/s, peak heap {} MiB", append * APPEND_BYTES as f64 / 1e6, server.peak_heap_mib());
    println!("  {:.3} times the data without the log: {}", stored_bytes(&data) / written, describe_disk(&data));

    let server = restart(server, &data, &name(0)).await;
    // Every segment holds some of the streams that stay.
    let doomed: Vec<u64> = (0..STREAMS).filter(|number| number % 10 != 0).collect();
    let delete =
        async |client: &mut Connection, index| _ = client.call("DELETE", &name(doomed[index as usize]), &[]).await;
    let deleted = Instant::now();
    spread_over(&server, 64, doomed.len() as u64, delete).await;
    for factor in [2.0, 1.2] {
        while stored_bytes(&data) >= factor * written / 10.0 && deleted.elapsed() < Duration::from_secs(600) {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        let (share, seconds) = (stored_bytes(&data) / (written / 10.0), deleted.elapsed().as_secs_f64());
        println!(
            "  {seconds:.1} s after deleting 90%, {share:.2} times the live data without the log: {}",
            describe_disk(&data)
        );
    }
    let verify = async |client: &mut Connection, tenth| {
        let expected = payload(10 * tenth, (APPENDS / STREAMS) as usize * APPEND_BYTES);
        assert!(client.call("GET", &name(10 * tenth), &[]).await == expected);
    };
    spread_over(&server, 4, STREAMS / 10, verify).await;
    println!("  the rest read back, peak heap {} MiB", server.peak_heap_mib());
}

pub async fn idle_sse() {
    const READERS: u64 = 10_000;
    for streams in [1, READERS] {
        let data = directory();
        let server = Server::start_after("exec", &data, &["--sse-lifetime", "1h"]);
        // What a stream needs to hold data is not its reader's cost.
        spread_over(&server, 1, streams, async |client, number| _ = client.call("PUT", &name(number), b"first").await)
            .await;
        let (before, mut readers) = (server.heap_bytes(), Vec::new());
        for number in 0..READERS {
            let mut reader = Connection::open(&server).await;
            reader.call("GET", &format!("{}?offset=now&live=sse", name(number % streams)), &[]).await;
            reader.skip_past("upToDate").await;
            readers.push(reader);
        }
        // Each has had an event, and then a keep-alive comment.
        spread_over(&server, 1, streams, async |client, number| _ = client.call("POST", &name(number), b"hello").await)
            .await;
        for line in ["data:aGVsbG8=", "upToDate", "id:", ":"] {
            for reader in &mut readers {
                reader.skip_past(line).await;
            }
        }
        println!(
            "  {:.2} KiB for each of {READERS} readers of {streams} streams",
            (server.heap_bytes() - before) as f64 / 1024.0 / READERS as f64
        );
    }
}

/// Times a restart from the kill until a stream has been read and another written.
async fn restart(server: Server, data: &TempDir, stream: &str) -> Server {
    server.kill();
    let started = Instant::now();
    let server = Server::start(data, &[]);
    let mut client = Connection::open(&server).await;
    assert!(!client.call("GET", stream, &[]).await.is_empty());
    client.call("PUT", "restarted", b"x").await;
    println!(
        "  serving {:.2} s after kill -9, peak heap {} MiB",
        started.elapsed().as_secs_f64(),
        server.peak_heap_mib()
    );
    server
}

fn stored_bytes(data: &TempDir) -> f64 {
    (disk_bytes(data.path()) + disk_bytes(&data.path().join("segments"))) as f64
}

fn describe_disk(data: &TempDir) -> String {
    let [index, segments, log] =
        ["", "segments", "log"].map(|folder| disk_bytes(&data.path().join(folder)) / 1_000_000);
    format!("segments {segments} MB, index {index} MB, log and its reserve {log} MB")
}
