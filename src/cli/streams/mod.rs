//! The commands that use streams, on this server or on any other that speaks the protocol.
//!
//! Each file defines the arguments of its commands and runs them through the `client` module, on one thread. All of
//! them share the flags in [`Common`]. A failure's cause is the exit code, so that scripts can tell causes apart.

mod append;
mod bench;
mod copy;
mod lines;
mod list;
mod listing_pages;
mod manage;
mod read;
mod remove;
mod settings;
mod snapshot;
mod subscriptions;
mod wait;

use std::io::{self, Write};
use std::time::Duration;

use clap::{Args, Subcommand};
use reqwest::Url;
use serde_json::Value;

use super::values;
use crate::client::{Cause, Client, Failure, Root};

const EXIT_CODES: &str = "\
Exit codes:
  0 success   2 wrong arguments   3 no such stream   4 conflict, such as a closed stream
  1 other     5 access denied     6 server away      7 input refused   8 timed out";

#[derive(Subcommand)]
pub enum Command {
    /// List streams
    #[command(after_help = examples("ls\n  durable-streams ls chat/ --json | jq .bytes"))]
    Ls(list::List),
    /// Create a stream, or fork one
    #[command(after_help = examples("create orders --type application/json --ttl 7d\n  durable-streams create draft --fork chat/42"))]
    Create(manage::Create),
    /// Append a file or the standard input as it comes, exactly once; creates the stream if need be
    #[command(after_help = examples("append orders orders.jsonl\n  make 2>&1 | durable-streams append build/42 --close"))]
    Append(append::Append),
    /// Print a stream; a JSON stream is printed one message per line
    #[command(after_help = examples("read build/42 --lines 10 --follow\n  durable-streams read orders --last 10 | jq .item\n  durable-streams read orders --since 2030-01-31T12:00:00Z --limit 5 --records"))]
    Read(read::Read),
    /// Show a stream's metadata
    #[command(after_help = examples("info orders --json | jq -r .next_offset"))]
    Info(manage::One),
    /// Change a stream's expiry, retention or compaction; the value none removes a setting
    #[command(after_help = examples("set chat/42 --ttl none\n  durable-streams set prices --compact-by /symbol --retention-time 1h"))]
    Set(settings::Set),
    /// Store or print a snapshot, from which readers can go on without the data before it
    #[command(subcommand, after_help = examples("snapshot put orders state.json --at OFFSET --trim\n  durable-streams snapshot get orders"))]
    Snapshot(snapshot::Snapshot),
    /// Close a stream, so that its readers know that nothing more will come
    #[command(after_help = examples("close build/42"))]
    Close(manage::One),
    /// Delete streams
    #[command(after_help = examples("rm build/41 build/42\n  durable-streams rm --prefix build/ --dry-run"))]
    Rm(remove::Remove),
    /// Drop the start of a stream
    #[command(after_help = examples("trim orders --before 2026-01-31T12:00:00Z"))]
    Trim(remove::Trim),
    /// Wait until a stream exists, or is closed
    #[command(after_help = examples("wait build/42 && durable-streams read build/42 --follow\n  durable-streams wait build/42 --closed --timeout 10m"))]
    Wait(wait::Wait),
    /// Copy a stream, also to another server; run again, it goes on where it was
    #[command(after_help = examples("cp orders orders-copy\n  durable-streams cp orders https://backup.example.com/v1/stream/orders --follow"))]
    Cp(copy::Copy),
    /// List, create or delete the subscriptions that wake workers
    #[command(subcommand, after_help = examples("subscriptions ls\n  durable-streams subscriptions create billing --pattern 'orders/*' --webhook https://example.com/hook"))]
    Subscriptions(subscriptions::Subscriptions),
    /// Measure a server, and verify what it gives back
    #[command(after_help = examples("bench --url http://localhost:4437\n  durable-streams bench append-1k tokens --duration 10s --json"))]
    Bench(bench::Bench),
}

fn examples(text: &str) -> String {
    format!("Examples:\n  durable-streams {text}\n\n{EXIT_CODES}")
}

impl Command {
    pub fn run(self) -> Result<(), Failure> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.map_err(|error| Failure::new(Cause::Other, error))?.block_on(async {
            match self {
                Self::Ls(list) => list.run().await,
                Self::Create(create) => create.run().await,
                Self::Append(append) => append.run().await,
                Self::Read(read) => read.run().await,
                Self::Info(one) => one.describe().await,
                Self::Set(set) => set.run().await,
                Self::Snapshot(snapshot) => snapshot.run().await,
                Self::Close(one) => one.close().await,
                Self::Bench(bench) => bench.run().await,
                Self::Rm(remove) => remove.run().await,
                Self::Trim(trim) => trim.run().await,
                Self::Wait(wait) => wait.run().await,
                Self::Cp(copy) => copy.run().await,
                Self::Subscriptions(subscriptions) => subscriptions.run().await,
            }
        })
    }
}

#[derive(Args)]
#[command(next_help_heading = "Server and output")]
pub struct Common {
    /// The server; with a path, even /, that is where its streams are
    #[arg(long, env = "DS_URL", default_value = "http://127.0.0.1:4437")]
    url: Root,
    /// The bearer token to send
    #[arg(long, env = "DS_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,
    /// How long to keep trying once the server has gone away
    #[arg(long, env = "DS_RETRY_FOR", value_name = "TIME", default_value = "5m", value_parser = values::duration)]
    retry_for: Duration,
    /// Print JSON, an object a line
    #[arg(long)]
    json: bool,
}

impl Common {
    fn connect(&self, stream: &str) -> Result<(Client, Url), Failure> {
        let url = self.url.locate(stream)?;
        Ok((Client::new(&url, self.token.as_deref(), self.retry_for)?, url))
    }

    /// Success is silent, unless JSON is asked for.
    fn report(&self, outcome: &Value) -> Result<(), Failure> {
        if self.json { Ok(writeln!(io::stdout(), "{outcome}")?) } else { Ok(()) }
    }
}
