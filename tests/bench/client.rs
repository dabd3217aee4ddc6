//! An HTTP/1.1 client that is cheap enough to leave the machine to the server.

use std::cell::Cell;
use std::io::Write;
use std::time::Instant;

use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::server::Server;

pub struct Connection {
    socket: BufReader<TcpStream>,
    /// Header lines for every request.
    pub headers: String,
    request: Vec<u8>,
    head: String,
    body: Vec<u8>,
}

impl Connection {
    pub async fn open(server: &Server) -> Self {
        let socket = TcpStream::connect(&server.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let headers = format!("host: bench\r\ncontent-type: application/octet-stream\r\n{}", server.headers);
        Self { socket: BufReader::new(socket), headers, request: Vec::new(), head: String::new(), body: Vec::new() }
    }

    /// Returns the body of the response, which must be a success.
    pub async fn call(&mut self, method: &str, target: &str, body: &[u8]) -> &[u8] {
        self.prepare(method, target, body);
        self.send_prepared().await;
        self.read_body().await
    }

    /// The three steps of a call are apart for those who time only the second.
    pub fn prepare(&mut self, method: &str, target: &str, body: &[u8]) {
        self.request.clear();
        let root = if target.starts_with('/') { "" } else { "/v1/stream/" };
        let (headers, len) = (&self.headers, body.len());
        Write::write_fmt(
            &mut self.request,
            format_args!("{method} {root}{target} HTTP/1.1\r\n{headers}content-length: {len}\r\n\r\n"),
        )
        .unwrap();
        self.request.extend_from_slice(body);
    }

    /// Returns once the head of the response has arrived.
    pub async fn send_prepared(&mut self) {
        for piece in self.request.chunks(256 << 10) {
            self.socket.write_all(piece).await.unwrap();
            if self.request.len() > piece.len() {
                tokio::task::yield_now().await;
            }
        }
        self.head.clear();
        while !self.head.ends_with("\r\n\r\n") {
            assert_ne!(self.socket.read_line(&mut self.head).await.unwrap(), 0, "the server hung up");
        }
    }

    pub async fn read_body(&mut self) -> &[u8] {
        self.body.resize(self.header("content-length").map_or(0, |len| len.parse().unwrap()), 0);
        self.socket.read_exact(&mut self.body).await.unwrap();
        assert!(self.head.starts_with("HTTP/1.1 2"), "{}{}", self.head, String::from_utf8_lossy(&self.body));
        &self.body
    }

    /// Reads an SSE response up to the end of a line that holds `text`.
    pub async fn skip_past(&mut self, text: &str) {
        let mut line = String::new();
        while !line.contains(text) {
            assert_ne!(self.socket.read_line(&mut line).await.unwrap(), 0, "the server hung up");
        }
    }

    /// Reads and drops whatever comes, for ever.
    pub async fn drain(mut self) {
        drop(tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await);
    }

    /// The next data event of an SSE response, or none once its stream is closed.
    pub async fn next_data(&mut self) -> Option<String> {
        loop {
            let mut line = String::new();
            assert_ne!(self.socket.read_line(&mut line).await.unwrap(), 0, "the server hung up");
            match line.trim_end().strip_prefix("data:") {
                Some(control) if control.contains("streamClosed") => return None,
                Some(data) if !data.starts_with('{') => return Some(data.into()),
                _ => {}
            }
        }
    }

    /// A header of the last response.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

/// Does each numbered piece of `work` once, over this many connections. Returns how many it did a second.
pub async fn spread_over(
    server: &Server,
    connections: usize,
    count: u64,
    work: impl AsyncFn(&mut Connection, u64),
) -> f64 {
    let mut connections = join_all((0..connections).map(|_| Connection::open(server))).await;
    let (next, started) = (Cell::new(0), Instant::now());
    let take = || Some(next.replace(next.get() + 1)).filter(|&number| number < count);
    let work_off = async |connection: &mut Connection| {
        while let Some(number) = take() {
            work(connection, number).await;
        }
    };
    join_all(connections.iter_mut().map(work_off)).await;
    count as f64 / started.elapsed().as_secs_f64()
}

/// `len` bytes that show which number they were made from.
pub fn payload(number: u64, len: usize) -> Vec<u8> {
    number.to_le_bytes().repeat(len / 8)
}

/// A name whose place in the index has nothing to do with its number, as with UUIDs.
pub fn name(number: u64) -> String {
    format!("chat/{:016x}", number.wrapping_mul(0x9E37_79B9_7F4A_7C15))
}
