//! Upstreams that compress, label and end their bodies in every way.

use std::io::Write;

use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};
use flate2::{Compression, GzBuilder};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

#[tokio::test]
async fn a_compressed_response_is_stored_plain_as_it_arrives() {
    let server = start(&[]);
    let (url, mut upstream) = begin(&server, &format!("{SSE}\r\ncontent-encoding: gzip")).await;
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(b"first").and_then(|()| encoder.flush()).unwrap();
    upstream.chunk(std::mem::take(encoder.get_mut())).await;
    holds(&server, &url, b"first").await;
    upstream.chunk(encoder.finish().unwrap()).await;
    upstream.chunk("").await;
    assert_ends(&server, &url, b"first", "complete").await;
}

#[tokio::test]
async fn every_coding_is_undone_to_its_last_member_and_a_broken_one_is_not_complete() {
    let server = start(&[]);
    macro_rules! compress {
        ($encoder:ident, $text:literal) => {{
            let mut compressed = Vec::new();
            async_compression::tokio::bufread::$encoder::new(&$text[..]).read_to_end(&mut compressed).await.unwrap();
            compressed
        }};
    }
    let bodies = [
        ("X-GZIP", [compress!(GzipEncoder, b"one"), compress!(GzipEncoder, b"two")].concat()),
        ("zstd", [compress!(ZstdEncoder, b"one"), compress!(ZstdEncoder, b"two")].concat()),
        ("deflate", compress!(ZlibEncoder, b"onetwo")),
        ("br", compress!(BrotliEncoder, b"onetwo")),
    ];
    // Each cut takes off whatever follows the content, and some of that too.
    for ((coding, body), cut) in bodies.into_iter().zip([10, 1, 7, 2]) {
        for (sent, outcome) in [(&body[..], "complete"), (&body[..body.len() - cut], "failed")] {
            let (url, mut upstream) = begin(&server, &format!("{SSE}\r\ncontent-encoding: {coding}")).await;
            upstream.chunk(sent).await;
            upstream.chunk("").await;
            eventually("it ended", async || server.get(&url).await.header("stream-closed").is_some()).await;
            let stored = server.get(&url).await;
            assert_eq!(stored.header("upstream-outcome"), Some(outcome), "{coding}");
            assert!(if outcome == "complete" {
                stored.text() == "onetwo"
            } else {
                "onetwo".starts_with(&stored.text())
            });
        }
    }
}

fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = GzBuilder::new().filename("a").comment("b").extra([0; 3]).write(Vec::new(), Compression::fast());
    encoder.write_all(plain).and_then(|()| encoder.finish()).unwrap()
}

/// Each event is flushed, and the compressor is never finished.
async fn flushed(coding: &str, events: &[String]) -> Vec<u8> {
    macro_rules! through {
        ($encoder:ident) => {{
            let mut encoder = async_compression::tokio::write::$encoder::new(Vec::new());
            for event in events {
                encoder.write_all(event.as_bytes()).await.unwrap();
                encoder.flush().await.unwrap();
            }
            encoder.into_inner()
        }};
    }
    match coding {
        "gzip" => through!(GzipEncoder),
        "deflate" => through!(ZlibEncoder),
        "br" => through!(BrotliEncoder),
        _ => through!(ZstdEncoder),
    }
}

#[tokio::test]
async fn every_flushed_event_is_kept_when_the_connection_drops() {
    let server = start(&[]);
    let events: Vec<String> = (0..2000).map(|number| format!("data: {number} {}\n\n", "token ".repeat(20))).collect();
    for coding in ["gzip", "deflate", "br", "zstd"] {
        let body = flushed(coding, &events).await;
        let chunked = format!("transfer-encoding: chunked\r\n\r\n{:x}\r\n", body.len());
        for framing in [&chunked, "content-length: 9999999\r\n\r\n", "\r\n"] {
            let head = format!("HTTP/1.1 200 OK\r\ncontent-encoding: {coding}\r\n{framing}");
            let (created, _) = exchange(&server, |call| call, [head.as_bytes(), &body].concat()).await;
            let (outcome, stored) = ending(&server, &url_of(&server, created)).await;
            assert!(outcome == "failed" && stored == events.concat().as_bytes(), "{coding} {framing:?}");
        }
    }
}

#[tokio::test]
async fn what_a_browser_accepts_is_complete_and_what_is_damaged_is_not() {
    let (server, text) = (start(&[]), "whole ".repeat(40_000));
    let (plain, zipped) = (text.as_bytes(), gzip(text.as_bytes()));
    let (mut bare, mut zlib) =
        (DeflateEncoder::new(Vec::new(), Compression::fast()), ZlibEncoder::new(Vec::new(), Compression::fast()));
    let bare = bare.write_all(plain).and_then(|()| bare.finish()).unwrap();
    let zlib = zlib.write_all(plain).and_then(|()| zlib.finish()).unwrap();
    let (zstd, mut brotli) = (zstd::encode_all(plain, 1).unwrap(), Vec::new());
    async_compression::tokio::bufread::BrotliEncoder::new(plain).read_to_end(&mut brotli).await.unwrap();
    let halves = [text[..100].to_owned(), text[100..].to_owned()];
    let (flushed_brotli, flushed_zstd) = (flushed("br", &halves).await, flushed("zstd", &halves).await);
    let padded = |body: &[u8]| [body, b"\r\n\0\0\0"].concat();
    let cases = [
        ("deflate", bare, "complete", plain),
        ("deflate", zlib[..zlib.len() - 4].into(), "complete", plain),
        ("gzip", zipped[..zipped.len() - 8].into(), "complete", plain),
        ("gzip", flushed("gzip", std::slice::from_ref(&text)).await, "complete", plain),
        ("gzip", zipped[..zipped.len() - 4].into(), "complete", plain),
        ("br", flushed_brotli.clone(), "complete", plain),
        ("zstd", flushed_zstd.clone(), "complete", plain),
        ("br", [&flushed_brotli[..], b"\xFF\xFF<html>502"].concat(), "failed", plain),
        ("zstd", [&flushed_zstd[..], b"\xFF\xFF<html>502"].concat(), "failed", plain),
        ("gzip", padded(&zipped), "complete", plain),
        ("deflate", padded(&zlib), "complete", plain),
        ("br", padded(&brotli), "complete", plain),
        ("zstd", padded(&zstd), "complete", plain),
        ("br, identity\r\ncontent-encoding: GZIP", gzip(&brotli), "complete", plain),
        ("utf-8", plain.into(), "complete", plain),
        ("gzip", Vec::new(), "complete", b""),
        ("gzip", [&zipped[..zipped.len() - 8], &[0; 8]].concat(), "failed", plain),
        ("gzip", [&zipped[..], &zipped[..12]].concat(), "failed", plain),
        ("gzip", b"not gzip at all".into(), "failed", b""),
    ];
    for (number, (coding, body, outcome, stored)) in cases.into_iter().enumerate() {
        for size in [1, 7, usize::MAX] {
            let (url, mut upstream) = begin(&server, &format!("{SSE}\r\ncontent-encoding: {coding}")).await;
            let size = if coding == "utf-8" { usize::MAX } else { size };
            let chunks = body.chunks(size).chain([&[][..]]);
            let framed = chunks.map(|chunk| [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
            upstream.wire.send(framed.collect::<Vec<_>>().concat()).await;
            assert!(
                ending(&server, &url).await == (outcome.into(), stored.into()),
                "case {number} in chunks of {size}"
            );
            let label = server.get(&url).await.header("upstream-content-encoding").map(String::from);
            assert_eq!(label.as_deref(), (coding == "utf-8").then_some(coding));
        }
    }
}

#[tokio::test]
async fn untidy_heads_are_accepted_as_browsers_do() {
    let server = start(&[]);
    let many: String = (0..300).map(|number| format!("set-cookie: c{number}=1\r\n")).collect();
    for head in [
        "HTTP/1.1 200 OK\r\nx-folded: a\r\n b\r\n\r\n".to_owned(),
        "HTTP/1.1 200 OK\r\nx-spaced : a\r\nno colon\r\n\r\n".into(),
        "HTTP/1.0 200\ncontent-length: 2\ncontent-length: 2\n\n".into(),
        "HTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\nHTTP/1.1 200 OK\r\n\r\n".into(),
        format!("HTTP/1.1 200 OK\r\n{many}\r\n"),
    ] {
        let (created, _) = exchange(&server, |call| call, format!("{head}ok")).await;
        assert_eq!(ending(&server, &url_of(&server, created)).await, ("complete".into(), b"ok".into()), "{head}");
    }
}
