//! The `ls` command, which lists streams.

use std::io::{self, BufWriter, IsTerminal, Write};

use bytesize::ByteSize;
use clap::Args;

use super::Common;
use super::listing_pages::Pages;
use crate::client::{Failure, printable};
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

impl List {
    pub async fn run(self) -> Result<(), Failure> {
        let mut pages = Pages::new(&self.common, LISTING_PATH, "streams", &self.prefix)?;
        let (mut output, is_long) = (BufWriter::new(io::stdout().lock()), self.long || io::stdout().is_terminal());
        while let Some(page) = pages.next().await? {
            for stream in &page {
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
        }
        Ok(())
    }
}
