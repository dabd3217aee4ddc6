//! Requests and replies.

use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use reqwest::header::HeaderMap;
use reqwest::{Body, Method, RequestBuilder, Response};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{Events, PATIENCE, Server, eventually};

impl Server {
    /// A target is a stream's name with any query, or else a path that starts with a slash.
    pub fn call(&self, method: &str, target: &str) -> Call {
        let root = if target.starts_with('/') { "" } else { "/v1/stream/" };
        let goes_to_twin = || target != "/metrics" && self.calls.fetch_add(1, Relaxed) % 2 == 1;
        let origin = self.twin.as_ref().filter(|_| goes_to_twin()).map_or(&self.origin, |(twin, _)| &twin.origin);
        Call(self.client.request(method.parse::<Method>().unwrap(), format!("{origin}{root}{target}")))
    }

    pub fn get(&self, target: &str) -> Call {
        self.call("GET", target)
    }

    pub fn head(&self, target: &str) -> Call {
        self.call("HEAD", target)
    }

    pub fn put(&self, target: &str, content_type: &str) -> Call {
        self.call("PUT", target).header("content-type", content_type)
    }

    pub fn post(&self, target: &str, content_type: &str, body: impl Into<Body>) -> Call {
        self.call("POST", target).header("content-type", content_type).body(body)
    }

    pub fn fork(&self, target: &str, source: &str) -> Call {
        self.call("PUT", target).header("stream-forked-from", format!("/v1/stream/{source}"))
    }

    /// Returns the offset of the new stream's start.
    pub async fn create(&self, name: &str, content_type: &str) -> String {
        self.put(name, content_type).await.is(201).next()
    }

    /// Returns the new tail.
    pub async fn append(&self, name: &str, content_type: &str, body: impl Into<Body>) -> String {
        self.post(name, content_type, body).await.is(204).next()
    }

    pub async fn close(&self, name: &str) {
        self.call("POST", name).header("stream-closed", "true").await.is(204);
    }

    pub async fn delete(&self, name: &str) {
        self.call("DELETE", name).await.is(204);
    }

    pub async fn read(&self, target: &str) -> String {
        self.get(target).await.is(200).text()
    }

    /// The JSON messages of all pages up to the tail or to `until`, and the offset after them.
    pub async fn messages(&self, name: &str, offset: &str, options: &str) -> (Vec<Value>, String) {
        let (mut all, mut offset) = (Vec::new(), offset.to_owned());
        loop {
            let page = self.get(&format!("{name}?offset={offset}&{options}")).await.is(200);
            all.append(page.json().as_array_mut().unwrap());
            offset = page.next();
            if page.header("stream-up-to-date").or(page.header("stream-until-reached")).is_some() {
                return (all, offset);
            }
        }
    }

    pub fn change(&self, name: &str, header: &str, value: &str) -> Call {
        self.call("PATCH", name).header(header, value)
    }

    pub fn put_snapshot(&self, name: &str, offset: &str, body: impl Into<Body>) -> Call {
        self.put(&format!("{name}?offset={offset}_snapshot"), "text/plain").body(body)
    }

    pub async fn tail(&self, name: &str, offset: &str) -> Events {
        self.get(&format!("{name}?offset={offset}&live=sse")).events().await
    }

    pub async fn metric(&self, series: &str) -> f64 {
        let (mut sum, prefix) = (0.0, format!("durable_streams_{series} "));
        for node in [self].into_iter().chain(self.twin.iter().map(|(twin, _)| &**twin)) {
            let text = node.read("/metrics").await;
            sum += text.lines().find_map(|line| line.strip_prefix(&prefix)).expect(series).parse::<f64>().unwrap();
        }
        sum
    }

    pub async fn has_a_long_poll_waiting(&self) {
        eventually("the long-poll waited", async || self.metric("live_readers{mode=\"long_poll\"}").await == 1.0).await;
    }

    pub async fn connect(&self) -> Wire {
        Wire(BufReader::new(TcpStream::connect(self.address()).await.unwrap()))
    }

    /// Sends bytes that no well-behaved client would.
    pub async fn raw(&self, request: impl AsRef<[u8]>) -> Reply {
        let mut wire = self.connect().await;
        wire.send(request).await;
        wire.reply().await
    }
}

/// A request, which is sent when it is awaited.
pub struct Call(RequestBuilder);

impl Call {
    pub fn header(self, name: &str, value: impl AsRef<[u8]>) -> Self {
        Self(self.0.header(name, value.as_ref()))
    }

    pub fn body(self, body: impl Into<Body>) -> Self {
        Self(self.0.body(body))
    }

    pub fn bearer(self, token: &str) -> Self {
        Self(self.0.bearer_auth(token))
    }

    pub fn producer(self, epoch: u64, seq: u64) -> Self {
        self.producer_named("p", epoch, seq)
    }

    pub fn producer_named(self, id: &str, epoch: u64, seq: u64) -> Self {
        self.header("producer-id", id)
            .header("producer-epoch", epoch.to_string())
            .header("producer-seq", seq.to_string())
    }

    /// Returns as soon as the headers are there.
    pub async fn start(self) -> reqwest::Result<Response> {
        self.0.send().await
    }

    pub async fn try_send(self) -> reqwest::Result<Reply> {
        let response = self.start().await?;
        Ok(Reply {
            status: response.status().into(),
            headers: response.headers().clone(),
            body: response.bytes().await?,
        })
    }

    pub async fn events(self) -> Events {
        Events::new(self.start().await.unwrap())
    }
}

impl IntoFuture for Call {
    type Output = Reply;
    type IntoFuture = Pin<Box<dyn Future<Output = Reply> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.try_send().await.unwrap() })
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", String::from_utf8_lossy(&self.body[..self.body.len().min(500)]));
        self
    }

    /// Checks for an error in the documented form, whose message has these words.
    #[track_caller]
    pub fn fails(self, status: u16, code: &str, words: &str) -> Self {
        let reply = self.is(status);
        let error = reply.json();
        assert_eq!(error["error"], code, "{error}");
        assert!(error["message"].as_str().unwrap().contains(words), "{error}");
        reply
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn next(&self) -> String {
        self.header("stream-next-offset").unwrap().into()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.body.to_vec()).unwrap()
    }
}

/// A bare HTTP/1.1 connection.
pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
    }

    /// Reads the body too if it has a length.
    pub async fn reply(&mut self) -> Reply {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(timeout(PATIENCE, self.0.read_line(&mut head)).await.unwrap().unwrap(), 0, "no reply: {head}");
        }
        let fields = head.lines().skip(1).filter_map(|line| line.split_once(": "));
        let headers = fields.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        let mut reply = Reply { status: head[9..12].parse().unwrap(), headers, body: Bytes::new() };
        let mut body = vec![0; reply.header("content-length").map_or(0, |len| len.parse().unwrap())];
        // An answer to HEAD announces a body that it does not have.
        if !body.is_empty() && self.0.fill_buf().await.unwrap().is_empty() {
            return reply;
        }
        self.0.read_exact(&mut body).await.unwrap();
        reply.body = body.into();
        reply
    }

    /// All that comes until the server closes the connection.
    pub async fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        drop(timeout(PATIENCE, self.0.read_to_end(&mut rest)).await.expect("the connection stayed open"));
        rest
    }
}
