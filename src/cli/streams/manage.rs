//! The `create`, `info` and `close` commands.

use std::io::{self, Write};

use clap::Args;
use reqwest::{Method, StatusCode};
use serde_json::{Map, Value};

use super::Common;
use super::settings::SettingFlags;
use crate::client::{Failure, Reply, printable};

/// Each field of `info`, and its header.
const TEXTS: [(&str, &str); 10] = [
    ("content_type", "content-type"),
    ("earliest_offset", "stream-earliest-offset"),
    ("next_offset", "stream-next-offset"),
    ("expires_at", "stream-expires-at"),
    ("version", "version"),
    ("snapshot_offset", "stream-snapshot-offset"),
    ("compact_by", "stream-compact-by"),
    ("compacted_to", "stream-compacted-to"),
    ("forked_from", "stream-forked-from"),
    ("fork_offset", "stream-fork-offset"),
];
const NUMBERS: [(&str, &str); 3] = [
    ("ttl", "stream-ttl"),
    ("retention_seconds", "stream-retention-seconds"),
    ("retention_bytes", "stream-retention-bytes"),
];

/// All that an answer says of a stream.
pub fn metadata(stream: &str, reply: &Reply) -> Map<String, Value> {
    let mut fields = Map::from_iter([("path".into(), stream.into())]);
    fields.extend(TEXTS.iter().filter_map(|(key, name)| Some(((*key).into(), reply.header(name)?.into()))));
    fields.extend(
        NUMBERS.iter().filter_map(|(key, name)| Some(((*key).into(), reply.header(name)?.parse::<u64>().ok()?.into()))),
    );
    fields.insert("closed".into(), reply.is_true("stream-closed").into());
    fields
}

#[derive(Args)]
pub struct Create {
    /// The stream's name, or its URL
    stream: String,
    /// Its content type [default: text/plain, or a fork's source's, or with --compact-by application/json]
    #[arg(long = "type", visible_alias = "content-type", value_name = "TYPE")]
    content_type: Option<String>,
    #[command(flatten)]
    settings: SettingFlags,
    /// Start it with the data of this stream
    #[arg(long, value_name = "STREAM")]
    fork: Option<String>,
    /// Take the source's data up to this offset, and not up to its tail
    #[arg(long, value_name = "OFFSET", requires = "fork", allow_negative_numbers = true)]
    at: Option<String>,
    #[command(flatten)]
    common: Common,
}

impl Create {
    pub async fn run(self) -> Result<(), Failure> {
        let (client, url) = self.common.connect(&self.stream)?;
        let source = self.fork.as_ref().map(|source| self.common.url.locate(source)).transpose()?;
        let usual_type = if self.settings.compacts() { "application/json" } else { "text/plain" };
        let asked = [
            ("content-type", self.content_type.or_else(|| source.is_none().then(|| usual_type.into()))),
            ("stream-forked-from", source.map(|source| source.path().into())),
            ("stream-fork-offset", self.at),
        ];
        let given = asked.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let request =
            given.fold(client.request(Method::PUT, &url), |request, (name, value)| request.header(name, value));
        let reply = client.send(self.settings.add_to(request).header("content-length", 0)).await?.ok()?;
        let mut outcome = metadata(&self.stream, &reply);
        outcome.insert("created".into(), (reply.status == StatusCode::CREATED).into());
        self.common.report(&outcome.into())
    }
}

#[derive(Args)]
pub struct One {
    /// The stream's name, or its URL
    stream: String,
    #[command(flatten)]
    common: Common,
}

impl One {
    pub async fn describe(self) -> Result<(), Failure> {
        let (client, mut url) = self.common.connect(&self.stream)?;
        url.query_pairs_mut().append_pair("fork_source", "true");
        let fields = metadata(&self.stream, &client.send(client.request(Method::HEAD, &url)).await?.ok()?);
        if self.common.json {
            return self.common.report(&fields.into());
        }
        for (key, value) in fields {
            writeln!(io::stdout(), "{key:18} {}", value.as_str().map_or_else(|| value.to_string(), printable))?;
        }
        Ok(())
    }

    pub async fn close(self) -> Result<(), Failure> {
        let (client, url) = self.common.connect(&self.stream)?;
        let request = client.request(Method::POST, &url).header("stream-closed", "true").header("content-length", 0);
        self.common.report(&metadata(&self.stream, &client.send(request).await?.ok()?).into())
    }
}
