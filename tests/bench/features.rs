//! The proxy's delay, and what subscriptions cost the appends that they do not concern.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Barrier;
use tokio::time::sleep_until;

use crate::client::{Connection, spread_over};
use crate::contention::compare_appends;
use crate::https::Https;
use crate::server::{Server, directory};

const TOKEN: &str = "0123456789abcdef0123456789abcdef";
const TOKENS: u64 = 200;
const TOKEN_PAUSE: Duration = Duration::from_millis(50);

/// A token is its number and the time at which it was sent. One thread sends and reads them all, so the delay
/// includes its own queue.
pub async fn proxy() {
    for responses in [100, 1000] {
        let data = directory();
        let server =
            Server::start_after("exec", &data, &["--auth-token", TOKEN, "--proxy-allow", "http://127.0.0.1:*/**"]);
        let (everybody, epoch, delays) = (Barrier::new(2 * responses), Instant::now(), RefCell::new(Vec::new()));
        let respond = async |index: usize| {
            let upstream = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let mut client = Connection::open(&server).await;
            client.headers += &format!(
                "authorization: Bearer {TOKEN}\r\nupstream-method: GET\r\nupstream-url: http://{}/\r\n",
                upstream.local_addr().unwrap()
            );
            let send = async {
                let mut socket = begin_response(&upstream).await;
                everybody.wait().await;
                let start = tokio::time::Instant::now() + TOKEN_PAUSE * index as u32 / responses as u32;
                for number in 0..TOKENS {
                    sleep_until(start + TOKEN_PAUSE * number as u32).await;
                    socket
                        .write_all(&[number, epoch.elapsed().as_micros() as u64].map(u64::to_le_bytes).concat())
                        .await
                        .unwrap();
                }
            };
            let read = async {
                client.call("POST", "/v1/proxy", &[]).await;
                let location = client.header("location").unwrap().replace("http://bench", "");
                client.call("GET", &format!("{location}&offset=-1&live=sse"), &[]).await;
                everybody.wait().await;
                let mut count = 0;
                while let Some(data) = client.next_data().await {
                    for token in STANDARD.decode(data).unwrap().chunks(16) {
                        let [number, sent] = [0, 8].map(|at| u64::from_le_bytes(token[at..at + 8].try_into().unwrap()));
                        assert_eq!(number, count);
                        count += 1;
                        delays.borrow_mut().push(epoch.elapsed() - Duration::from_micros(sent));
                    }
                }
                assert_eq!(count, TOKENS);
            };
            tokio::join!(send, read);
        };
        join_all((0..responses).map(respond)).await;
        let mut delays = delays.take();
        delays.sort_unstable();
        let [median, slow] = [50, 99].map(|percent| delays[delays.len() * percent / 100].as_secs_f64() * 1000.0);
        println!(
            "  {responses} responses, {} tokens, none lost: median {median:.1} ms, 99th percentile {slow:.1} ms, peak heap {} MiB",
            delays.len(),
            server.peak_heap_mib()
        );
    }
}

/// Holds many responses of one HTTP/2 upstream open at once, and then sends each a burst of one-byte frames.
pub async fn proxy_http2() {
    const FRAMES: usize = 200;
    for responses in [500, 5000] {
        let (data, upstream) = (directory(), Https::start("h2").await);
        let prelude = format!("exec env SSL_CERT_FILE={}", upstream.certificate.path().display());
        let server =
            Server::start_after(&prelude, &data, &["--auth-token", TOKEN, "--proxy-allow", "https://127.0.0.1:*"]);
        let mut client = Connection::open(&server).await;
        client.headers +=
            &format!("authorization: Bearer {TOKEN}\r\nupstream-method: GET\r\nupstream-url: {}\r\n", upstream.url());
        let (mut bodies, mut running) = (upstream.serve_http2(), Vec::new());
        for _ in 0..responses {
            client.call("POST", "/v1/proxy", &[]).await;
            running
                .push((client.header("location").unwrap().replace("http://bench", ""), bodies.recv().await.unwrap().1));
        }
        let held = server.heap_bytes() >> 20;
        for (_, body) in &mut running {
            (1..=FRAMES).for_each(|frame| body.send_data("x".into(), frame == FRAMES).unwrap());
        }
        for (location, _) in &running {
            while client.call("GET", location, &[]).await.len() < FRAMES || client.header("stream-closed").is_none() {
                assert_eq!(client.header("stream-closed"), None, "a response was cut short");
            }
            assert_eq!(client.header("upstream-outcome"), Some("complete"));
        }
        println!(
            "  {responses} responses, all complete: heap {held} MiB while open, peak {} MiB",
            server.peak_heap_mib()
        );
    }
}

async fn begin_response(upstream: &TcpListener) -> TcpStream {
    let (mut socket, mut head) = (BufReader::new(upstream.accept().await.unwrap().0), String::new());
    while socket.read_line(&mut head).await.unwrap() > 2 {}
    socket.write_all(b"HTTP/1.0 200 OK\r\n\r\n").await.unwrap();
    socket.get_ref().set_nodelay(true).unwrap();
    socket.into_inner()
}

/// Half of the patterns start with a literal, a quarter like the written streams, and a quarter with a star.
pub async fn subscriptions() {
    let data = [directory(), directory()];
    let servers = data.each_ref().map(|data| Server::on_one_core(data, &[]));
    let subscribe = async |client: &mut Connection, number: u64| {
        let pattern = ["tenant/N/**", "orders-N/*", "chat/*/draft-N", "*/archive-N/**"][number as usize % 4]
            .replace('N', &number.to_string());
        let spec = serde_json::json!({ "type": "pull-wake", "pattern": pattern, "wake_stream": "wakes" });
        client.call("PUT", &format!("__ds/subscriptions/{number}"), spec.to_string().as_bytes()).await;
    };
    spread_over(&servers[1], 64, 10_000, subscribe).await;
    println!("  {} MiB of heap with 10,000 subscriptions", servers[1].heap_bytes() >> 20);
    compare_appends(&servers).await;
}
