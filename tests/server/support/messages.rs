//! Braid's updates and PREP's notifications, read strictly as they arrive.

use std::collections::HashMap;

use reqwest::Response;
use reqwest::header::HeaderMap;

use super::Call;

#[derive(Debug, Default)]
pub struct Message {
    /// Names are in lower case, and a status line is under `status`.
    fields: HashMap<String, String>,
    pub body: Vec<u8>,
    /// Of a Braid update: each range with its content.
    pub patches: Vec<(String, Vec<u8>)>,
}

impl Message {
    fn with_head(head: &[u8]) -> Self {
        let field = |line: &str| match line.strip_prefix("HTTP ") {
            Some(status) => ("status".into(), status.into()),
            None => line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.into())).expect(line),
        };
        Self { fields: String::from_utf8_lossy(head).lines().map(field).collect(), ..Self::default() }
    }

    /// A head, which may be empty, and then a body.
    fn parse(bytes: &[u8]) -> Self {
        let bytes = [b"\r\n", bytes].concat();
        let end = memchr::memmem::find(&bytes, b"\r\n\r\n").expect("a head ends in a blank line");
        Self { body: bytes[end + 4..].into(), ..Self::with_head(&bytes[2.min(end)..end]) }
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        self.fields.get(name).map(String::as_str)
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.body.clone()).unwrap()
    }

    pub fn versions(&self, name: &str) -> Vec<String> {
        serde_json::from_str(&format!("[{}]", self.field(name).expect(name))).unwrap()
    }

    /// Each as `RANGE=CONTENT`.
    pub fn edits(&self) -> Vec<String> {
        self.patches.iter().map(|(range, content)| format!("{range}={}", String::from_utf8_lossy(content))).collect()
    }
}

struct Input {
    response: Response,
    unread: Vec<u8>,
}

impl Input {
    /// None at the end of the response.
    async fn fill(&mut self, len: usize) -> Option<()> {
        while self.unread.len() < len {
            self.unread.extend(self.response.chunk().await.unwrap()?);
        }
        Some(())
    }

    async fn take(&mut self, len: usize) -> Vec<u8> {
        self.fill(len).await.expect("the response ended early");
        self.unread.drain(..len).collect()
    }

    async fn until(&mut self, delimiter: &[u8]) -> Vec<u8> {
        loop {
            if let Some(at) = memchr::memmem::find(&self.unread, delimiter) {
                return self.take(at + delimiter.len()).await[..at].into();
            }
            self.fill(self.unread.len() + 1).await.expect("the response ended early");
        }
    }
}

pub struct Updates {
    pub headers: HeaderMap,
    input: Input,
}

impl Call {
    pub async fn updates(self) -> Updates {
        let response = self.start().await.unwrap();
        assert_eq!(response.status(), 209, "{}", response.text().await.unwrap());
        Updates { headers: response.headers().clone(), input: Input { response, unread: Vec::new() } }
    }

    pub async fn subscribe(self) -> Updates {
        self.header("subscribe", "true").updates().await
    }

    pub async fn notifications(self, accept_events: &str) -> Notifications {
        Notifications::new(self.header("accept-events", accept_events).start().await.unwrap()).await
    }
}

impl Updates {
    pub async fn bytes(&mut self, len: usize) -> Vec<u8> {
        self.input.take(len).await
    }

    async fn part(&mut self) -> Option<Message> {
        while self.input.fill(2).await.map(|()| self.input.unread.starts_with(b"\r\n"))? {
            self.input.take(2).await;
        }
        let mut part = Message::with_head(&self.input.until(b"\r\n\r\n").await);
        assert_ne!(part.field("content-length").is_some(), part.field("patches").is_some(), "{part:?}");
        part.body = self.input.take(part.field("content-length").map_or(0, |len| len.parse().unwrap())).await;
        part.patches.extend(part.field("content-range").map(|range| (range.into(), part.body.clone())));
        Some(part)
    }

    pub async fn try_next(&mut self) -> Option<Message> {
        let mut update = self.part().await?;
        for _ in 0..update.field("patches").map_or(0, |count| count.parse().unwrap()) {
            update.patches.push(self.part().await.unwrap().patches.remove(0));
        }
        Some(update)
    }

    pub async fn next(&mut self) -> Message {
        self.try_next().await.expect("the response ended")
    }

    pub async fn rest(&mut self) -> Vec<Message> {
        let mut updates = Vec::new();
        while let Some(update) = self.try_next().await {
            updates.push(update);
        }
        updates
    }
}

pub struct Notifications {
    pub headers: HeaderMap,
    /// The first part of a `multipart/mixed` response.
    pub representation: Option<Message>,
    pub boundary: String,
    outer_boundary: Option<String>,
    input: Input,
}

fn boundary_of(content_type: &str, subtype: &str) -> Option<String> {
    Some(content_type.strip_prefix(&format!("multipart/{subtype}; boundary="))?.trim_matches('"').into())
}

impl Notifications {
    async fn new(response: Response) -> Self {
        assert_eq!(response.status(), 200);
        let (headers, mut input) = (response.headers().clone(), Input { response, unread: Vec::new() });
        let mut content_type = headers["content-type"].to_str().unwrap().to_owned();
        let (outer_boundary, mut representation) = (boundary_of(&content_type, "mixed"), None);
        if let Some(outer) = &outer_boundary {
            assert_eq!(input.until(format!("--{outer}\r\n").as_bytes()).await, b"");
            representation = Some(Message::parse(&input.until(format!("\r\n--{outer}\r\n").as_bytes()).await));
            content_type = Message::with_head(&input.until(b"\r\n\r\n").await).field("content-type").unwrap().into();
        }
        let boundary = boundary_of(&content_type, "digest").expect(&content_type);
        assert_eq!(input.until(format!("--{boundary}").as_bytes()).await, b"");
        Self { headers, representation, boundary, outer_boundary, input }
    }

    /// Reads no further than the boundary after it. None once the response has ended properly.
    pub async fn try_next(&mut self) -> Option<Message> {
        if self.input.take(4).await == b"--\r\n" {
            let end = self.outer_boundary.as_ref().map_or(String::new(), |outer| format!("--{outer}--\r\n"));
            assert_eq!(self.input.take(end.len()).await, end.as_bytes());
            assert!(self.input.fill(1).await.is_none());
            return None;
        }
        Some(Message::parse(&self.input.until(format!("\r\n--{}", self.boundary).as_bytes()).await))
    }

    pub async fn next(&mut self) -> Message {
        self.try_next().await.expect("the response ended")
    }
}
