use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};
use tokio::io::AsyncWriteExt;

use crate::support::*;

#[tokio::test]
async fn stream_closed_is_true_in_any_case_and_otherwise_ignored() {
    let server = Server::start(&[]);
    for (index, (value, closes)) in
        [("TRUE", true), ("True, true", true), ("yes", false), ("", false)].iter().enumerate()
    {
        let name = format!("s{index}");
        server.create(&name, TEXT).await;
        server.post(&name, TEXT, "x").header("stream-closed", value).await.is(204);
        assert_eq!(server.head(&name).await.header("stream-closed").is_some(), *closes, "{value}");
    }
}

#[tokio::test]
async fn bad_headers_are_refused_by_name_and_create_nothing() {
    let server = Server::start(&[]);
    let refused = [
        ("stream-ttl", "18446744073709551615"),
        ("stream-ttl", "60s"),
        ("stream-ttl", "60, 61"),
        ("stream-ttl", "1,000"),
        ("stream-expires-at", "2030-01-01T00:00:00"),
        ("stream-expires-at", "Tue, 01 Jan 2030 00:00:00 GMT"),
        ("stream-closed", "true, false"),
        ("stream-retention-bytes", "0"),
        ("stream-retention-seconds", "-1"),
        ("stream-forked-from", "bare-name"),
        ("content-type", "text/plain, application/json"),
    ];
    for (name, value) in refused {
        server.call("PUT", "s").header(name, value).await.fails(400, "INVALID_HEADER", name);
    }
    server.put("s", "json").await.fails(400, "INVALID_CONTENT_TYPE", "text/plain");
    server.head("s").await.is(404);
}

#[tokio::test]
async fn repeated_headers_count_once_if_they_agree() {
    let server = Server::start(&[]);
    server
        .put("s", "text/plain, text/plain")
        .header("stream-ttl", "600")
        .header("stream-ttl", "600, 600")
        .await
        .is(201);
    let head = server.head("s").await;
    assert_eq!((head.header("content-type"), head.header("stream-ttl")), (Some(TEXT), Some("600")));
    server.post("s", TEXT, "x").header("stream-seq", "1").header("stream-seq", "2").await.fails(
        400,
        "INVALID_HEADER",
        "stream-seq",
    );
}

#[tokio::test]
async fn every_spelling_of_a_name_is_the_same_stream() {
    let server = Server::start(&[]);
    server.put("caf%C3%A9/a%20b+c", TEXT).body("x").await.is(201);
    for path in ["caf%c3%a9/%61%20b%2Bc", "cafe%CC%81%2Fa%20b+c", "café/a%20b+c"] {
        assert_eq!(server.raw(format!("GET /v1/stream/{path} HTTP/1.1\r\n\r\n")).await.is(200).text(), "x");
    }
    let source = format!("{}/v1/stream/café/a b+c", server.origin);
    server.call("PUT", "fork").header("stream-forked-from", source).await.is(201);
}

#[tokio::test]
async fn names_that_could_mean_another_stream_are_refused() {
    let server = Server::start(&[]);
    let long = "x".repeat(1025);
    let refused = [
        ("a/../b", ".."),
        ("a/%2E", ".."),
        ("a//b", "slash"),
        ("a/", "slash"),
        ("50%", "%25"),
        ("caf%E9", "UTF-8"),
        ("a%0A", "control"),
        ("__ds/x", "reserved"),
        ("%5F_ds", "reserved"),
        (&long, "1024"),
    ];
    for (path, cause) in refused {
        server.raw(format!("PUT /v1/stream/{path} HTTP/1.1\r\n\r\n")).await.fails(400, "INVALID_NAME", cause);
    }
    server.get("/elsewhere").await.fails(404, "UNKNOWN_PATH", "/v1/stream/NAME");
    server.call("TRACE", "s").await.fails(405, "METHOD_NOT_ALLOWED", "PUT");
}

#[tokio::test]
async fn a_query_that_would_be_misread_is_refused() {
    let server = Server::start(&[]);
    server.create("s", TEXT).await;
    for query in ["offset=-1&offset=now", "Offset=now", "offset=-1&amp;live=sse", "offset=-1&live=true", "live=sse"] {
        server.get(&format!("s?{query}")).await.fails(400, "INVALID_QUERY", "");
    }
    server.get("s?offset=%2D1&utm_source=x&cursor=abc").await.is(200);
}

#[tokio::test]
async fn compressed_bodies_are_stored_plain() {
    let server = Server::start(&["--max-append", "1KiB"]);
    server.create("s", TEXT).await;
    macro_rules! compress {
        ($encoder:ident, $bytes:expr) => {{
            let mut encoder = $encoder::new(Vec::new(), Compression::default());
            encoder.write_all($bytes).unwrap();
            encoder.finish().unwrap()
        }};
    }
    let send = |coding, body| server.post("s", TEXT, body).header("content-encoding", coding);
    send("GZIP", compress!(GzEncoder, b"a")).await.is(204);
    send("deflate", compress!(ZlibEncoder, b"b")).await.is(204);
    send("deflate", compress!(DeflateEncoder, b"c")).await.is(204);
    send("identity", b"d".into()).await.is(204);
    send("gzip", compress!(GzEncoder, &[0; 2000])).await.fails(413, "BODY_TOO_LARGE", "--max-append");
    for (coding, whole) in
        [("gzip", compress!(GzEncoder, &noise(0, 500))), ("deflate", compress!(DeflateEncoder, &noise(0, 500)))]
    {
        send(coding, whole[..400].into()).await.fails(400, "INVALID_BODY", "Content-Encoding");
    }
    let two = [compress!(ZlibEncoder, b"x"), compress!(ZlibEncoder, b"y")].concat();
    send("deflate", two).await.fails(400, "INVALID_BODY", "follow its end");
    send("br", b"x".into()).await.fails(415, "UNSUPPORTED_ENCODING", "br");
    assert_eq!(server.read("s").await, "abcd");
}

#[tokio::test]
async fn text_in_another_charset_is_not_mixed_into_a_stream() {
    let server = Server::start(&[]);
    server.create("s", TEXT).await;
    server.append("s", "text/plain; charset=ISO-8859-1", "ascii").await;
    server.post("s", "text/plain; charset=ISO-8859-1", &b"caf\xE9"[..]).await.fails(
        409,
        "CONTENT_TYPE_MISMATCH",
        "ISO-8859-1",
    );
}

#[tokio::test]
async fn a_chunked_body_is_appended_whole_or_not_at_all() {
    let server = Server::start(&[]);
    server.create("s", TEXT).await;
    let head = "POST /v1/stream/s HTTP/1.1\r\ncontent-type: text/plain\r\ntransfer-encoding: chunked\r\n";
    let mut wire = server.connect().await;
    wire.send(format!("{head}expect: 100-continue\r\n\r\n")).await;
    wire.reply().await.is(100);
    wire.send("2\r\nab\r\n1;note=x\r\nc\r\n0\r\ntrailer: x\r\n\r\n").await;
    wire.reply().await.is(204);

    wire.send(format!("{head}\r\n2\r\nde\r\n")).await;
    wire.0.shutdown().await.unwrap();
    wire.rest().await;
    assert_eq!(server.read("s").await, "abc");
}

#[tokio::test]
async fn http_1_0_with_bare_line_feeds_works() {
    let server = Server::start(&[]);
    server.raw("PUT /v1/stream/s HTTP/1.0\nCONTENT-TYPE:text/plain\nContent-Length: 2\n\nhi").await.is(201);
    assert_eq!(server.read("s").await, "hi");
}

#[tokio::test]
async fn a_stream_is_never_labelled_with_a_charset_that_it_does_not_hold() {
    let server = Server::start(&[]);
    server.put("json", "application/json; charset=utf-16").await.is(201);
    server.put("json", "application/json; charset=utf-16").await.is(200);
    assert_eq!(server.get("json").await.header("content-type"), Some(JSON));
    server.create("text", "text/plain; charset=utf-8").await;
    server.put("text", "text/plain; charset=utf-16").await.fails(409, "STREAM_EXISTS", "content type");
    server.post("text", TEXT, &b"\xFF\xFEa\0"[..]).await.fails(400, "INVALID_BODY", "UTF-16");
    server.put("two", r#"text/plain; charset="utf-8", application/json"#).await.fails(
        400,
        "INVALID_CONTENT_TYPE",
        "one type",
    );
}

#[tokio::test]
async fn a_retry_whose_headers_a_proxy_has_doubled_is_a_duplicate() {
    let server = Server::start(&[]);
    server.create("s", TEXT).await;
    server.post("s", TEXT, "x").producer(0, 0).await.is(200);
    let retry = server.post("s", TEXT, "x").header("producer-id", "p, p");
    retry.header("producer-epoch", "0, 0").header("producer-seq", "0, 0").await.is(204);
}

#[tokio::test]
async fn a_write_is_refused_rather_than_done_otherwise_than_it_asks() {
    let server = Server::start(&[]);
    server.create("s", TEXT).await;
    server.call("DELETE", "s").header("if-match", "\"old\"").await.fails(400, "INVALID_HEADER", "if-match");
    let elsewhere = server.call("PUT", "f").header("stream-forked-from", "http://other.example/v1/stream/s");
    elsewhere.await.fails(400, "INVALID_HEADER", "this server");
    server.raw("POST /v1/stream/missing HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 9\r\n\r\n").await.is(404);
}
