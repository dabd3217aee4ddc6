//! The `ls` command, which lists streams.

use std::io::{self, BufWriter, IsTerminal, Write};

use bytesize::ByteSize;
use clap::Args;
use reqwest::Method;
use serde::Deserialize;
use serde_json::Value;

use super::Common;
use crate::client::{Cause, Failure, printable};
use crate::http::LISTING_PATH;

#[derive(Args)]
pub struct List {
    /// List only the names that start with this
    #[arg(default_value = "", hide_default_value = true)]
    prefix: String,
    /// Show sizes, states and types even in a pipe, which otherwise gets names alone
    #[arg(short, long)]
    long: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(Deserialize)]
struct Page {
    streams: Vec<Value>,
    next: Option<String>,
}

impl List {
    pub async fn run(self) -> Result<(), Failure> {
        let (client, base) = self.common.connect(LISTING_PATH)?;
        let (mut output, is_long) = (BufWriter::new(io::stdout().lock()), self.long || io::stdout().is_terminal());
        let mut next = Some(String::new());
        while let Some(after) = next {
            let mut url = base.clone();
            url.query_pairs_mut().extend_pairs([("prefix", &*self.prefix), ("after", &after), ("limit", "1000")]);
            let reply = client.send(client.request(Method::GET, &url)).await?;
            let lacking = || {
                Failure::new(
                    Cause::Other,
                    format!("the server lists no streams at {base}; check --url, in which even a final / is a path"),
                )
            };
            if matches!(reply.status.as_u16(), 404 | 405 | 501) {
                return Err(lacking());
            }
            let page: Page = serde_json::from_slice(&reply.ok()?.body).map_err(|_| lacking())?;
            for stream in &page.streams {
                let text = |key: &str| printable(stream[key].as_str().unwrap_or_default());
                if self.common.json {
                    writeln!(output, "{stream}")?;
                } else if is_long {
                    let size = ByteSize(stream["bytes"].as_u64().unwrap_or(0)).to_string();
                    let state = match stream["kind"].as_str() {
                        Some("document") => "document",
                        _ if stream["closed"] == true => "closed",
                        _ => "open",
                    };
                    writeln!(output, "{size:>10}  {state:8}  {:33}  {}", text("content_type"), text("path"))?;
                } else {
                    writeln!(output, "{}", text("path"))?;
                }
            }
            output.flush()?;
            next = page.next.filter(|next| *next != after);
        }
        Ok(())
    }
}
