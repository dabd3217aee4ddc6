//! The `subscriptions` commands, which list, create and delete subscriptions.

use std::io::{self, Write};
use std::time::Duration;

use bytesize::ByteSize;
use clap::{ArgGroup, Args, Subcommand};
use reqwest::{Method, StatusCode, Url};
use serde_json::{Value, json};

use super::Common;
use super::listing_pages::Pages;
use crate::cli::values;
use crate::client::{self, Cause, Client, Failure, printable};

const PATH: &str = "__ds/subscriptions";

#[derive(Subcommand)]
pub enum Subscriptions {
    /// List them, with what is waiting for each, and why it is late
    #[command(visible_alias = "list")]
    Ls {
        #[command(flatten)]
        common: Common,
    },
    /// Create one, or confirm that the same one exists
    Create(Create),
    /// Delete one
    #[command(visible_alias = "delete")]
    Rm {
        id: String,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(Args)]
#[command(group = ArgGroup::new("delivery").required(true), group = ArgGroup::new("covered").required(true).multiple(true))]
pub struct Create {
    id: String,
    /// Cover the streams that match this, such as 'orders/*'
    #[arg(long, group = "covered")]
    pattern: Option<String>,
    /// Cover this stream; repeatable
    #[arg(long = "stream", value_name = "NAME", group = "covered")]
    streams: Vec<String>,
    /// Wake a worker by calling this URL
    #[arg(long, value_name = "URL", group = "delivery")]
    webhook: Option<String>,
    /// Wake workers by an event in this JSON stream
    #[arg(long, value_name = "NAME", group = "delivery")]
    wake_stream: Option<String>,
    /// How long a worker has before the next is woken [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    lease: Option<Duration>,
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    #[command(flatten)]
    common: Common,
}

fn connect(common: &Common, id: &str) -> Result<(Client, Url), Failure> {
    if id.contains('/') {
        return Err(Failure::new(Cause::Usage, "a subscription's id cannot have a slash"));
    }
    common.connect(&format!("{PATH}/{id}"))
}

impl Subscriptions {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Ls { common } => list(&common).await,
            Self::Create(create) => create.run().await,
            Self::Rm { id, common } => {
                let (client, url) = connect(&common, &id)?;
                // The server confirms any deletion, so a misspelt id would go unnoticed.
                if client.send(client.request(Method::HEAD, &url)).await?.status == StatusCode::NOT_FOUND {
                    return Err(Failure::new(Cause::NotFound, format!("there is no subscription {id:?}")));
                }
                client.send(client.request(Method::DELETE, &url)).await?.ok()?;
                common.report(&json!({ "id": id, "deleted": true }))
            }
        }
    }
}

async fn list(common: &Common) -> Result<(), Failure> {
    let mut pages = Pages::new(common, PATH, "subscriptions", "")?;
    while let Some(page) = pages.next().await? {
        for subscription in page {
            let text = |key: &str| subscription[key].as_str().map(printable);
            let pending = ByteSize(subscription["pending_bytes"].as_u64().unwrap_or(0)).to_string();
            let notes = [
                text("last_error"),
                text("next_attempt_at").map(|time| format!("next attempt at {time}")),
                subscription["lease"]["expires_at"].as_str().map(|time| format!("leased until {}", printable(time))),
                subscription["lost_bytes"]
                    .as_u64()
                    .filter(|&lost| lost > 0)
                    .map(|lost| format!("{} lost", ByteSize(lost))),
            ];
            let [id, kind, status] = ["id", "type", "status"].map(|key| text(key).unwrap_or_default());
            let notes = notes.into_iter().flatten().collect::<Vec<_>>().join("; ");
            let row = format!("{id:20}  {kind:9}  {status:6}  {pending:>10} waiting  {notes}");
            writeln!(io::stdout(), "{}", if common.json { subscription.to_string() } else { row.trim_end().into() })?;
        }
    }
    Ok(())
}

impl Create {
    async fn run(self) -> Result<(), Failure> {
        let (client, url) = connect(&self.common, &self.id)?;
        let spec = json!({
            "type": if self.webhook.is_some() { "webhook" } else { "pull-wake" },
            "pattern": self.pattern,
            "streams": self.streams,
            "webhook": self.webhook.map(|url| json!({ "url": url })),
            "wake_stream": self.wake_stream,
            "lease_ttl_ms": self.lease.map(|lease| lease.as_millis() as u64),
            "description": self.description,
        });
        let request =
            client.request(Method::PUT, &url).header("content-type", "application/json").body(spec.to_string());
        let created: Value = serde_json::from_slice(&client.send(request).await?.ok()?.body).unwrap_or_default();
        created["last_error"].as_str().map(printable).into_iter().for_each(client::warn);
        self.common.report(&created)
    }
}
