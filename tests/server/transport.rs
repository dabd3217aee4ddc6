use std::fs;
use std::io::Read;

use futures_util::future::join_all;
use reqwest::{Certificate, Client, Version};
use rustix::process::Signal;

use crate::support::*;

/// Writes a new certificate, and returns a client that trusts that one alone.
fn issue(folder: &DataDir) -> Client {
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    fs::write(folder.path("cert"), format!("\u{FEFF}{}", issued.cert.pem().replace('\n', "\r\n"))).unwrap();
    fs::write(folder.path("key"), issued.signing_key.serialize_pem()).unwrap();
    client().tls_certs_only([Certificate::from_der(issued.cert.der()).unwrap()]).build().unwrap()
}

fn serve_tls(folder: &DataDir) -> Server {
    let client = issue(folder);
    let mut command = binary();
    command.env("DS_TLS_CERT", folder.path("cert")).env("DS_TLS_KEY", folder.path("key"));
    let mut server = Server::spawn(command.args(["--sse-lifetime", "1h"]), None);
    server.client = client;
    server
}

#[tokio::test]
async fn one_tls_connection_tails_a_thousand_streams_over_http2() {
    let server = serve_tls(&DataDir::new());
    assert_eq!(server.get("/healthz").start().await.unwrap().version(), Version::HTTP_2);
    assert_eq!(server.put("s", TEXT).await.header("location").unwrap(), format!("{}/v1/stream/s", server.origin));
    let names: Vec<String> = (0..1000).map(|number| format!("s{number}")).collect();
    let mut readers = Vec::new();
    for name in &names {
        server.create(name, TEXT).await;
        readers.push(server.tail(name, "now").await);
    }
    for name in &names {
        server.append(name, TEXT, name.clone()).await;
    }
    assert_eq!(join_all(readers.iter_mut().map(Events::data)).await, names);
    assert_eq!(server.metric("connections").await, 1.0);
}

#[tokio::test]
async fn a_new_certificate_is_taken_up_and_a_broken_one_is_not() {
    let folder = DataDir::new();
    let mut server = serve_tls(&folder);
    server.create("s", TEXT).await;
    let mut events = server.tail("s", "-1").await;
    fs::write(folder.path("key"), rcgen::KeyPair::generate().unwrap().serialize_pem()).unwrap();
    server.signal(Signal::HUP);
    server.logs("is not the key of").await;
    assert!(run(&["health", "--port", server.port()]).status.success());

    server.client = issue(&folder);
    eventually("the new certificate was served", async || server.get("/healthz").start().await.is_ok()).await;
    server.append("s", TEXT, "still connected").await;
    assert_eq!(events.data().await, "still connected");
}

#[tokio::test]
async fn mistakes_with_tls_are_named() {
    let folder = DataDir::new();
    let reply = serve_tls(&folder).raw("GET / HTTP/1.1\r\n\r\n").await;
    assert_eq!(reply.status, 400);
    let [cert, key, missing] = ["cert", "key", "missing"].map(|name| folder.path(name).to_str().unwrap().to_owned());
    for (cert, key, cause) in
        [(&key, &key, "not a chain"), (&cert, &cert, "private key"), (&cert, &missing, "cannot read")]
    {
        assert!(refusal_to_start(&["--tls-cert", cert, "--tls-key", key]).contains(cause));
    }
    assert!(refusal_to_start(&["--tls-cert", &cert]).contains("--tls-key"));
}

#[tokio::test]
async fn large_pages_are_compressed_as_negotiated_each_with_its_own_etag() {
    let server = Server::start(&["--compress"]);
    let json = format!("[{}]", vec![r#"{"token":"again"}"#; 100_000].join(","));
    server.put("s", JSON).body(json.clone()).await.is(201);
    let cases = [
        ("gzip, deflate, br, zstd", Some("zstd")),
        ("zstd;q=0.5, GZIP", Some("gzip")),
        ("*, zstd; q=0", Some("gzip")),
        ("gzip;q=0.1, identity", None),
        ("br", None),
    ];
    let mut etags = std::collections::HashMap::new();
    for (accepted, coding) in cases {
        let get = || server.get("s").header("accept-encoding", accepted);
        let reply = get().await.is(200);
        assert_eq!(reply.header("content-encoding"), coding, "{accepted}");
        let mut plain = Vec::new();
        match coding {
            Some("zstd") => plain = zstd::decode_all(&reply.body[..]).unwrap(),
            Some(_) => _ = flate2::read::GzDecoder::new(&reply.body[..]).read_to_end(&mut plain).unwrap(),
            None => plain = reply.body.to_vec(),
        }
        assert!(plain == json.as_bytes() && (coding.is_none() || reply.body.len() < json.len() / 10));
        let etag = reply.header("etag").unwrap().to_owned();
        for reply in [reply, get().header("if-none-match", &etag).await.is(304)] {
            assert!(reply.header("vary").unwrap().split(", ").any(|vary| vary == "accept-encoding"));
        }
        assert_eq!(*etags.entry(etag).or_insert(coding), coding);
    }
    assert_eq!(etags.len(), 3);
}

#[tokio::test]
async fn live_reads_and_small_or_dense_pages_are_not_compressed() {
    let (server, unasked) = (Server::start(&["--compress"]), Server::start(&[]));
    for (server, name, content_type, len) in [
        (&server, "large", TEXT, 50_000),
        (&server, "small", TEXT, 100),
        (&server, "video", "video/mp4", 50_000),
        (&unasked, "large", TEXT, 50_000),
    ] {
        server.put(name, content_type).header("stream-closed", "true").body("x".repeat(len)).await.is(201);
    }
    let targets = ["large?offset=-1&live=long-poll", "large?offset=-1&live=sse", "small", "video"];
    for call in targets.map(|target| server.get(target)).into_iter().chain([unasked.get("large")]) {
        assert_eq!(call.header("accept-encoding", "gzip").await.is(200).header("content-encoding"), None);
    }
}

#[tokio::test]
async fn forwarded_headers_count_only_from_trusted_proxies() {
    let location = async |flags: &[&str], headers: &[(&str, &str)]| {
        let server = Server::start(flags);
        let put = headers
            .iter()
            .fold(server.put("s", TEXT).header("host", "inner"), |call, (name, value)| call.header(name, value));
        put.await.header("location").unwrap().to_owned()
    };
    let (trusting, usual) =
        (["--trusted-proxy", "127.0.0.0/8"], [("x-forwarded-host", "outer"), ("x-forwarded-proto", "https")]);
    assert_eq!(location(&["--trusted-proxy", "10.0.0.1"], &usual).await, "http://inner/v1/stream/s");
    assert_eq!(location(&trusting, &usual).await, "https://outer/v1/stream/s");
    assert_eq!(
        location(&trusting, &[("forwarded", "Proto=https;host=\"outer:8443\"")]).await,
        "https://outer:8443/v1/stream/s"
    );
    let public = [&trusting[..], &["--public-url", "https://cdn.example.com/base/"]].concat();
    assert_eq!(location(&public, &usual).await, "https://cdn.example.com/base/v1/stream/s");
}

#[tokio::test]
async fn the_204_of_an_append_has_no_content_length_in_http2() {
    let mut server = Server::start(&[]);
    server.client = http2_client();
    server.create("s", TEXT).await;
    assert_eq!(server.post("s", TEXT, "x").await.is(204).header("content-length"), None);
}
