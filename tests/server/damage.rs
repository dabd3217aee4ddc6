use std::fs;

use crate::support::*;

fn flip(bytes: &mut [u8], at: usize) {
    bytes[at] ^= 1;
}

fn refusal(data: &DataDir) -> String {
    refusal_to_start(&["--port", "0", "--data-dir", data.as_str()])
}

/// A directory that was killed with these appends in its log, before any checkpoint.
async fn killed_after(appends: &[&'static str]) -> DataDir {
    loop {
        let data = DataDir::new();
        let server = Server::on_disk(&data, &[]);
        server.create("s", TEXT).await;
        for text in appends {
            server.append("s", TEXT, *text).await;
        }
        server.kill();
        if data.files("segments").is_empty() {
            return data;
        }
    }
}

/// A directory with two streams in one segment.
async fn checkpointed() -> DataDir {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    server.put("harmed-stream", BINARY).body([&noise(1, 1 << 20)[..], b"needle"].concat()).await.is(201);
    server.put("spared", TEXT).body("intact").await.is(201);
    server.stop();
    data
}

#[tokio::test]
async fn a_torn_last_record_is_cut_and_logged_and_appends_go_on() {
    let tears: [fn(&mut Vec<u8>, usize); 2] = [|bytes, at| bytes.truncate(at + 3), |bytes, at| bytes[at + 3..].fill(0)];
    for tear in tears {
        let data = killed_after(&["whole ", "torn apart"]).await;
        let file = data.harm("log", b"torn apart", tear);
        let (is_intact, report) = data.check();
        assert!(is_intact && report.contains("incomplete"), "{report}");

        let server = Server::on_disk(&data, &[]);
        assert!(server.log().contains("cut off") && server.log().contains(&file));
        server.append("s", TEXT, "again").await;
        server.kill();
        assert_eq!(Server::on_disk(&data, &[]).read("s").await, "whole again");
    }
}

#[tokio::test]
async fn damage_within_the_log_stops_the_start_and_names_the_file() {
    let data = killed_after(&["harmed", "later"]).await;
    let file = data.harm("log", b"harmed", |bytes, at| flip(bytes, at));
    let line = refusal(&data);
    assert!(line.contains(&file) && line.contains("backup"), "{line}");
    assert!(matches!(data.check(), (false, report) if report.contains(&file)));
}

#[tokio::test]
async fn a_damaged_segment_fails_only_the_reads_that_need_it() {
    let data = checkpointed().await;
    assert!(data.check().0);
    let file = data.harm("segments", b"needle", |bytes, at| flip(bytes, at));
    let (is_intact, report) = data.check();
    assert!(
        !is_intact && report.contains(&file) && report.contains("harmed-stream") && !report.contains("spared"),
        "{report}"
    );

    let server = Server::on_disk(&data, &[]);
    server.get("harmed-stream").await.fails(500, "STORAGE_DAMAGED", &file);
    server.logs(&file).await;
    assert_eq!(server.read("spared").await, "intact");
}

#[tokio::test]
async fn deleting_the_streams_that_check_lists_mends_the_directory() {
    let data = checkpointed().await;
    let server = Server::on_disk(&data, &[]);
    server.fork("heir", "harmed-stream").await.is(201);
    server.delete("harmed-stream").await;
    server.stop();
    let file = data.harm("segments", b"needle", |bytes, at| flip(bytes, at));
    assert!(matches!(data.check(), (false, report) if report.contains("heir") && !report.contains("harmed-stream")));
    let copy = DataDir::new();
    assert!(refusal_to_start(&["backup", "--data-dir", data.as_str(), "--to", copy.as_str()]).contains(&file));
    assert_eq!(Server::on_disk(&copy, &[]).read("spared").await, "intact");

    let server = Server::on_disk(&data, &[]);
    server.delete("heir").await;
    eventually("the damaged segment was gone", async || !data.path(&file).exists()).await;
    assert_eq!(server.read("spared").await, "intact");
    server.stop();
    assert!(data.check().0);
}

#[tokio::test]
async fn a_segment_that_belongs_elsewhere_is_found_out() {
    let (data, other) = (checkpointed().await, checkpointed().await);
    fs::copy(&other.files("segments")[0], &data.files("segments")[0]).unwrap();
    assert!(matches!(data.check(), (false, report) if report.contains("spared")));
}

#[tokio::test]
async fn a_lost_log_file_is_not_taken_for_a_torn_tail() {
    let data = killed_after(&["first", "x".repeat(5 << 20).leak()]).await;
    let second = &data.files("log")[1];
    for lose in [|file| fs::write(file, ""), fs::remove_file] {
        lose(second).unwrap();
        assert!(refusal(&data).contains("000000000001.log") && !data.check().0);
    }
}

#[tokio::test]
async fn a_missing_segment_is_an_error_and_not_an_empty_stream() {
    let data = checkpointed().await;
    data.files("segments").iter().for_each(|file| fs::remove_file(file).unwrap());
    assert!(!data.check().0);
    let server = Server::on_disk(&data, &[]);
    for mode in ["", "&live=long-poll", "&live=sse"] {
        server.get(&format!("spared?offset=-1{mode}")).await.fails(500, "STORAGE_DAMAGED", "missing");
    }
}

#[tokio::test]
async fn a_damaged_index_is_an_error_and_not_a_missing_stream() {
    let data = checkpointed().await;
    let everywhere = |bytes: &mut Vec<u8>, _| {
        let places: Vec<usize> = memchr::memmem::find_iter(bytes, b"harmed-stream").collect();
        places.into_iter().for_each(|at| flip(bytes, at));
    };
    assert_eq!(data.harm("", b"harmed-stream", everywhere), "index");
    assert!(matches!(data.check(), (false, report) if report.contains("index")));
    Server::on_disk(&data, &[]).get("harmed-stream").await.fails(500, "STORAGE_DAMAGED", "index");
}

#[tokio::test]
async fn a_missing_or_emptied_file_stops_the_start() {
    let original = checkpointed().await;
    for file in ["FORMAT", "index"] {
        let data = DataDir::copy_of(&original.path(""));
        fs::write(data.path(file), "").unwrap();
        assert!(refusal(&data).contains(file));
        fs::remove_file(data.path(file)).unwrap();
        assert!(refusal(&data).contains(file));
    }
    original.files("log").iter().for_each(|file| fs::remove_file(file).unwrap());
    assert!(refusal(&original).contains(".log"));
}

#[tokio::test]
async fn a_later_format_is_refused() {
    let data = checkpointed().await;
    data.harm("", b"durable-streams-format 1", |bytes, _| bytes[23] = b'9');
    assert!(refusal(&data).contains("later release"));
}

#[tokio::test]
async fn damage_to_the_last_acknowledged_frames_is_not_taken_for_a_torn_tail() {
    // The second case wipes out the last frame's header too.
    let harms: [fn(&mut Vec<u8>, usize); 2] = [
        |bytes, at| {
            let last = at + memchr::memmem::find(&bytes[at..], b"last").unwrap();
            flip(bytes, last);
        },
        |bytes, at| {
            let last = at + memchr::memmem::find(&bytes[at..], b"last").unwrap();
            bytes[at..last + 4].fill(0);
        },
    ];
    for harm in harms {
        let data = killed_after(&["first", "second", "last"]).await;
        let file = data.harm("log", b"second", harm);
        let line = refusal(&data);
        assert!(line.contains(&file) && line.contains("damaged"), "{line}");
        assert!(matches!(data.check(), (false, report) if report.contains(&file)));
    }
}
