//! The `cp` command, which copies a stream exactly once, however often it is interrupted and run again.
//!
//! Each append to the copy has a `Stream-Seq` with the source's offset after its data. The two commit together, so the copy
//! itself says where to go on. Each append also has `If-Match`, so that two runs at once cannot both add the same data.
//!
//! The `Stream-Seq` also says where that append starts in the copy, and how long it is. So a later run can tell whether
//! somebody else has appended since.

use std::time::Duration;

use clap::Args;
use reqwest::{Method, StatusCode, Url};
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::time::sleep;

use super::Common;
use crate::client::{Cause, Client, Failure, Reply, warn};
use crate::protocol::text::{continues_a_character, starts_like_utf16};
use crate::protocol::{ContentType, Start};

/// Tells this command's `Stream-Seq` from any other writer's.
const SEQ_PREFIX: &str = "cp:";
/// What is asked for in a page at first: messages of JSON, or else bytes.
const PAGE_MESSAGES: u64 = 10_000;
const PAGE_BYTES: u64 = 4 << 20;
/// A server does not tell its `Stream-Seq` while an append is being committed, so it is asked several times.
const SEQ_ATTEMPTS: usize = 10;
const SEQ_PAUSE: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Copy {
    /// The stream to copy: its name, or its URL
    from: String,
    /// The copy: a new or empty stream, or one that an earlier cp from the same stream has begun
    to: String,
    /// Go on copying what is appended, until the stream is closed
    #[arg(short, long)]
    follow: bool,
    /// The token for the source's server [default: --token, unless only the copy is on the server of --url]
    #[arg(long, env = "DS_FROM_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    from_token: Option<String>,
    /// The token for the copy's server [default: --token, if that is the server of --url or of the source]
    #[arg(long, env = "DS_TO_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    to_token: Option<String>,
    #[command(flatten)]
    common: Common,
}

/// The copy, and how far it has come.
struct Target {
    client: Client,
    url: Url,
    tail: String,
    is_closed: bool,
    source_offset: String,
}

impl Copy {
    pub async fn run(self) -> Result<(), Failure> {
        let (from, to) = (self.common.url.locate(&self.from)?, self.common.url.locate(&self.to)?);
        if from == to {
            return Err(Failure::new(Cause::Usage, "a stream cannot be copied to itself"));
        }
        // A token is not shown to a server that it was not given for.
        let home = Some(self.common.url.folder().origin()).filter(|home| *home == to.origin()).unwrap_or(from.origin());
        let connect = |url: &Url, own_token: &Option<String>| {
            let token = own_token.as_deref().or(self.common.token.as_deref().filter(|_| url.origin() == home));
            Client::new(url, token, self.common.retry_for)
        };
        let client = connect(&from, &self.from_token)?;
        let source = client.send(client.request(Method::HEAD, &from)).await?.ok();
        let source = source.map_err(|failure| about(&self.from, "may read it with --from-token", failure))?;
        let content_type = source.header("content-type").filter(|_| source.header("stream-next-offset").is_some());
        let content_type =
            content_type.ok_or(Failure::new(Cause::Conflict, "that is no stream, so it cannot be copied"))?;
        if source.header("stream-snapshot-offset").or(source.header("stream-compact-by")).is_some() {
            warn("cp copies only data, not snapshots or compaction by key; export and import keep those");
        }
        let target = Target::open(connect(&to, &self.to_token)?, to, content_type).await;
        let mut target = target.map_err(|failure| about(&self.to, "may read and write it with --to-token", failure))?;
        let earliest = source.header("stream-earliest-offset").and_then(|offset| offset.parse().ok());
        if target.source_offset == "-1" && matches!(earliest, Some(Start::At(offset)) if offset.position > 0) {
            warn("the source has been trimmed, so the copy begins with what is left of it");
        }

        let (mut limit, mut bytes, mut is_at_tail) =
            (if source.holds_json() { PAGE_MESSAGES } else { PAGE_BYTES }, 0, false);
        let mut starts_like_bom = false;
        loop {
            let size = if starts_like_bom { 1 } else { limit };
            let mut query = vec![("offset", target.source_offset.clone()), ("limit", size.to_string())];
            query.extend(is_at_tail.then(|| ("live", "long-poll".into())));
            // A cached page could be a minute old.
            let page = client.page(client.get(&from, &query).header("cache-control", "no-cache")).await;
            let page = page.map_err(|failure| self.unreadable(failure))?;
            // A server refuses an append of text that starts like UTF-16, so the first of those bytes goes alone.
            starts_like_bom = size > 1 && starts_like_utf16(&page.body);
            if starts_like_bom {
                continue;
            }
            match target.append(&page, content_type).await? {
                Appended::TooLarge if limit == 1 => {
                    return Err(Failure::new(
                        Cause::BadInput,
                        "a message is over the limit for one append to the copy",
                    ));
                }
                Appended::TooLarge => limit /= 2,
                Appended::Elsewhere => {}
                Appended::Bytes(count) => {
                    (bytes, is_at_tail) = (bytes + count, page.is_true("stream-up-to-date"));
                    if target.is_closed || (is_at_tail && !self.follow) {
                        break;
                    }
                }
            }
        }
        self.common
            .report(&json!({ "path": self.to, "next_offset": target.tail, "closed": target.is_closed, "bytes": bytes }))
    }

    /// The server's own advice, to read from another offset, is of no use to a copy.
    fn unreadable(&self, failure: Failure) -> Failure {
        let advice = match failure.cause {
            Cause::Unavailable | Cause::Denied => "",
            _ => "; if the copy was begun from another stream, or data is gone, copy to a new stream",
        };
        Failure::new(
            failure.cause,
            format!("{:?} cannot be read from the copy's offset ({failure}){advice}", self.from),
        )
    }
}

/// Says which of the two streams a failure is about, and which flag gives its token.
fn about(stream: &str, token_advice: &str, failure: Failure) -> Failure {
    let message = match failure.cause {
        Cause::Denied => format!("access is denied; give a token that {token_advice}"),
        _ => failure.to_string(),
    };
    Failure::new(failure.cause, format!("{stream:?}: {message}"))
}

enum Appended {
    Bytes(usize),
    TooLarge,
    /// The copy was not where it was thought to be, since an answer was lost or another run has been at work.
    Elsewhere,
}

impl Target {
    async fn open(client: Client, url: Url, content_type: &str) -> Result<Self, Failure> {
        let create = client.request(Method::PUT, &url).header("content-type", content_type).header("content-length", 0);
        // One that exists with other settings, or is closed, may still be the copy.
        let created = client.send(create).await?;
        if created.status != StatusCode::CONFLICT {
            created.ok()?;
        }
        let mut target = Self { client, url, tail: String::new(), is_closed: false, source_offset: "-1".into() };
        let described = target.find_progress().await?;
        if target.has_other_data(&described).await? {
            warn("somebody else has appended to the copy since the last cp; that data stays, and cp goes on after it");
        }
        Ok(target)
    }

    /// Whether anything follows this command's last append. That cannot be told once a trim has passed its start.
    async fn has_other_data(&self, described: &Reply) -> Result<bool, Failure> {
        let seq: Vec<&str> = described.header("stream-seq").unwrap_or_default().split(' ').collect();
        let [_, start, length] = seq[..] else { return Ok(false) };
        let query = [("last", length), ("before", &self.tail), ("compacted", "false")];
        Ok(described.header("stream-earliest-offset") <= Some(start)
            && self.client.start_of(&self.url, &query).await? != start)
    }

    /// The `Stream-Seq` for appending a page, which leads to the source's offset `next`.
    fn seq(&self, page: &Reply, next: &str, content_type: &str) -> String {
        let is_text = ContentType::new(content_type).is_ok_and(|named| named.is_utf8_text());
        let length = match page.body.first() {
            _ if page.holds_json() => serde_json::from_slice(&page.body).ok().map(|all: Vec<IgnoredAny>| all.len()),
            // Counting back never ends inside a character.
            Some(first) if is_text && continues_a_character(first) => None,
            _ => Some(page.body.len()),
        };
        format!("{SEQ_PREFIX}{next}{}", length.map(|length| format!(" {} {length}", self.tail)).unwrap_or_default())
    }

    /// Returns the copy's metadata.
    async fn find_progress(&mut self) -> Result<Reply, Failure> {
        for _ in 0..SEQ_ATTEMPTS {
            let described = self.client.send(self.client.request(Method::HEAD, &self.url)).await?.ok()?;
            self.note(&described);
            let progress = described.header("stream-seq").and_then(|seq| seq.strip_prefix(SEQ_PREFIX));
            if let Some(offset) = progress.and_then(|progress| progress.split(' ').next()) {
                self.source_offset = offset.into();
                return Ok(described);
            }
            if self.source_offset == "-1" && described.header("stream-earliest-offset") == Some(&self.tail) {
                return Ok(described);
            }
            sleep(SEQ_PAUSE).await;
        }
        let message = "the copy has data that cp has not put there, or its server cannot say how far cp got; copy to a new stream";
        Err(Failure::new(Cause::Conflict, message))
    }

    fn note(&mut self, reply: &Reply) {
        (self.tail, self.is_closed) =
            (reply.header("stream-next-offset").unwrap_or_default().into(), reply.is_true("stream-closed"));
    }

    async fn append(&mut self, page: &Reply, content_type: &str) -> Result<Appended, Failure> {
        let next =
            page.header("stream-next-offset").ok_or(Failure::new(Cause::Other, "the server's page leads nowhere"))?;
        let is_empty = page.body.is_empty() || (page.holds_json() && page.body.trim_ascii() == b"[]");
        let closes = page.is_true("stream-closed") && !self.is_closed;
        if is_empty && !closes {
            self.source_offset = next.into();
            return Ok(Appended::Bytes(0));
        }
        let mut request = self.client.request(Method::POST, &self.url).header("if-match", format!("\"{}\"", self.tail));
        request = request.header("stream-closed", closes.to_string());
        request = match is_empty {
            true => request.header("content-length", 0),
            false => request
                .header("content-type", content_type)
                .header("stream-seq", self.seq(page, next, content_type))
                .body(page.body.clone()),
        };
        let reply = self.client.send(request).await?;
        if reply.status == StatusCode::PAYLOAD_TOO_LARGE {
            return Ok(Appended::TooLarge);
        }
        if matches!(reply.status, StatusCode::CONFLICT | StatusCode::PRECONDITION_FAILED) {
            let before = (self.source_offset.clone(), self.is_closed);
            self.find_progress().await?;
            if self.source_offset > before.0 || (self.is_closed && !before.1) {
                return Ok(Appended::Elsewhere);
            }
        }
        self.note(&reply.ok()?);
        self.source_offset = next.into();
        Ok(Appended::Bytes(if is_empty { 0 } else { page.body.len() }))
    }
}
