//! One HTTP/1.1 connection, with one request at a time.

use std::cell::RefCell;
use std::fmt::Display;
use std::future::poll_fn;
use std::io::{self, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, stream};
use reqwest::header::HeaderMap;
use reqwest::{StatusCode, Url};
use rustls_platform_verifier::ConfigVerifierExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;

use crate::client::{Cause, Failure, Reply};

const PATIENCE: Duration = Duration::from_secs(30);
/// More at once would overflow a server's backlog.
const CONNECTS_AT_ONCE: usize = 64;
const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_BODY_BYTES: usize = 1 << 30;
const READ_BYTES: usize = 512 << 10;

thread_local! {
    /// All connections read large bodies into this one buffer, which therefore stays in the processor's cache.
    static SHARED_BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_BYTES]);
}

#[derive(Clone)]
pub struct Server {
    /// A stream's number completes it.
    url: Url,
    /// Those that every request has.
    fields: String,
    tls: Option<TlsConnector>,
}

trait Socket: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Socket for T {}

fn broken(cause: impl Display) -> Failure {
    Failure::new(Cause::Unavailable, format!("a connection failed: {cause}"))
}

impl Server {
    /// `root` ends in a slash.
    pub fn new(root: Url, token: Option<&str>) -> Result<Self, Failure> {
        if token.is_some_and(|token| token.trim().contains(char::is_control)) {
            return Err(Failure::new(Cause::Usage, "the token must be one line"));
        }
        let port = root.port().map(|port| format!(":{port}")).unwrap_or_default();
        let bearer = token.map(|token| format!("authorization: Bearer {}\r\n", token.trim())).unwrap_or_default();
        let tls = (root.scheme() == "https").then(ClientConfig::with_platform_verifier).transpose().map_err(broken)?;
        let fields = format!("host: {}{port}\r\n{bearer}", root.host_str().unwrap_or_default());
        Ok(Self { url: root, fields, tls: tls.map(|config| Arc::new(config).into()) })
    }

    pub fn within(&self, start_of_names: &str) -> Self {
        Self { url: self.url.join(start_of_names).unwrap_or_else(|_| self.url.clone()), ..self.clone() }
    }

    pub fn with_field(&self, line: &str) -> Self {
        Self { fields: format!("{}{line}\r\n", self.fields), ..self.clone() }
    }

    pub async fn connect(&self, count: usize) -> Result<Vec<Connection>, Failure> {
        let (shared, host) = (Arc::new(self.clone()), self.url.host_str().unwrap_or_default().trim_matches(['[', ']']));
        let open = async |_| {
            let port = self.url.port_or_known_default().unwrap_or(80);
            let socket = TcpStream::connect((host, port)).await;
            let socket = socket.map_err(|error| broken(format!("{host} port {port}: {error}")))?;
            socket.set_nodelay(true).map_err(broken)?;
            let socket: Box<dyn Socket> = match &self.tls {
                Some(tls) => {
                    Box::new(tls.connect(host.to_owned().try_into().map_err(broken)?, socket).await.map_err(broken)?)
                }
                None => Box::new(socket),
            };
            Ok(Connection::new(shared.clone(), socket))
        };
        let opening =
            stream::iter(0..count).map(|number| timeout(PATIENCE, open(number))).buffer_unordered(CONNECTS_AT_ONCE);
        opening.map(|opened| opened.map_err(broken)?).try_collect().await
    }
}

#[derive(Default)]
pub struct Head {
    pub status: u16,
    pub next_offset: String,
    pub is_up_to_date: bool,
}

pub struct Connection {
    server: Arc<Server>,
    socket: Box<dyn Socket>,
    request: Vec<u8>,
    unread: BytesMut,
    /// What is left of the body, or of its chunk.
    left: usize,
    is_chunked: bool,
    /// Proxies close a connection after so many requests.
    is_spent: bool,
    /// Of the last response.
    pub head: Head,
    /// Sent and received so far.
    pub body_bytes: u64,
}

impl Connection {
    fn new(server: Arc<Server>, socket: Box<dyn Socket>) -> Self {
        let (request, unread) = Default::default();
        Self {
            server,
            socket,
            request,
            unread,
            left: 0,
            is_chunked: false,
            is_spent: false,
            head: Head::default(),
            body_bytes: 0,
        }
    }

    /// The whole body of a success.
    pub async fn call(
        &mut self,
        method: &str,
        stream: usize,
        query: &str,
        body: Option<(&str, &[u8])>,
    ) -> Result<Vec<u8>, Failure> {
        self.begin(method, stream, query, body).await?;
        self.rest().await
    }

    /// Returns once the head of a success is there.
    pub async fn begin(
        &mut self,
        method: &str,
        stream: usize,
        query: &str,
        body: Option<(&str, &[u8])>,
    ) -> Result<(), Failure> {
        if self.is_spent
            && let Some(new) = Box::pin(self.server.connect(1)).await?.pop()
        {
            *self = Self { body_bytes: self.body_bytes, ..new };
        }
        let (request, Server { url, fields, .. }) = (&mut self.request, &*self.server);
        request.clear();
        write!(request, "{method} {}{stream}{query} HTTP/1.1\r\n{fields}", url.path())?;
        if let Some((content_type, body)) = body {
            write!(request, "content-type: {content_type}\r\ncontent-length: {}\r\n", body.len())?;
            self.body_bytes += body.len() as u64;
        }
        request.extend_from_slice(b"\r\n");
        request.extend_from_slice(body.unwrap_or_default().1);
        let send = async { self.socket.write_all(request).await.and(self.socket.flush().await) };
        timeout(PATIENCE, send).await.map_err(broken)?.map_err(broken)?;
        while !self.parse_head()? {
            self.fill().await?;
        }
        if (200..300).contains(&self.head.status) {
            return Ok(());
        }
        let (status, body) = (StatusCode::from_u16(self.head.status).map_err(broken)?, self.rest().await?.into());
        Err(Failure::of(&Reply { status, headers: HeaderMap::new(), body, is_repeat: false }))
    }

    fn parse_head(&mut self) -> Result<bool, Failure> {
        let mut fields = [httparse::EMPTY_HEADER; 64];
        let mut response = httparse::Response::new(&mut fields);
        let httparse::Status::Complete(len) = response.parse(&self.unread).map_err(broken)? else { return Ok(false) };
        let field = |name: &str| {
            str::from_utf8(response.headers.iter().find(|field| field.name.eq_ignore_ascii_case(name))?.value).ok()
        };
        self.head.status = response.code.unwrap_or_default();
        field("stream-next-offset").unwrap_or_default().clone_into(&mut self.head.next_offset);
        self.head.is_up_to_date = field("stream-up-to-date").is_some();
        self.is_chunked = self.head.status != 204 && field("transfer-encoding").is_some();
        self.is_spent = field("connection").is_some_and(|option| option.eq_ignore_ascii_case("close"));
        self.left = field("content-length").and_then(|len| len.parse().ok()).unwrap_or(0);
        self.unread.advance(len);
        Ok(true)
    }

    /// The next piece of the body, or none at its end.
    pub async fn piece(&mut self) -> Result<Option<Bytes>, Failure> {
        while self.left == 0 && self.is_chunked {
            // A line break ends the chunk before.
            let skipped = if self.unread.starts_with(b"\r\n") { 2 } else { 0 };
            match httparse::parse_chunk_size(&self.unread[skipped..]) {
                Ok(httparse::Status::Complete((len, 0))) if self.unread.len() >= skipped + len + 2 => {
                    self.unread.advance(skipped + len + 2);
                    self.is_chunked = false;
                }
                Ok(httparse::Status::Complete((len, size @ 1..))) => {
                    self.unread.advance(skipped + len);
                    self.left = size as usize;
                }
                Err(_) if self.unread.len() > 1 => return Err(broken("a chunk is malformed")),
                _ => self.fill().await?,
            }
        }
        if self.left == 0 {
            return Ok(None);
        }
        if self.unread.is_empty() {
            self.fill().await?;
        }
        let piece = self.unread.split_to(self.left.min(self.unread.len()));
        (self.left, self.body_bytes) = (self.left - piece.len(), self.body_bytes + piece.len() as u64);
        Ok(Some(piece.freeze()))
    }

    /// Passes `take` each piece of the rest of the body.
    pub async fn each_piece(&mut self, mut take: impl FnMut(&[u8]) -> Result<(), Failure>) -> Result<(), Failure> {
        loop {
            if self.left == 0 || !self.unread.is_empty() {
                let Some(piece) = self.piece().await? else { return Ok(()) };
                take(&piece)?;
                continue;
            }
            let read = poll_fn(|context| {
                SHARED_BUFFER.with_borrow_mut(|buffer| {
                    let mut piece = ReadBuf::new(&mut buffer[..self.left.min(READ_BYTES)]);
                    ready!(Pin::new(&mut self.socket).poll_read(context, &mut piece))?;
                    Poll::Ready(io::Result::Ok((piece.filled().len(), take(piece.filled()))))
                })
            });
            match timeout(PATIENCE, read).await.map_err(broken)?.map_err(broken)? {
                (0, _) => return Err(broken("the server has closed it")),
                (len, taken) => {
                    (self.left, self.body_bytes) = taken.map(|()| (self.left - len, self.body_bytes + len as u64))?
                }
            }
        }
    }

    async fn rest(&mut self) -> Result<Vec<u8>, Failure> {
        let mut body = Vec::new();
        let gather = |piece: &[u8]| {
            body.extend_from_slice(piece);
            if body.len() > MAX_BODY_BYTES { Err(broken("an answer is over 1 GiB")) } else { Ok(()) }
        };
        self.each_piece(gather).await.map(|()| body)
    }

    async fn fill(&mut self) -> Result<(), Failure> {
        if self.unread.len() > MAX_HEAD_BYTES {
            return Err(broken("an answer's head is too long"));
        }
        self.unread.reserve(self.left.clamp(2048, READ_BYTES));
        match timeout(PATIENCE, self.socket.read_buf(&mut self.unread)).await.map_err(broken)?.map_err(broken)? {
            0 => Err(broken("the server has closed it")),
            _ => Ok(()),
        }
    }
}
