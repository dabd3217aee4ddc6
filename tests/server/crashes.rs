use futures_util::{StreamExt, stream};
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use tokio::time::timeout;

use crate::support::*;

#[tokio::test]
async fn producers_are_remembered_across_a_kill() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    server.create("s", TEXT).await;
    for seq in 0..=5 {
        server.post("s", TEXT, seq.to_string()).producer(0, seq).await.is(200);
    }
    server.kill();
    let server = Server::on_disk(&data, &[]);
    server.post("s", TEXT, "5").producer(0, 5).await.is(204);
    server.post("s", TEXT, "6").producer(0, 6).await.is(200);
    assert_eq!(server.read("s").await, "0123456");
}

#[tokio::test]
async fn data_that_spans_log_files_survives_two_restarts() {
    let (data, bytes) = (DataDir::new(), noise(1, 10 << 20));
    let mut server = Server::on_disk(&data, &[]);
    server.create("s", BINARY).await;
    for piece in bytes.chunks(700_000) {
        server.append("s", BINARY, piece.to_vec()).await;
    }
    for _ in 0..2 {
        server.kill();
        server = Server::on_disk(&data, &[]);
        assert!(server.get("s").await.body == bytes);
    }
}

#[tokio::test]
async fn deletes_closes_and_trims_survive_a_kill() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    for name in ["deleted", "closed", "trimmed"] {
        server.put(name, TEXT).body("x").await.is(201);
    }
    server.stop();
    let server = Server::on_disk(&data, &[]);
    server.close("closed").await;
    server.call("PATCH", "trimmed").header("stream-trim-before", "now").await.is(204);
    server.delete("deleted").await;
    server.kill();
    let server = Server::on_disk(&data, &[]);
    server.head("deleted").await.is(404);
    server.post("closed", TEXT, "y").await.is(409);
    assert_eq!(server.read("trimmed").await, "");
}

#[tokio::test]
async fn after_a_failed_sync_nothing_is_acknowledged_until_a_restart() {
    let data = DataDir::new();
    let (server, faults) = SyncFaults::start(&data);
    server.create("s", TEXT).await;
    server.post("s", TEXT, "0").producer(0, 0).await.is(200);
    faults.set("fail", true);
    for _ in 0..3 {
        server.post("s", TEXT, "1").producer(0, 1).await.fails(500, "STORAGE_FAILED", "restart");
    }
    assert_eq!(faults.failures(), 1);
    faults.set("fail", false);
    server.post("s", TEXT, "1").producer(0, 1).await.is(500);
    server.put("t", TEXT).await.is(500);
    assert_eq!(server.read("s").await, "0");

    server.kill();
    let server = Server::on_disk(&data, &[]);
    assert!(matches!(server.post("s", TEXT, "1").producer(0, 1).await.status, 200 | 204));
    assert_eq!(server.read("s").await, "01");
}

#[tokio::test]
async fn writes_behind_a_sync_that_hangs_are_unconfirmed_and_may_still_be_committed() {
    let data = DataDir::new();
    let (server, faults) = SyncFaults::start(&data);
    server.create("s", TEXT).await;
    faults.set("hold", true);
    let queued = async {
        faults.sync_is_held().await;
        server.post("s", TEXT, "b").await
    };
    let (first, second) = tokio::join!(server.post("s", TEXT, "a").producer(0, 0), queued);
    for reply in [first, second] {
        assert_eq!(reply.is(500).json()["error"], "WRITE_UNCONFIRMED");
    }
    faults.set("hold", false);
    eventually("the retry was answered", async || server.post("s", TEXT, "a").producer(0, 0).await.status == 204).await;
    assert_eq!(server.read("s").await, "ab");
}

#[tokio::test]
async fn a_sync_that_hangs_on_a_network_thread_holds_up_neither_reads_nor_a_stop() {
    for is_on_one_core in [false, true] {
        let (faults, all_cores) = (SyncFaults::new(), sched_getaffinity(None).unwrap());
        let mut cores = if is_on_one_core { CpuSet::new() } else { all_cores };
        cores.set(sched_getcpu());
        sched_setaffinity(None, &cores).unwrap();
        let server = Server::spawn(&mut faults.binary(), Some(&DataDir::new()));
        sched_setaffinity(None, &all_cores).unwrap();
        faults.set("skip", true);
        server.put("read", TEXT).body("there").await.is(201);
        server.create("s", TEXT).await;
        // A lone writer on a fast disk soon has its syncs done in place.
        let hangs_in_place = async || {
            for _ in 0..20 {
                server.append("s", TEXT, "x").await;
            }
            faults.set("held", true);
            faults.hold_only(".log");
            let append = tokio::spawn(server.post("s", TEXT, "x").start());
            eventually("a sync began", async || !faults.held_threads().is_empty()).await;
            if ["network", "tokio"].iter().any(|name| faults.held_threads().contains(name)) {
                return true;
            }
            faults.set("hold", false);
            append.await.unwrap().unwrap();
            false
        };
        eventually("a sync hung in place", hangs_in_place).await;
        assert_eq!(server.read("read").await, "there");
        server.stop();
    }
}

#[tokio::test]
async fn five_thousand_streams_work_with_256_descriptors() {
    let data = DataDir::new();
    let names = || stream::iter(0..5000).map(|number| format!("s{number}"));
    let server = Server::with_descriptor_limit(256, &data, &["--cache-size", "1MiB"]);
    names().for_each_concurrent(32, async |name| drop(server.put(&name, TEXT).body(name.clone()).await.is(201))).await;
    server.kill();

    let server = Server::with_descriptor_limit(256, &data, &["--cache-size", "1MiB"]);
    let append_and_read = async |name: String| {
        server.append(&name, TEXT, "!").await;
        assert_eq!(server.read(&name).await, format!("{name}!"));
    };
    names().for_each_concurrent(32, append_and_read).await;
}

#[tokio::test]
async fn a_signal_stops_a_server_that_is_still_opening_its_directory() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    server.put("s", TEXT).body("kept").await.is(201);
    server.kill();
    for signal in [Signal::TERM, Signal::INT] {
        let faults = SyncFaults::new();
        faults.set("hold", true);
        let mut opening = tokio::process::Command::from(faults.binary());
        let mut opening =
            opening.args(["--port", "0", "--data-dir", data.as_str()]).kill_on_drop(true).spawn().unwrap();
        faults.sync_is_held().await;
        kill_process(Pid::from_raw(opening.id().unwrap() as i32).unwrap(), signal).unwrap();
        assert!(timeout(PATIENCE, opening.wait()).await.expect("the signal was ignored").unwrap().success());
    }
    assert_eq!(Server::on_disk(&data, &[]).read("s").await, "kept");
}
