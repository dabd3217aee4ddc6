//! The flags for a stream's settings, which `create` and `set` share, and the `set` command.

use clap::Args;
use reqwest::{Method, RequestBuilder};
use serde_json::json;

use super::Common;
use crate::cli::values;
use crate::client::{Cause, Failure};

const NONE: &str = "none";

/// Each value is that of its header.
#[derive(Args)]
pub struct SettingFlags {
    /// Delete it once it has been unused for this long
    #[arg(long, value_name = "TIME", value_parser = seconds, conflicts_with = "expires_at")]
    ttl: Option<String>,
    /// Delete it at this time, such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "DATE")]
    expires_at: Option<String>,
    /// Drop each append once it is this old
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    retention_time: Option<String>,
    /// Drop each append once this much follows it
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    retention_size: Option<String>,
    /// Give new readers only the latest message for each key, such as /id or /type,/key
    #[arg(long, value_name = "POINTERS")]
    compact_by: Option<String>,
}

fn seconds(text: &str) -> Result<String, String> {
    Ok(if text == NONE { text.into() } else { values::duration(text)?.as_millis().div_ceil(1000).max(1).to_string() })
}

fn bytes(text: &str) -> Result<String, String> {
    Ok(if text == NONE { text.into() } else { values::size(text)?.to_string() })
}

impl SettingFlags {
    fn headers(&self) -> impl Iterator<Item = (&'static str, &String)> {
        let all = [
            ("stream-ttl", &self.ttl),
            ("stream-expires-at", &self.expires_at),
            ("stream-retention-seconds", &self.retention_time),
            ("stream-retention-bytes", &self.retention_size),
            ("stream-compact-by", &self.compact_by),
        ];
        all.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)))
    }

    pub fn compacts(&self) -> bool {
        self.compact_by.is_some()
    }

    pub fn add_to(&self, request: RequestBuilder) -> RequestBuilder {
        self.headers().fold(request, |request, (name, value)| request.header(name, value))
    }
}

#[derive(Args)]
pub struct Set {
    /// The stream's name, or its URL
    stream: String,
    #[command(flatten)]
    settings: SettingFlags,
    #[command(flatten)]
    common: Common,
}

impl Set {
    pub async fn run(self) -> Result<(), Failure> {
        if self.settings.headers().next().is_none() {
            return Err(Failure::new(Cause::Usage, "give a setting to change, such as --ttl 7d or --ttl none"));
        }
        let (client, url) = self.common.connect(&self.stream)?;
        client
            .send(self.settings.add_to(client.request(Method::PATCH, &url)).header("content-length", 0))
            .await?
            .ok()?;
        self.common.report(&json!({ "path": self.stream, "changed": true }))
    }
}
