//! Large appends that are written once, straight into a segment.

use std::cell::Cell;
use std::fs;

use futures_util::future::join_all;

use crate::support::*;

const LEN: usize = 300_000;

/// Streams `s0` to `s3`, and how many appends each has had acknowledged.
#[derive(Default)]
struct Writers([Cell<u64>; 4]);

impl Writers {
    async fn append(&self, server: &Server, appends_each: u64) {
        let write = async |(writer, count): (usize, &Cell<u64>)| {
            let name = format!("s{writer}");
            assert!(server.put(&name, BINARY).await.status < 300);
            for _ in 0..appends_each {
                server.post(&name, BINARY, noise(count.get(), LEN)).producer(0, count.get()).await.is(200);
                count.update(|count| count + 1);
            }
        };
        join_all(self.0.iter().enumerate().map(write)).await;
    }

    /// Appends until some are early runs that no checkpoint has taken over, and then kills the server.
    async fn kill_with_early_runs(&self, data: &DataDir) {
        loop {
            let server = Server::on_disk(data, &[]);
            self.append(&server, 6).await;
            server.kill();
            let last = &noise(self.0[0].get() - 1, LEN)[..64];
            let is_in_log =
                data.files("log").iter().any(|file| memchr::memmem::find(&fs::read(file).unwrap(), last).is_some());
            if !is_in_log && !data.check().1.contains(" 0 later changes") {
                return;
            }
        }
    }

    async fn verify(&self, server: &Server) {
        for (writer, count) in self.0.iter().map(Cell::get).enumerate() {
            let name = format!("s{writer}");
            let expected: Vec<_> = (0..count).map(|seq| noise(seq, LEN)).collect();
            assert!(server.get(&name).await.is(200).body == expected.concat());
            server.post(&name, BINARY, "again").producer(0, count - 1).await.is(204);
        }
    }
}

#[tokio::test]
async fn a_flow_of_large_appends_is_written_once_and_leaves_no_spare_behind() {
    let (data, writers) = (DataDir::new(), Writers::default());
    let server = Server::on_disk(&data, &[]);
    writers.append(&server, 10).await;
    server.logs("format 3").await;
    let before = server.bytes_written();
    writers.append(&server, 60).await;
    // Some go through the log, if they find no spare segment ready.
    assert!(server.bytes_written() - before < 4 * 60 * LEN as u64 * 3 / 2);
    eventually("the spares were removed", async || data.segment_bytes() < 4 * 71 * LEN as u64).await;
    writers.verify(&server).await;
    server.stop();
    assert!(data.check().0);
    assert!(fs::read_to_string(data.path("FORMAT")).unwrap().starts_with("durable-streams-format 3"));
}

#[tokio::test]
async fn early_runs_survive_kills_and_are_in_a_backup() {
    let (data, copy, writers) = (DataDir::new(), DataDir::new(), Writers::default());
    for _ in 0..2 {
        writers.kill_with_early_runs(&data).await;
    }
    assert!(run(&["backup", "--data-dir", data.as_str(), "--to", copy.as_str()]).status.success());
    for directory in [data, copy] {
        assert!(directory.check().0);
        let server = Server::on_disk(&directory, &[]);
        writers.verify(&server).await;
        server.stop();
        assert!(directory.check().0);
        writers.verify(&Server::on_disk(&directory, &[])).await;
    }
}

#[tokio::test]
async fn a_large_append_waits_for_the_sync_of_its_segment() {
    let (data, writers) = (DataDir::new(), Writers::default());
    let (server, faults) = SyncFaults::start(&data);
    writers.append(&server, 10).await;
    server.logs("format 3").await;
    faults.hold_only(".seg");
    let is_commit_held = async || faults.held_threads().contains("commit");
    tokio::select! {
        () = writers.append(&server, 200) => panic!("no commit waited for a segment"),
        () = eventually("a commit waited for a segment", is_commit_held) => {}
    }
}

#[tokio::test]
async fn a_damaged_early_run_is_named_and_not_served() {
    let (data, writers) = (DataDir::new(), Writers::default());
    writers.kill_with_early_runs(&data).await;
    let file = data.harm("segments", &noise(writers.0[0].get() - 1, LEN)[..64], |bytes, at| bytes[at] ^= 1);
    assert!(matches!(data.check(), (false, report) if report.contains(&file)));
    assert!(refusal_to_start(&["--port", "0", "--data-dir", data.as_str()]).contains(&file));
}
