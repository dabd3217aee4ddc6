use std::fs;
use std::io::Read;

use futures_util::future::join_all;
use reqwest::{Certificate, Client, Version};
use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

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

#[tokio::test]
async fn a_certificate_or_key_that_does_not_load_is_named_for_what_it_is() {
    let folder = DataDir::new();
    let [ours, other] = [0, 1].map(|_| rcgen::generate_simple_self_signed(["a.test".into()]).unwrap());
    let (cert, key) = (ours.cert.pem(), ours.signing_key.serialize_pem());
    let openssl =
        |arguments: &str| std::process::Command::new("openssl").args(arguments.split(' ')).output().unwrap().stdout;
    let utf16: Vec<u8> = format!("\u{FEFF}{cert}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let chains = [
        (Vec::new(), "it is empty"),
        (utf16, "UTF-16"),
        (ours.cert.der().to_vec(), "DER"),
        (cert.replace('\n', "\\n").into(), "line breaks"),
        (base64::Engine::encode(&base64::prelude::BASE64_STANDARD, &cert).into(), "base64"),
        (cert[..200].into(), "damaged"),
        (key.clone().into(), "swapped"),
        (format!("{}{cert}", other.cert.pem()).into(), "wrong order"),
    ];
    let keys = [
        (openssl("genpkey -algorithm ed25519 -aes128 -pass pass:secret"), "encrypted"),
        (openssl("genrsa -traditional -aes128 -passout pass:secret 2048"), "encrypted"),
        (openssl("genrsa 1024"), "not supported"),
        (openssl("ecparam -genkey -name secp256k1"), "not supported"),
        (ours.signing_key.public_key_pem().into(), "a public key"),
        (ours.signing_key.serialize_der(), "DER"),
    ];
    let [cert_path, key_path] = ["cert", "key"].map(|name| folder.path(name).to_str().unwrap().to_owned());
    let bad_chains = chains.map(|(chain, cause)| (chain, key.clone().into(), cause));
    for (chain, key, cause) in bad_chains.into_iter().chain(keys.map(|(key, cause)| (cert.clone().into(), key, cause)))
    {
        fs::write(&cert_path, chain).and_then(|()| fs::write(&key_path, key)).unwrap();
        let for_nats = ["--nats-url", "127.0.0.1:1", "--nats-tls-cert", &cert_path, "--nats-tls-key", &key_path];
        for flags in [&["--tls-cert", &cert_path, "--tls-key", &key_path][..], &for_nats] {
            let line = refusal_to_start(flags);
            assert!(line.contains(cause), "{cause}: {line}");
        }
    }
    assert!(!refusal_to_start(&["--tls-cert", &cert_path, &format!("--tls-key={key}")]).contains("PRIVATE"));
}

#[tokio::test]
async fn a_certificate_that_is_out_of_date_is_served_with_a_warning() {
    let folder = DataDir::new();
    let server = serve_tls(&folder);
    assert!(!server.log().contains("certificate"));
    for (years, warning) in [((2001, 2002), "expired at 2002-01-01T00:00:00Z"), ((2200, 2201), "not valid before 2200")]
    {
        let (mut params, key) = (rcgen::CertificateParams::default(), rcgen::KeyPair::generate().unwrap());
        [params.not_before, params.not_after] = [years.0, years.1].map(|year| rcgen::date_time_ymd(year, 1, 1));
        fs::write(folder.path("cert"), params.self_signed(&key).unwrap().pem()).unwrap();
        fs::write(folder.path("key"), key.serialize_pem()).unwrap();
        server.logs(warning).await;
        let mut command = binary();
        command.env("DS_TLS_CERT", folder.path("cert")).env("DS_TLS_KEY", folder.path("key"));
        assert!(Server::spawn(&mut command, None).log().contains(warning));
    }
}

/// A bare HTTP/2 connection, on which a test decides exactly which frames share a write.
struct Frames(Wire, u32);

impl Frames {
    const DATA: u8 = 0;
    const GO_AWAY: u8 = 7;

    async fn open(server: &Server) -> Self {
        let mut wire = server.connect().await;
        wire.send([b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &Self::frame(4, 0, 0, &[])[..]].concat()).await;
        Self(wire, 1)
    }

    fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
    }

    /// The frames that start a tail, and may cancel it at once.
    fn tail(&mut self, is_cancelled: bool) -> Vec<u8> {
        let (path, stream) = (b"/v1/stream/s?offset=now&live=sse", self.1);
        self.1 += 2;
        let headers =
            Self::frame(1, 5, stream, &[&[0x82, 0x86, 0x01, 1, b'a', 0x04, path.len() as u8], &path[..]].concat());
        [headers, if is_cancelled { Self::frame(3, 0, stream, &[0, 0, 0, 8]) } else { Vec::new() }].concat()
    }

    /// Starts a tail, and returns its stream id once it has begun. The server takes up requests in order, so it has then
    /// looked at all earlier ones.
    async fn follow(&mut self) -> u32 {
        let (stream, tail) = (self.1, self.tail(false));
        self.0.send(tail).await;
        assert!(self.receives(stream, "control").await);
        stream
    }

    /// Reads on until this tail has sent this text, or the connection ends.
    async fn receives(&mut self, stream: u32, text: &str) -> bool {
        let mut head = [0; 9];
        while tokio::time::timeout(PATIENCE, self.0.0.read_exact(&mut head)).await.unwrap().is_ok()
            && head[3] != Self::GO_AWAY
        {
            let mut payload = vec![0; usize::from(head[1]) << 8 | usize::from(head[2])];
            self.0.0.read_exact(&mut payload).await.unwrap();
            let is_its_data = head[3] == Self::DATA && head[5..] == stream.to_be_bytes();
            if is_its_data && String::from_utf8_lossy(&payload).contains(text) {
                return true;
            }
        }
        false
    }
}

#[tokio::test]
async fn cancelling_http2_requests_spares_the_connection_unless_it_is_a_flood() {
    let server = Server::start(&["--sse-lifetime", "1h"]);
    server.create("s", TEXT).await;
    let mut frames = Frames::open(&server).await;
    let first = frames.follow().await;
    for (round, count) in [100; 20].into_iter().chain([1000]).enumerate() {
        let burst: Vec<u8> = (0..count).flat_map(|_| frames.tail(true)).collect();
        frames.0.send(burst).await;
        // Without this wait, two bursts could reach a busy server together, and add up to a flood.
        frames.follow().await;
        server.append("s", TEXT, format!("round {round}")).await;
        assert!(frames.receives(first, &format!("round {round}")).await);
    }
    let flood: Vec<u8> = (0..100_000).flat_map(|_| frames.tail(true)).collect();
    drop(frames.0.0.write_all(&flood).await);
    assert!(!frames.receives(first, "never sent").await);
}
