//! A server on loopback that the test itself answers for: an upstream, or a webhook.

use futures_util::FutureExt;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::time::timeout;

use super::PATIENCE;
use super::call::Wire;

pub struct Remote {
    listener: TcpListener,
    /// Such as `http://127.0.0.1:4000`.
    pub origin: String,
}

/// One request that the server has made.
pub struct Visit {
    pub head: String,
    pub body: Vec<u8>,
    pub wire: Wire,
}

impl Remote {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        Self { origin: format!("http://{}", listener.local_addr().unwrap()), listener }
    }

    pub async fn visit(&self) -> Visit {
        let (socket, _) = timeout(PATIENCE, self.listener.accept()).await.expect("no request came").unwrap();
        let mut visit = Visit { head: String::new(), body: Vec::new(), wire: Wire(BufReader::new(socket)) };
        while visit.wire.0.read_line(&mut visit.head).await.unwrap() > 2 {}
        visit.body.resize(visit.header("content-length").map_or(0, |len| len.parse().unwrap()), 0);
        visit.wire.0.read_exact(&mut visit.body).await.unwrap();
        visit
    }

    pub async fn has_no_visitor(&self) -> bool {
        tokio::task::yield_now().await;
        self.listener.accept().now_or_never().is_none()
    }
}

impl Visit {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// `start` is a status, and any header lines after it.
    pub async fn answer(mut self, start: &str, body: impl AsRef<[u8]>) {
        let head = format!("HTTP/1.1 {start}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n", body.as_ref().len());
        // The server may stop reading a body that is too long.
        drop(self.wire.0.write_all(&[head.as_bytes(), body.as_ref()].concat()).await);
    }

    pub async fn begin(&mut self, start: &str) {
        self.wire.send(format!("HTTP/1.1 {start}\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n")).await;
    }

    /// An empty one ends the body.
    pub async fn chunk(&mut self, bytes: impl AsRef<[u8]>) {
        self.wire.send([format!("{:x}\r\n", bytes.as_ref().len()).as_bytes(), bytes.as_ref(), b"\r\n"].concat()).await;
    }
}
