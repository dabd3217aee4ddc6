//! The commands that use streams.

mod copying;
mod managing;
mod text;

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio::time::timeout;

use crate::support::*;

struct Outcome {
    code: i32,
    output: Vec<u8>,
    errors: String,
}

impl Outcome {
    #[track_caller]
    fn text(self) -> String {
        assert_eq!(self.code, 0, "{}", self.errors);
        String::from_utf8(self.output).unwrap()
    }

    #[track_caller]
    fn json(self) -> Value {
        self.text().parse().unwrap()
    }

    #[track_caller]
    fn fails(self, code: i32, words: &str) {
        assert!(self.code == code && self.errors.contains(words), "{}: {}", self.code, self.errors);
    }
}

/// The arguments are separated by spaces.
fn start(server: &Server, arguments: &str) -> Child {
    let mut command = Command::from(binary());
    command.args(arguments.split(' ')).env("DS_URL", &server.origin).kill_on_drop(true);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

async fn finish(child: Child) -> Outcome {
    let done = timeout(PATIENCE, child.wait_with_output()).await.unwrap().unwrap();
    Outcome { code: done.status.code().unwrap(), output: done.stdout, errors: String::from_utf8(done.stderr).unwrap() }
}

async fn pipe(server: &Server, arguments: &str, input: impl AsRef<[u8]>) -> Outcome {
    let mut child = start(server, arguments);
    // A command that fails may not take all of it.
    drop(child.stdin.take().unwrap().write_all(input.as_ref()).await);
    finish(child).await
}

async fn command(server: &Server, arguments: &str) -> Outcome {
    pipe(server, arguments, "").await
}

#[tokio::test]
async fn a_stream_is_made_filled_shown_forked_closed_and_removed() {
    let server = Server::start(&["--max-read", "8"]);
    let created = command(&server, "create a/é?#% --type application/json --ttl 1h --json").await.json();
    assert_eq!([&created["path"], &created["created"]], [&json!("a/é?#%"), &json!(true)]);
    let appended =
        pipe(&server, "append a/é?#% --json", "{\n  \"n\": 1.50,\n  \"s\": \" a  b \"\n}\n[2]\n3").await.json();
    assert_eq!(appended["messages"], 3);
    assert_eq!(command(&server, "read a/é?#%").await.text(), "{\"n\": 1.50,\"s\": \" a  b \"}\n[2]\n3\n");
    assert_eq!(command(&server, "read a/é?#% --last 1").await.text(), "3\n");
    let page = json!({"next_offset": appended["next_offset"], "closed": false});
    assert_eq!(command(&server, "read a/é?#% -n 1 --json").await.text(), format!("{{\"message\":3}}\n{page}\n"));
    assert!(command(&server, "info a/é?#%").await.text().contains("ttl                3600\n"));

    assert_eq!(command(&server, "create b --fork a/é?#%").await.text(), "");
    assert_eq!(command(&server, "close /v1/stream/b").await.text(), "");
    let info = command(&server, &format!("info {}/v1/stream/b --json", server.origin)).await.json();
    assert_eq!([&info["closed"], &info["next_offset"]], [&json!(true), &appended["next_offset"]]);
    assert_eq!(command(&server, "ls").await.text(), "a/é?#%\nb\n");
    assert!(command(&server, "ls b --long").await.text().contains("closed    application/json"));
    assert_eq!(command(&server, "ls a --json").await.json()["closed"], false);

    command(&server, "append b --data 4").await.fails(4, "closed");
    command(&server, "create b").await.fails(4, "exists");
    command(&server, "rm absent b a/é?#%").await.fails(3, "no stream \"absent\"");
    assert_eq!(command(&server, "ls").await.text(), "");
    for absent in ["read b", "info b", "close b"] {
        command(&server, absent).await.fails(3, "no such stream");
    }
    command(&server, "read a/../b").await.fails(2, "segment");
    command(&server, "ls --url localhost:1").await.fails(2, "write a URL");
    command(&server, &format!("ls --url {}/elsewhere", server.origin)).await.fails(1, "lists no streams");
    command(&server, "append b /no/such/file").await.fails(7, "cannot open");
    assert!(command(&server, "completions bash").await.text().contains("--follow"));
}

#[tokio::test]
async fn a_token_is_sent_and_its_absence_explained() {
    let server = Server::start(&["--auth-token", "root"]);
    command(&server, "ls").await.fails(5, "--token");
    pipe(&server, "append s --token wrong", "x").await.fails(5, "--token");
    pipe(&server, "append s --token root", "x").await.text();
    assert_eq!(command(&server, "read s --token root").await.text(), "x");
}

#[tokio::test]
async fn any_bytes_come_back_as_they_went_whatever_the_servers_limit() {
    let server = Server::start(&["--max-append", "10KiB"]);
    let boms = [b"text\r\n".as_slice(), &b"\xFF\xFE".repeat(20_000)].concat();
    for (name, flags, input) in
        [("noise", "", noise(1, 500_000)), ("boms", " --type text/plain", boms), ("empty", "", vec![])]
    {
        pipe(&server, &format!("append {name} --close{flags}"), &input).await.text();
        assert!(command(&server, &format!("read {name} --follow")).await.output == input, "{name}");
    }
    assert_eq!(server.head("noise").await.header("content-type"), Some(BINARY));
    let lines = "{\"a\":1}\n".repeat(9000);
    pipe(&server, "append many --lines", &lines).await.text();
    assert!(command(&server, "read many").await.text() == lines);
    pipe(&server, "append many", format!("\"{}\"", "x".repeat(20_000))).await.fails(7, "message 1 ");
}

#[tokio::test]
async fn json_is_taken_as_people_save_it_or_refused_with_its_line() {
    let (server, folder) = (Server::start(&[]), DataDir::new());
    let utf16: Vec<u8> = "\u{FEFF}\"é\"\r\n2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let cases: [(&str, &[u8], Result<&str, &str>); 14] = [
        ("json", b"[\r\n  {\"a\": 1},\r\n  [2]\r\n]\r\n", Ok(r#"[{"a": 1},[2]]"#)),
        ("json", b"\xEF\xBB\xBF[1,2]", Ok("[1,2]")),
        ("json", b"[1,2]\n\n[3]\n", Ok("[[1,2],[3]]")),
        ("json", b"[]", Ok("[]")),
        ("jsonl", b"[1,2]\n", Ok("[[1,2]]")),
        ("JSONL", b"{\"a\":1}{\"a\":2} 3\r\n\r\n", Ok(r#"[{"a":1},{"a":2},3]"#)),
        ("ndjson", &utf16, Ok("[\"é\",2]")),
        ("jsonl", b"1\n{\"a\":\n{\"a\":3}\n4\n", Err("line 2: the value that starts here is broken on line 4")),
        ("jsonl", b"1\n2\n{'a':3}\n", Err("line 3, column 2: key must be a string, near \"{'\"")),
        ("jsonl", b"\xEF\xBB\xBF1\r\n\xEF\xBB\xBF2\r\n", Ok("[1,2]")),
        ("json", b"[\n1,\n2,\n]", Err("line 4, column 1: trailing comma")),
        ("json", b"[\n1\n]\n[2]", Err("--lines")),
        ("jsonl", b"1\n\"caf\xE9\"\n", Err("line 2, column 5: the text is not UTF-8")),
        ("json", b"\x1F\x8B\x08", Err("zcat")),
    ];
    for (number, (extension, content, expected)) in cases.into_iter().enumerate() {
        let path = folder.path(&format!("{number}.{extension}"));
        std::fs::write(&path, content).unwrap();
        let outcome = command(&server, &format!("append s{number} {}", path.display())).await;
        match expected {
            Ok(messages) => assert_eq!(outcome.text() + server.read(&format!("s{number}")).await.as_str(), messages),
            Err(words) => {
                outcome.fails(7, words);
                server.head(&format!("s{number}")).await.is(404);
            }
        }
    }
    pipe(&server, "append piped --lines --close", "1\n2\noops\n4\n")
        .await
        .fails(7, "the 2 messages before were appended");
    let kept = server.get("piped").await;
    assert_eq!((kept.text().as_str(), kept.header("stream-closed")), ("[1,2]", None));
}

#[tokio::test]
async fn a_pipe_is_streamed_exactly_once_across_crashes_and_followed_to_its_end() {
    let data = DataDir::new();
    let (mut server, faults) = SyncFaults::start(&data);
    let mut writer = start(&server, "append build/42 --close");
    let mut input = writer.stdin.take().unwrap();
    input.write_all(b"line 0\n").await.unwrap();
    eventually("the stream was made", async || server.head("build/42").await.status == 200).await;
    let mut reader = start(&server, "read build/42 --follow");
    let mut lines = BufReader::new(reader.stdout.take().unwrap()).lines();
    assert_eq!(lines.next_line().await.unwrap().unwrap(), "line 0");

    // The first crash comes after the append has been written, and before it is acknowledged.
    faults.set("hold", true);
    for number in 1..4 {
        input.write_all(format!("line {number}\n").as_bytes()).await.unwrap();
        if number == 1 {
            faults.sync_is_held().await;
        }
        server = server.restart();
        assert_eq!(lines.next_line().await.unwrap().unwrap(), format!("line {number}"));
    }
    drop(input);
    assert_eq!(lines.next_line().await.unwrap(), None);
    assert_eq!([finish(writer).await.code, finish(reader).await.code], [0, 0]);
    assert_eq!(server.read("build/42").await, "line 0\nline 1\nline 2\nline 3\n");
}

#[tokio::test]
async fn a_page_that_breaks_off_is_printed_once() {
    let (server, listener) = (Server::start(&[]), tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let reader = start(&server, &format!("read http://{}/s", listener.local_addr().unwrap()));
    let page = r#"[1,"a,]\"",{"b":[2]}]"#;
    for sent in [4, 13, page.len()] {
        let (mut socket, mut head) = (BufReader::new(listener.accept().await.unwrap().0), String::new());
        while socket.read_line(&mut head).await.unwrap() > 2 {}
        let fields = "content-type: application/json\r\nstream-next-offset: 1\r\nstream-up-to-date: true";
        let answer = format!("HTTP/1.1 200 OK\r\n{fields}\r\ncontent-length: {}\r\n\r\n{}", page.len(), &page[..sent]);
        socket.write_all(answer.as_bytes()).await.unwrap();
    }
    assert_eq!(finish(reader).await.text(), "1\n\"a,]\\\"\"\n{\"b\":[2]}\n");
}

#[tokio::test]
async fn following_ends_when_the_pipe_closes_or_the_server_stays_away() {
    let server = Server::start(&[]);
    server.put("s", TEXT).body("first\n").await.is(201);
    let [mut left, mut stranded] =
        ["", " --retry-for 100ms"].map(|flags| start(&server, &format!("read s --follow{flags}")));
    let mut outputs = [&mut left, &mut stranded].map(|child| BufReader::new(child.stdout.take().unwrap()).lines());
    for output in &mut outputs {
        assert_eq!(output.next_line().await.unwrap().unwrap(), "first");
    }
    let [closed, _open] = outputs;
    drop(closed);
    assert_eq!(finish(left).await.text(), "");
    server.kill();
    finish(stranded).await.fails(6, "cannot reach");
}

#[tokio::test]
async fn runs_of_append_share_their_producer_ids_without_loss() {
    let server = Server::start(&[]);
    server.create("s", TEXT).await;
    // As if later runs had claimed three ids in four.
    for id in (0..1024).filter(|id| id % 4 != 0) {
        let id = format!("durable-streams-cli-{id}");
        server.post("s", TEXT, ".").producer_named(&id, 9_000_000_000_000_000, 0).await.is(200);
    }
    futures_util::future::join_all((0..12).map(async |_| command(&server, "append s -d x").await.text())).await;
    assert_eq!(server.read("s?last=13").await, ".xxxxxxxxxxxx");
}

#[tokio::test]
async fn bench_measures_cleans_up_and_catches_a_server_that_loses_data() {
    let server = Server::start(&["--max-read", "16KiB"]);
    let loads = [
        "append-lone",
        "append-json",
        "append-batches",
        "create",
        "read-small",
        "delivery",
        "fanout-braid",
        "append-steady",
    ];
    let rows = command(&server, &format!("bench {} --duration 50ms --json", loads.join(" "))).await.text();
    let rows: Vec<Value> = rows.lines().map(|row| row.parse().unwrap()).collect();
    assert_eq!(rows.iter().map(|row| row["load"].as_str().unwrap()).collect::<Vec<_>>(), loads);
    assert!(
        rows.iter()
            .all(|row| row["per_second"].as_f64() > Some(0.0) && row["p99_ms"].as_f64() >= row["p50_ms"].as_f64())
    );
    assert_eq!(command(&server, "ls").await.text(), "");

    let forgetful = Remote::start().await;
    let arguments = format!("bench append-lone --duration 50ms --read-url {}", forgetful.origin);
    let answer = async { forgetful.visit().await.answer("200 OK\r\nstream-up-to-date: true", "").await };
    tokio::join!(command(&server, &arguments), answer).0.fails(1, "lost or repeated");
    let answer = async { forgetful.visit().await.answer("404 Not Found", "").await };
    tokio::join!(command(&server, &arguments), answer).0.fails(1, "is gone");
}

#[tokio::test]
async fn bench_catches_a_server_that_reverses_a_stream() {
    let (server, reversing) = (Server::start(&[]), Remote::start().await);
    let arguments = format!("bench append-lone --duration 2s --read-url {}", reversing.origin);
    let answer = async {
        let visit = reversing.visit().await;
        let stored = server.read(command(&server, "ls").await.text().trim()).await;
        let reversed = stored.as_bytes().rchunks(256).collect::<Vec<_>>().concat();
        visit.answer("200 OK\r\nstream-up-to-date: true", str::from_utf8(&reversed).unwrap()).await
    };
    tokio::join!(command(&server, &arguments), answer).0.fails(1, "out of order");
}

#[tokio::test]
async fn a_read_has_bounds_across_pages() {
    let server = Server::start(&["--max-read", "16"]);
    let middle = server.put("s", JSON).body("[1000,2000,3000,4000,5000]").await.is(201).next();
    server.append("s", JSON, "[6000,7000]").await;
    assert_eq!(command(&server, "read s --limit 4 --follow").await.text(), "1000\n2000\n3000\n4000\n");
    assert_eq!(command(&server, &format!("read s --until {middle} --follow")).await.text().lines().count(), 5);
    assert_eq!(command(&server, "read s --until now --follow").await.text().lines().count(), 7);
    assert_eq!(command(&server, "read s --since 2999-01-01T00:00:00+01:00").await.text(), "");
    let record = command(&server, &format!("read s --offset {middle} --records --limit 1")).await.json();
    assert_eq!([&record["offset"], &record["data"]], [&json!(middle), &json!(6000)]);
    command(&server, "read s --since noon").await.fails(7, "RFC 3339");
    server.put("text", TEXT).body("aé€b").await.is(201);
    assert_eq!(command(&server, "read text --limit 5").await.text(), "aé");
}

#[tokio::test]
async fn settings_and_snapshots_are_stored_and_shown() {
    let server = Server::start(&[]);
    command(&server, "create s --compact-by /k --ttl 1h").await.text();
    let at = server.append("s", JSON, r#"[{"k":1,"n":1},{"k":1,"n":2}]"#).await;
    assert_eq!(command(&server, "read s --history").await.text().lines().count(), 2);
    command(&server, "snapshot get s").await.fails(3, "no snapshot");
    let put = format!("snapshot put s --at {at} --type application/json --trim --json");
    assert_eq!(pipe(&server, &put, "[1,\n2]").await.json()["created"], true);
    pipe(&server, &put, "other").await.fails(4, "another body");
    assert_eq!(command(&server, "snapshot get s").await.text(), "[1,\n2]");
    assert_eq!(command(&server, "read s").await.json(), json!({ "k": 1, "n": 2 }));

    command(&server, "set s").await.fails(2, "give a setting");
    command(&server, "set s --ttl none --retention-size 1KiB --retention-time 2m").await.text();
    let info = command(&server, "info s --json").await.json();
    let fields = ["ttl", "retention_bytes", "retention_seconds", "compact_by", "snapshot_offset"];
    assert_eq!(json!(fields.map(|field| &info[field])), json!([null, 1024, 120, "/k", at]));
    command(&server, "create fork --fork s").await.text();
    assert_eq!(command(&server, "info fork --json").await.json()["forked_from"], "/v1/stream/s");
}
