use futures_util::stream;
use tokio::io::AsyncWriteExt;

use super::{digest, quoted};
use crate::support::*;

fn start(server: &Server, name: &str, goal: &str) -> Call {
    server.call("PUT", name).header("version-type", "bytestream").header("current-version", quoted(goal))
}

fn resume(server: &Server, name: &str, size: usize, from: usize, last: usize) -> Call {
    let call = server.call("PUT", name).header("current-version", quoted(&format!("me-{size}")));
    call.parent(&format!("me-{from}")).header("content-range", format!("bytes {from}-{last}/{size}"))
}

/// Sends the head of a whole upload, and only the start of its body.
async fn begin(server: &Server, name: &str, size: usize, part: &[u8]) -> Wire {
    let mut wire = server.connect().await;
    let fields = format!("Version-Type: bytestream\r\nCurrent-Version: \"me-{size}\"\r\nContent-Length: {size}");
    wire.send(
        [format!("PUT /v1/stream/{name} HTTP/1.1\r\nHost: localhost\r\n{fields}\r\n\r\n").as_bytes(), part].concat(),
    )
    .await;
    wire
}

async fn reaches(server: &Server, name: &str, bytes: usize) {
    let version = quoted(&format!("me-{bytes}"));
    let has_reached = async || server.head(name).parent("me-0").await.header("version") == Some(&version);
    eventually(&format!("the upload reached {bytes}"), has_reached).await;
}

// 6.2.1
#[tokio::test]
async fn head_tells_how_far_an_upload_got_and_put_goes_on_from_there() {
    let (server, file) = (Server::start(&[]), noise(1, 900));
    server.head("something").parent("me-0").await.is(416);
    let wire = begin(&server, "something", 900, &file[..400]).await;
    reaches(&server, "something", 400).await;
    drop(wire);
    assert_eq!(server.head("something").parent("me-0").await.is(206).header("parents"), Some("\"me-0\""));
    server.head("something").parent("you-0").await.is(416);

    for from in [300, 500] {
        let misplaced = resume(&server, "something", 900, from, 900).body(file[from..].to_vec()).await;
        assert_eq!(
            misplaced.fails(409, "STALE_PARENTS", "resume from 400").header("current-version"),
            Some("\"me-400\"")
        );
    }
    start(&server, "something", "me-901").body(file.clone()).await.fails(409, "STREAM_EXISTS", "agent or size");
    resume(&server, "something", 900, 400, 600).body("short").await.fails(400, "INVALID_HEADER", "as long as the body");
    server.post("something", BINARY, "x").await.fails(409, "IS_UPLOAD", "uploader");
    server.call("POST", "something").header("stream-closed", "true").await.is(409);

    resume(&server, "something", 900, 400, 499).body(file[400..500].to_vec()).await.is(200);
    let done = resume(&server, "something", 900, 500, 900).body(file[500..].to_vec()).await.is(200);
    assert_eq!(done.header("stream-closed"), Some("true"));
    assert_eq!(server.head("something").parent("me-0").await.is(200).header("version"), Some("\"me-900\""));
    assert_eq!(server.get("something").await.is(200).body, file);
    assert_eq!(server.get("something").version("me-10").await.is(200).body, file[..10]);
}

#[tokio::test]
async fn an_upload_cut_at_a_random_byte_resumes_to_the_same_file() {
    let data = DataDir::new();
    let mut server = Server::on_disk(&data, &[]);
    for seed in 0..8 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (name, file) = (format!("file{seed}"), noise(seed, rng.usize(2..3_000_000)));
        let cut = rng.usize(1..file.len());
        let mut wire = begin(&server, &name, file.len(), &file[..cut]).await;
        wire.0.shutdown().await.unwrap();
        reaches(&server, &name, cut).await;
        if seed % 2 == 0 {
            server.kill();
            server = Server::on_disk(&data, &[]);
        }
        resume(&server, &name, file.len(), cut, file.len() - 1).body(file[cut..].to_vec()).await.is(200);
        assert!(server.get(&name).await.is(200).body == file, "seed {seed}");
    }
}

#[tokio::test]
async fn readers_tail_an_upload_in_progress() {
    let server = Server::start(&[]);
    let mut wire = begin(&server, "file", 6, b"abc").await;
    reaches(&server, "file", 3).await;
    let (mut updates, mut events) = (server.get("file").subscribe().await, server.tail("file", "-1").await);
    assert_eq!((updates.next().await.versions("version"), events.data().await), (vec!["me-3".into()], "YWJj".into()));
    wire.send("def").await;
    wire.reply().await.is(200);
    let rest = updates.rest().await;
    assert_eq!((rest[0].edits(), rest[1].field("stream-closed")), (vec!["bytes -0=def".into()], Some("true")));
    assert!(events.rest().await.last().unwrap().closed);
}

#[tokio::test]
async fn an_upload_keeps_any_bytes_within_its_size_and_the_limits() {
    let server = Server::start(&["--max-append", "1KiB"]);
    for (name, content_type) in [("json", JSON), ("text", TEXT)] {
        start(&server, name, "me-3").header("content-type", content_type).body(&b"\xFF\xFE{"[..]).await.is(200);
        assert_eq!(server.get(name).await.body, b"\xFF\xFE{"[..]);
    }
    assert_eq!(start(&server, "empty", "me-0").await.is(200).header("stream-closed"), Some("true"));
    server.head("empty").parent("me-0").await.is(200);

    start(&server, "no", "me-2").body("abc").await.fails(400, "INVALID_BODY", "declared size");
    start(&server, "no", "me-2000").body(noise(0, 2000)).await.fails(413, "BODY_TOO_LARGE", "--max-append");
    start(&server, "no", "me").await.fails(400, "INVALID_HEADER", "AGENT-BYTES");
    start(&server, "no", "me-1").header("content-encoding", "gzip").body("a").await.is(422);
    resume(&server, "no", 9, 4, 9).body("abcde").await.fails(416, "NOTHING_RECEIVED", "anew");
    server.head("no").await.is(404);
    for (name, end) in [("broken", "ZZ\r\n"), ("short", "0\r\n\r\n")] {
        let fields = "Current-Version: \"me-9\"\r\nContent-Range: bytes 0-8/9\r\nTransfer-Encoding: chunked";
        let request = format!("PUT /v1/stream/{name} HTTP/1.1\r\nHost: localhost\r\n{fields}\r\n\r\n2\r\nab\r\n{end}");
        server.raw(request).await.fails(400, "INVALID_BODY", "the body");
        assert_eq!(server.read(name).await, "ab");
    }
    server.create("stream", BINARY).await;
    start(&server, "stream", "me-1").body("a").await.fails(409, "IS_STREAM", "only grows");
}

#[tokio::test]
async fn another_agent_starts_an_upload_anew_and_needs_more_rights_to_replace_a_finished_one() {
    let server = Server::start(&["--jwt-secret", JWT_SECRET]);
    let (writer, owner) = (mint("read:** write:**"), mint("write:** admin:**"));
    start(&server, "file", "me-6").bearer(&writer).body("abc").await.is(200);
    server.head("file").parent("you-0").bearer(&writer).await.is(416);
    start(&server, "file", "you-6").parent("you-3").bearer(&writer).body("def").await.is(409);
    start(&server, "file", "you-4").bearer(&writer).body("wxyz").await.is(200);
    start(&server, "file", "third-1").bearer(&writer).body("!").await.is(403);
    assert_eq!(server.get("file").bearer(&writer).await.text(), "wxyz");
    start(&server, "file", "third-1").bearer(&owner).body("!").await.is(200);
    assert_eq!(server.get("file").bearer(&writer).await.text(), "!");
}

#[tokio::test]
async fn an_upload_that_ends_with_a_wrong_digest_is_dropped() {
    let server = Server::start(&[]);
    for (covered, status) in [("other", 400), ("abcdef", 200)] {
        start(&server, "file", "me-6").header("repr-digest", digest(covered)).body("abc").await.is(200);
        let rest = |piece| resume(&server, "file", 6, 3, 5).header("content-digest", digest(piece)).body("def");
        rest("other").await.fails(400, "WRONG_DIGEST", "content-digest");
        assert_eq!(server.read("file").await, "abc");
        rest("def").await.is(status);
        assert_eq!(server.head("file").await.status == 404, status == 400);
    }
    start(&server, "whole", "me-1").header("repr-digest", digest("b")).body("a").await.fails(
        400,
        "WRONG_DIGEST",
        "upload",
    );
    server.head("whole").await.is(404);
}

#[tokio::test]
async fn a_replacement_with_a_wrong_digest_leaves_a_finished_upload_alone() {
    let server = Server::start(&[]);
    start(&server, "file", "me-3").body("abc").await.is(200);
    start(&server, "file", "you-3").header("repr-digest", digest("other")).body("xyz").await.is(400);
    let chunked = |text: &'static str| reqwest::Body::wrap_stream(stream::iter([Ok::<_, std::io::Error>(text)]));
    start(&server, "file", "you-3").header("repr-digest", digest("other")).body(chunked("xyz")).await.is(400);
    start(&server, "file", "you-3").body(chunked("wxyz")).await.is(400);
    for (name, value) in [("repr-digest", digest("xyz")), ("content-range", "bytes 0-2/3".into())] {
        start(&server, "file", "you-3").header(name, value).body(chunked("x")).await.is(400);
    }
    assert_eq!(server.read("file").await, "abc");
    let with_digests = |call: Call| call.header("repr-digest", digest("xyz")).header("content-digest", digest("xyz"));
    with_digests(start(&server, "file", "you-3")).body("xyz").await.is(200);
    assert_eq!(server.read("file").await, "xyz");
}

#[tokio::test]
async fn the_last_request_may_have_the_digests_of_its_body_and_of_the_file() {
    let server = Server::start(&[]);
    start(&server, "file", "me-6").body("abc").await.is(200);
    let rest = server.call("PUT", "file").parent("me-3").header("content-digest", digest("def"));
    rest.header("repr-digest", digest("abcdef")).body("def").await.is(200);
    assert_eq!(server.read("file").await, "abcdef");
}

#[tokio::test]
async fn the_digest_on_the_last_request_does_not_excuse_the_one_on_the_first() {
    let server = Server::start(&[]);
    start(&server, "file", "me-6").header("repr-digest", digest("other")).body("abc").await.is(200);
    let rest = resume(&server, "file", 6, 3, 5).header("repr-digest", digest("abcdef")).body("def");
    rest.await.fails(400, "WRONG_DIGEST", "upload");
}

#[tokio::test]
async fn an_agent_may_choose_another_size_until_a_byte_has_arrived() {
    let server = Server::start(&[]);
    start(&server, "file", "me-9").await.is(200);
    start(&server, "file", "me-6").body("abc").await.is(200);
    start(&server, "file", "me-3").body("xyz").await.is(409);
    assert_eq!(server.read("file").await, "abc");
}
