//! Reading by lines, copying the input to the output, and telling text from other input.

use serde_json::Value;
use tokio::io::AsyncWriteExt;

use super::{command, finish, pipe, start};
use crate::support::*;

#[tokio::test]
async fn lines_are_counted_from_the_end_as_tail_does() {
    let server = Server::start(&["--max-read", "10KiB"]);
    let long = format!("first\n{}\n{}\n", "é".repeat(100_000), "€\n".repeat(3));
    for (number, text) in ["a\nb\nc\n", "a\nb\nc", "\n\n", "", &long].into_iter().enumerate() {
        server.put(&format!("s{number}"), TEXT).body(text.to_owned()).await.is(201);
        let lines: Vec<&str> = text.split_inclusive('\n').collect();
        for count in [0, 2, 5, 9] {
            let printed = command(&server, &format!("read s{number} --lines {count}")).await.text();
            assert!(printed == lines[lines.len().saturating_sub(count)..].concat(), "{count} of case {number}");
        }
    }
    let bytes = command(&server, "read s0 -n 2").await;
    assert_eq!((bytes.errors.as_str(), &bytes.output[..]), ("", &b"c\n"[..]));
    server.fork("fork", "s0").await.is(201);
    server.append("fork", TEXT, "d\n").await;
    for (count, expected) in [(1, "d\n"), (2, "c\nd\n")] {
        assert_eq!(command(&server, &format!("read fork --lines {count}")).await.text(), expected);
    }
    server.fork("at-break", "s1").await.is(201);
    server.append("at-break", TEXT, "\nd\n").await;
    assert_eq!(command(&server, "read at-break --lines 1").await.text(), "d\n");
    server.put("latin", TEXT).body(&b"one\n\xA35\n"[..]).await.is(201);
    assert_eq!(command(&server, "read latin --lines 1").await.output, b"\xA35\n");
    server.put("j", JSON).body("[1,\n2,3]").await.is(201);
    assert_eq!(command(&server, "read j --lines 2").await.text(), "2\n3\n");
}

#[tokio::test]
async fn tee_copies_the_input_and_the_stream_outlasts_its_reader() {
    let server = Server::start(&[]);
    assert_eq!(pipe(&server, "append j --lines --tee", "1\r\n\n2\n").await.text(), "1\r\n\n2\n");
    assert_eq!(server.read("j").await, "[1,2]");
    let mut child = start(&server, "append s --tee");
    drop(child.stdout.take());
    child.stdin.take().unwrap().write_all(b"unseen").await.unwrap();
    assert_eq!(finish(child).await.code, 0);
    assert_eq!(server.read("s").await, "unseen");
}

#[tokio::test]
async fn a_file_gets_the_type_that_fits_it_and_a_warning_if_its_text_is_not_utf_8() {
    let (server, folder) = (Server::start(&[]), DataDir::new());
    let late = [&b"plain\n".repeat(50_000)[..], b"caf\xE9\n"].concat();
    let cases: [(&str, &[u8], &str, &str); 6] = [
        ("a.CSV", "name\r\ncafé\r\n".as_bytes(), "text/csv", ""),
        ("a.log", b"\x1B[31mred\n", TEXT, ""),
        ("a.gz", b"\x1F\x8B\x08\x00", BINARY, ""),
        ("b.csv", b"name\r\ncaf\xE9\r\n", BINARY, "WINDOWS-1252"),
        ("a.txt", b"\xFF\xFEa\0", BINARY, "UTF-16"),
        ("late.txt", &late, TEXT, "line 50001"),
    ];
    for (name, content, content_type, warning) in cases {
        std::fs::write(folder.path(name), content).unwrap();
        let outcome = command(&server, &format!("append {name} {}", folder.path(name).display())).await;
        assert!(
            outcome.errors.contains(warning) && outcome.errors.is_empty() == warning.is_empty(),
            "{}",
            outcome.errors
        );
        let stored = server.get(name).await;
        assert!(stored.header("content-type").unwrap().starts_with(content_type) && stored.body == content, "{name}");
    }
}

#[tokio::test]
async fn a_binary_pipe_that_starts_late_is_told_what_type_to_give() {
    let server = Server::start(&[]);
    let mut child = start(&server, "append s");
    eventually("the stream was made", async || server.head("s").await.status == 200).await;
    child.stdin.take().unwrap().write_all(b"\x1F\x8B\x08\x00").await.unwrap();
    finish(child).await.fails(0, "--type application/octet-stream");
    assert_eq!(server.get("s").await.body, b"\x1F\x8B\x08\x00"[..]);
}

#[tokio::test]
async fn text_is_appended_and_printed_in_whole_characters() {
    let (server, text) = (Server::start(&["--max-append", "10KiB"]), "日本語のログです😀\n".repeat(20_000));
    pipe(&server, "append s", &text).await.text();
    let joined = |output: String, pointer: &str| -> String {
        let objects = output.lines().map(|line| line.parse::<Value>().unwrap());
        objects.filter_map(|object| Some(object.pointer(pointer)?.as_str()?.to_owned())).collect()
    };
    assert!(joined(command(&server, "read s --records").await.text(), "/data") == text);
    assert!(joined(command(&server, "read s --json").await.text(), "/text") == text);
    pipe(&server, "append cut --type text/plain", b"a\xE6\x97").await.fails(0, "not UTF-8");
    assert_eq!(server.get("cut").await.body, b"a\xE6\x97"[..]);
    pipe(&server, "append cut", b"\xFF\xFEa\0").await.fails(7, "iconv -f UTF-16");
}

#[tokio::test]
async fn a_limited_read_of_records_says_where_to_go_on() {
    let server = Server::start(&[]);
    server.put("j", JSON).header("stream-closed", "true").body("[1,2,3]").await.is(201);
    let printed = command(&server, "read j --limit 2 --records --json").await.text();
    let end: Value = printed.lines().last().unwrap().parse().unwrap();
    assert_eq!(end["closed"], false);
    let rest = format!("read j --offset {}", end["next_offset"].as_str().unwrap());
    assert_eq!(command(&server, &rest).await.text(), "3\n");
}

#[tokio::test]
async fn a_documents_present_content_does_not_pass_for_an_earlier_one() {
    let server = Server::start(&[]);
    server.put("d", TEXT).version("1").body("now").await.is(200);
    let outcome = command(&server, "read d --until 2020-01-01T00:00:00Z").await;
    assert!(outcome.output.is_empty());
    outcome.fails(4, "--last N");
}
