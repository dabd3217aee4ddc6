//! `export` and `import`. `upgrade.rs` also moves a release's whole store between a disk and a cluster.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::*;

const NAMES: [&str; 7] = ["chat/1", "chat/fork", "keyed", "keyed-fork", "heir", "empty", "expiring"];

/// Whether it has succeeded, its output, and what it has said.
fn pipe(command: &mut Command, input: &[u8]) -> (bool, Vec<u8>, String) {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // It may refuse the input before it has read all of it.
    drop(child.stdin.take().unwrap().write_all(input));
    let output = child.wait_with_output().unwrap();
    (output.status.success(), output.stdout, String::from_utf8(output.stderr).unwrap())
}

fn export(data: &DataDir, flags: &[&str]) -> Vec<u8> {
    let (has_succeeded, archive, said) = pipe(binary().args(["export", "--data-dir", data.as_str()]).args(flags), b"");
    assert!(has_succeeded, "{said}");
    archive
}

fn import(data: &DataDir, archive: &[u8]) -> Result<String, String> {
    let (has_succeeded, _, said) = pipe(binary().args(["import", "--data-dir", data.as_str()]), archive);
    if has_succeeded { Ok(said) } else { Err(said) }
}

/// Returns the offset of the snapshots.
async fn fill(server: &Server) -> String {
    server.put("chat/1", JSON).header("stream-retention-seconds", "99999").await.is(201);
    let first = server.post("chat/1", JSON, r#"[{"n":1},{"n":2}]"#).producer(3, 0).await.is(200).next();
    let second = server.post("chat/1", JSON, r#"{"n":3}"#).producer(3, 1).await.is(200).next();
    server.put_snapshot("chat/1", &second, "up to three").await.is(201);
    server.fork("chat/fork", "chat/1").await.is(201);
    server.append("chat/fork", JSON, r#""forked""#).await;
    server.append("chat/1", JSON, r#"{"n":4}"#).await;
    server.change("chat/1", "stream-trim-before", &second).await.is(204);
    server.change("chat/fork", "stream-trim-before", &first).await.is(204);
    server.close("chat/fork").await;

    server.put("keyed", JSON).header("stream-compact-by", "/k").await.is(201);
    for number in 0..20 {
        server.append("keyed", JSON, json!({ "k": number % 3, "v": number }).to_string()).await;
    }
    server.change("keyed", "stream-trim-before", "now").await.is(204);
    server.fork("keyed-fork", "keyed").await.is(201);

    // The fork cuts an append short, and its source has trimmed the bytes after that and been deleted.
    let start = server.put("gone", BINARY).body(noise(1, 1 << 19)).await.is(201).next();
    server.append("gone", BINARY, noise(2, 3 << 20)).await;
    server
        .fork("heir", "gone")
        .header("stream-fork-offset", &start)
        .header("stream-fork-sub-offset", "1500000")
        .await
        .is(201);
    server.append("heir", BINARY, "own").await;
    server.delete("gone").await;
    server.create("empty", TEXT).await;
    server.put("expiring", TEXT).header("stream-expires-at", "2099-01-01T00:00:00Z").body("soon").await.is(201);
    second
}

/// All that a client can learn of a stream.
async fn describe(server: &Server, name: &str, snapshot: &str) -> Value {
    let head = server.head(&format!("{name}?fork_source=true")).await.is(200);
    let headers =
        head.headers.iter().filter(|(name, _)| name.as_str().starts_with("stream-") || *name == "content-type");
    let headers: std::collections::BTreeMap<_, _> =
        headers.map(|(name, value)| (name.as_str(), value.to_str().unwrap())).collect();
    let (page, records) = (server.get(name).await.is(200), server.get(&format!("{name}?records=true")).await.is(200));
    let snapshot = server.get(&format!("{name}?offset={snapshot}_snapshot")).await;
    let [page_sum, records_sum] = [&page, &records].map(|reply| crc32fast::hash(&reply.body));
    json!([headers, page.header("etag"), page_sum, records_sum, (snapshot.status == 200).then(|| snapshot.text())])
}

async fn describe_all(server: &Server, snapshot: &str) -> Vec<Value> {
    futures_util::future::join_all(NAMES.map(|name| describe(server, name, snapshot))).await
}

/// A stopped server's directory, the offset of its snapshots, and what clients saw of it.
async fn filled() -> (DataDir, String, Vec<Value>) {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    let snapshot = fill(&server).await;
    let described = describe_all(&server, &snapshot).await;
    server.stop();
    (data, snapshot, described)
}

async fn verify(server: &Server, snapshot: &str, expected: &[Value]) {
    assert_eq!(describe_all(server, snapshot).await, expected);
    assert_eq!(expected[1][4], "up to three");
    server.head("gone").await.is(410);
    server.post("chat/1", JSON, "0").producer(3, 1).await.is(204);
    server.post("chat/1", JSON, "0").producer(2, 0).await.is(403);
    let tail = server.head("chat/1").await.next();
    assert_eq!(server.post("chat/1", JSON, "5").producer(3, 2).await.is(200).next(), moved(&tail, 2));
    server.fork("later", "chat/1").await.is(201);
    server.append("later", JSON, "6").await;
    assert_eq!(server.read(&format!("later?offset={tail}")).await, "[5,6]");
    server.delete("heir").await;
    eventually("the source went with its fork", async || server.head("gone").await.status == 404).await;
}

#[tokio::test]
async fn streams_keep_their_offsets_times_producers_forks_snapshots_and_settings() {
    let ((data, snapshot, expected), copy) = (filled().await, DataDir::new());
    let archive = export(&data, &[]);
    assert!(archive.len() < 2_100_000, "what nobody can read must be left out");
    import(&copy, &archive).unwrap();
    assert!(copy.check().0);
    assert!(import(&copy, &archive).unwrap().contains("imported 0 streams"));
    verify(&Server::on_disk(&copy, &[]), &snapshot, &expected).await;
}

#[tokio::test]
#[ignore = "needs NATS"]
async fn streams_go_to_a_running_cluster_and_back_into_a_bucket() {
    let ((data, snapshot, expected), nats, bucket) = (filled().await, Nats::start(1, &[]), Bucket::in_folder());
    let cluster = ["--nats-url", &nats.urls(), "--nats-replicas", "1", "--nats-shards", "2"];
    let node = Server::start(&cluster);
    let (has_succeeded, _, said) = pipe(binary().arg("import").args(cluster), &export(&data, &[]));
    assert!(has_succeeded, "{said}");
    let (_, archive, _) = pipe(binary().arg("export").args(cluster), b"");
    verify(&node, &snapshot, &expected).await;

    let (has_succeeded, _, said) =
        pipe(&mut bucket.command(&["import", "--data-dir", DataDir::new().as_str()]), &archive);
    assert!(has_succeeded, "{said}");
    verify(&bucket.restore(&[]), &snapshot, &expected).await;
}

#[tokio::test]
async fn a_bucket_is_exported_without_disturbing_its_server() {
    let (bucket, copy) = (Bucket::in_folder(), DataDir::new());
    let server = bucket.restore(&["--ack", "object-store"]);
    let snapshot = fill(&server).await;
    let expected = describe_all(&server, &snapshot).await;
    server.has_checkpointed_the_bucket().await;
    let (has_succeeded, _, said) = pipe(&mut bucket.command(&["export", "--data-dir", copy.as_str()]), b"");
    assert!(!has_succeeded && said.contains("a directory or a bucket"), "{said}");
    let (has_succeeded, archive, said) = pipe(&mut bucket.command(&["export"]), b"");
    assert!(has_succeeded, "{said}");
    server.create("not fenced", TEXT).await;
    import(&copy, &archive).unwrap();
    verify(&Server::on_disk(&copy, &[]), &snapshot, &expected).await;
}

#[tokio::test]
async fn some_streams_come_with_their_sources_and_replace_nothing() {
    let ((data, snapshot, expected), copy) = (filled().await, DataDir::new());
    let server = Server::on_disk(&copy, &[]);
    server.put("empty", TEXT).body("mine").await.is(201);
    assert!(import(&copy, &export(&data, &["empty"])).unwrap_err().contains("another process is using it"));
    server.stop();
    let said = import(&copy, &export(&data, &["empty", "chat/fork", "--prefix", "hei", "--prefix", "he"])).unwrap_err();
    assert!(said.contains("\"empty\" is left out") && said.contains("1 streams were left out"), "{said}");

    let server = Server::on_disk(&copy, &[]);
    for index in [0, 1, 4] {
        assert_eq!(describe(&server, NAMES[index], &snapshot).await, expected[index]);
    }
    assert_eq!(server.read("empty").await, "mine");
    server.head("keyed").await.is(404);
    let (has_succeeded, _, said) = pipe(binary().args(["export", "--data-dir", data.as_str(), "nobody"]), b"");
    assert!(!has_succeeded && said.contains("\"nobody\": there is no such stream"), "{said}");
}

#[tokio::test]
async fn an_import_that_was_cut_off_goes_on() {
    let ((data, snapshot, expected), copy) = (filled().await, DataDir::new());
    let archive = export(&data, &[]);
    for end in [archive.len() / 1000, archive.len() * 3 / 4, archive.len() - 1] {
        assert!(import(&copy, &archive[..end]).unwrap_err().contains(&format!("cut off at byte {end}")));
    }
    let server = Server::on_disk(&copy, &[]);
    for call in [server.post("gone", BINARY, "x"), server.get("gone"), server.fork("another", "gone")] {
        call.await.fails(503, "OVERLOADED", "import has not finished");
    }
    server.kill();
    import(&copy, &archive).unwrap();
    verify(&Server::on_disk(&copy, &[]), &snapshot, &expected).await;
}

#[tokio::test]
async fn a_file_that_is_not_a_whole_archive_is_refused_with_the_cause() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    server.put("s", TEXT).body("some data").await.is(201);
    server.stop();
    let archive = export(&data, &[]);
    let replaced = |old: &str, new: &str| {
        let at = memchr::memmem::find(&archive, old.as_bytes()).unwrap();
        [&archive[..at], new.as_bytes(), &archive[at + old.len()..]].concat()
    };
    // This gives the description a checksum that fits, as another program's archive would have.
    let rewritten = |old: &str, new: &str| {
        let (start, length) = (35, u32::from_le_bytes(archive[27..31].try_into().unwrap()) as usize);
        let json = str::from_utf8(&archive[start..start + length]).unwrap().replace(old, new);
        let (new_length, checksum) = (json.len() as u32, crc32fast::hash(format!("S{json}").as_bytes()));
        [
            &archive[..27],
            &new_length.to_le_bytes(),
            &checksum.to_le_bytes(),
            json.as_bytes(),
            &archive[start + length..],
        ]
        .concat()
    };
    let foreign_snapshot = r#""attributes":{"extras":"{\"snapshots\":[{\"position\":0,\"content_type\":\"a/b\",\"digest\":\"\",\"body\":\"__ds/keys\"}]}""#;
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(&archive).unwrap();
    for (input, words) in [
        (Vec::new(), "it is empty"),
        (b"{}\n".to_vec(), "not an archive"),
        (gzip.finish().unwrap(), "gzip -dc"),
        (replaced("archive 1\n", "archive 2\n"), "has format 2"),
        (replaced("archive 1\n", "archive 1\r\n"), "line ends"),
        (replaced("some data", "same data"), "fails its checksum"),
        (rewritten("\"tail\":9", "\"tail\":10"), "it lacks data"),
        (rewritten("\"earliest\":0", "\"earliest\":99"), "out of order"),
        (rewritten("\"name\":\"s\"", "\"name\":\"../s\""), "name is not valid"),
        (rewritten("text/plain", "text/plain\\r\\nx: y"), "content type is not valid"),
        (rewritten("\"attributes\":{", foreign_snapshot), "is left out"),
        ([&archive[..], &archive].concat(), "more follows"),
    ] {
        let said = import(&DataDir::new(), &input).unwrap_err();
        assert!(said.lines().next().unwrap().contains(words), "{said}");
    }

    let file = data.path("archive");
    fs::write(&file, "precious").unwrap();
    let (has_succeeded, _, said) = pipe(binary().args(["export", "--data-dir", data.as_str(), "--to"]).arg(&file), b"");
    assert!(!has_succeeded && said.contains("exists") && fs::read(&file).unwrap() == b"precious", "{said}");
}

#[tokio::test]
async fn wherever_an_archive_is_cut_no_stream_is_served_in_part_and_no_cursor_is_lost() {
    let data = DataDir::new();
    let server = Server::on_disk(&data, &[]);
    let start = server.put("a", JSON).header("stream-compact-by", "/k").body(r#"{"k":1}"#).await.is(201).next();
    server.put_snapshot("a", &start, "snapshot").await.is(201);
    server.change("a", "stream-trim-before", "now").await.is(204);
    server.create("wake", JSON).await;
    let subscription = json!({ "type": "pull-wake", "streams": ["a"], "wake_stream": "wake" }).to_string();
    server.put("__ds/subscriptions/s", JSON).body(subscription).await.is(201);
    server.stop();
    let archive = export(&data, &[]);
    for end in memchr::memmem::find_iter(&archive, "{\"name\":").chain([archive.len() - 1]) {
        let copy = DataDir::new();
        import(&copy, &archive[..end]).unwrap_err();
        let server = Server::on_disk(&copy, &[]);
        if server.head("a").await.status == 200 {
            assert_eq!(
                [server.read("a").await, server.read(&format!("a?offset={start}_snapshot")).await],
                [r#"[{"k":1}]"#, "snapshot"]
            );
        }
        assert_ne!(server.get("__ds/subscriptions/s").await.status, 200);
        server.stop();
        import(&copy, &archive).unwrap();
        let link = &Server::on_disk(&copy, &[]).get("__ds/subscriptions/s").await.is(200).json()["streams"][0];
        assert_eq!(link["acked_offset"], start);
    }
}

#[tokio::test]
async fn an_import_into_a_bucket_goes_on_from_another_directory_with_the_same_offsets() {
    let ((data, snapshot, expected), bucket) = (filled().await, Bucket::in_folder());
    let archive = export(&data, &[]);
    let import =
        |data: &DataDir, archive| pipe(&mut bucket.command(&["import", "--data-dir", data.as_str()]), archive).0;
    let directory = DataDir::new();
    assert!(!import(&directory, &archive[..archive.len() * 3 / 4]));
    // After this, the bucket cannot say that it has everything.
    bucket.serve(&directory, &[]).kill();
    assert!(import(&DataDir::new(), &archive));
    let server = bucket.restore(&[]);
    assert_eq!(describe_all(&server, &snapshot).await, expected);
}

#[tokio::test]
async fn an_export_of_a_bucket_that_has_lost_appends_gives_their_offsets_to_no_other_bytes() {
    let (bucket, copy) = (Bucket::in_folder(), DataDir::new());
    let server = bucket.restore(&["--upload-interval", "1h"]);
    server.put("s", TEXT).body("kept").await.is(201);
    server.has_uploaded().await;
    let lost = server.append("s", TEXT, "lost").await;
    server.kill();
    import(&copy, &pipe(&mut bucket.command(&["export"]), b"").1).unwrap();

    let server = Server::on_disk(&copy, &[]);
    let mut tails = vec![server.append("s", TEXT, "mine").await];
    server.get(&format!("s?offset={lost}")).await.fails(410, "OFFSET_LOST", "");
    // The stream's ids are ahead of the clock now, and later streams must still get greater ones.
    for _ in 0..2 {
        server.fork("fork", "s").await.is(201);
        tails.push(server.append("fork", TEXT, "x").await);
        server.delete("fork").await;
    }
    server.delete("s").await;
    tails.push(server.create("s", TEXT).await);
    assert!(tails.is_sorted_by(|one, next| one < next), "{tails:?}");
}

#[tokio::test]
async fn a_fork_that_was_left_out_is_imported_once_its_name_is_free() {
    let ((data, snapshot, expected), copy) = (filled().await, DataDir::new());
    let archive = export(&data, &[]);
    Server::on_disk(&copy, &[]).create("heir", TEXT).await;
    assert!(import(&copy, &archive).unwrap_err().contains("\"heir\" is left out"));
    Server::on_disk(&copy, &[]).delete("heir").await;
    import(&copy, &archive).unwrap();
    verify(&Server::on_disk(&copy, &[]), &snapshot, &expected).await;

    // The two stores come to the same tail by different appends.
    let server = Server::on_disk(&data, &[]);
    server.append("chat/1", JSON, "7").await;
    server.stop();
    assert!(import(&copy, &export(&data, &["chat/1"])).unwrap_err().contains("another state of this one"));
}
