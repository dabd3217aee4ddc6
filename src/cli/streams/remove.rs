//! The `rm` and `trim` commands, which drop streams or the start of one.

use std::io::{self, Write};

use clap::Args;
use jiff::Timestamp;
use reqwest::{Method, Url};
use serde_json::json;

use super::Common;
use super::listing_pages::Pages;
use crate::client::{Cause, Client, Failure, printable, warn};
use crate::http::LISTING_PATH;
use crate::protocol::Start;

#[derive(Args)]
pub struct Remove {
    /// Their names, or their URLs
    #[arg(required_unless_present = "prefix", conflicts_with = "prefix")]
    streams: Vec<String>,
    /// Delete every stream whose name starts with this
    #[arg(long, value_parser = prefix)]
    prefix: Option<String>,
    /// With --prefix, print the names, and delete nothing
    #[arg(long, requires = "prefix", conflicts_with = "streams")]
    dry_run: bool,
    #[command(flatten)]
    common: Common,
}

/// An unset variable in a script must not delete everything. The server takes slashes off the start.
fn prefix(text: &str) -> Result<String, &'static str> {
    if text.trim_start_matches('/').is_empty() { Err("it would match every stream") } else { Ok(text.into()) }
}

impl Remove {
    /// Goes on past those that do not exist, as `rm` does.
    pub async fn run(self) -> Result<(), Failure> {
        if let Some(prefix) = &self.prefix {
            return self.remove_by_prefix(prefix).await;
        }
        let mut missing = Vec::new();
        for stream in &self.streams {
            let (client, url) = self.common.connect(stream)?;
            if !self.remove(&client, &url, stream).await? {
                missing.push(format!("{stream:?}"));
            }
        }
        let failure = || Failure::new(Cause::NotFound, format!("there is no stream {}", missing.join(", ")));
        if missing.is_empty() { Ok(()) } else { Err(failure()) }
    }

    async fn remove_by_prefix(&self, prefix: &str) -> Result<(), Failure> {
        let mut pages = Pages::new(&self.common, LISTING_PATH, "streams", prefix)?;
        let mut has_match = false;
        while let Some(page) = pages.next().await? {
            has_match |= !page.is_empty();
            for name in page.iter().filter_map(|stream| stream["path"].as_str()) {
                match (self.dry_run, self.common.json) {
                    (true, true) => self.common.report(&json!({ "path": name, "deleted": false }))?,
                    (true, false) => writeln!(io::stdout(), "{}", printable(name))?,
                    (false, _) => _ = self.remove(&pages.client, &self.common.url.locate_name(name)?, name).await?,
                }
            }
        }
        if !has_match {
            warn(format!(
                "no stream's name starts with {prefix:?}, among those that the token may read; a prefix is plain text"
            ));
        }
        Ok(())
    }

    /// Returns whether the stream existed.
    async fn remove(&self, client: &Client, url: &Url, stream: &str) -> Result<bool, Failure> {
        let reply = client.send(client.request(Method::DELETE, url)).await?;
        let (is_repeat, has_wrong_root) = (reply.is_repeat, reply.has_wrong_root());
        match reply.ok() {
            Err(failure) if failure.cause != Cause::NotFound || has_wrong_root => {
                Err(Failure::new(failure.cause, format!("{stream:?}: {failure}")))
            }
            Err(_) if !is_repeat => Ok(false),
            _ => match self.common.report(&json!({ "path": stream, "deleted": true })) {
                // The other streams must go even if nobody reads the output any more.
                Err(failure) if failure.cause != Cause::OutputClosed => Err(failure),
                _ => Ok(true),
            },
        }
    }
}

#[derive(Args)]
pub struct Trim {
    /// The stream's name, or its URL
    stream: String,
    /// Drop the data before this offset, or that was appended before this time, such as 2026-01-31T12:00:00Z; now drops all
    #[arg(long, value_name = "DATE|OFFSET", value_parser = trim_point)]
    before: TrimPoint,
    #[command(flatten)]
    common: Common,
}

#[derive(Clone)]
enum TrimPoint {
    Offset(String),
    Time(Timestamp),
}

/// A trim cannot be undone, so a mistyped year must not drop everything.
fn trim_point(text: &str) -> Result<TrimPoint, &'static str> {
    match text.parse::<Timestamp>() {
        Ok(time) if time > Timestamp::now() => Err("that time is still to come; to drop everything, write now"),
        Ok(time) => Ok(TrimPoint::Time(time)),
        Err(_) if text.parse::<Start>().is_ok() => Ok(TrimPoint::Offset(text.into())),
        Err(_) => Err("write an offset, a time such as 2026-01-31T12:00:00Z, or now"),
    }
}

impl Trim {
    pub async fn run(self) -> Result<(), Failure> {
        let (client, url) = self.common.connect(&self.stream)?;
        let offset = match self.before {
            TrimPoint::Time(time) => {
                client.start_of(&url, &[("since", &time.to_string()), ("compacted", "false")]).await?
            }
            TrimPoint::Offset(offset) => offset,
        };
        let request =
            client.request(Method::PATCH, &url).header("stream-trim-before", offset).header("content-length", 0);
        let reply = client.send(request).await?.ok()?;
        self.common.report(&json!({ "path": self.stream, "earliest_offset": reply.header("stream-earliest-offset") }))
    }
}
