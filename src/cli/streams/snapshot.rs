//! The `snapshot put` and `snapshot get` commands.

use std::fs::File;
use std::io::{self, BufWriter, Read};
use std::path::PathBuf;

use clap::{Args, Subcommand};
use reqwest::{Method, StatusCode, Url};
use serde_json::json;

use super::Common;
use crate::client::{Cause, Failure, Printer};

/// No server takes a larger body, and an endless pipe must not fill the memory.
const MAX_BYTES: u64 = 1 << 30;

#[derive(Subcommand)]
pub enum Snapshot {
    /// Store a file or the standard input as the snapshot at an offset
    Put(Put),
    /// Print a snapshot; `info` has the newest one's offset, from which to read on
    Get(Get),
}

impl Snapshot {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Put(put) => put.run().await,
            Self::Get(get) => get.run().await,
        }
    }
}

fn url_of(mut stream: Url, offset: &str) -> Url {
    stream.query_pairs_mut().append_pair("offset", &format!("{offset}_snapshot"));
    stream
}

#[derive(Args)]
pub struct Put {
    /// The stream's name, or its URL
    stream: String,
    /// The snapshot, or - for the standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// The offset up to which the snapshot stands for the stream
    #[arg(long, value_name = "OFFSET")]
    at: String,
    /// The snapshot's content type
    #[arg(
        long = "type",
        visible_alias = "content-type",
        value_name = "TYPE",
        default_value = "application/octet-stream"
    )]
    content_type: String,
    /// Drop the stream's data before that offset, in the same commit
    #[arg(long)]
    trim: bool,
    #[command(flatten)]
    common: Common,
}

impl Put {
    async fn run(self) -> Result<(), Failure> {
        let (client, url) = self.common.connect(&self.stream)?;
        let body = self.read().map_err(|error| Failure::new(Cause::BadInput, format!("{:?}: {error}", self.file)))?;
        let request = client.request(Method::PUT, &url_of(url, &self.at)).header("content-type", &self.content_type);
        let request = if self.trim { request.header("stream-trim-before", &self.at) } else { request };
        let reply = client.send(request.header("content-length", body.len()).body(body)).await?.ok()?;
        let offset = reply.header("stream-snapshot-offset");
        let offset = offset.ok_or(Failure::new(Cause::Other, "the server does not support snapshots"))?;
        let is_new = reply.status == StatusCode::CREATED;
        self.common.report(&json!({ "path": self.stream, "snapshot_offset": offset, "created": is_new }))
    }

    fn read(&self) -> io::Result<Vec<u8>> {
        let input: Box<dyn Read> =
            if self.file.as_os_str() == "-" { Box::new(io::stdin()) } else { Box::new(File::open(&self.file)?) };
        let mut body = Vec::new();
        match input.take(MAX_BYTES + 1).read_to_end(&mut body)? as u64 {
            0..=MAX_BYTES => Ok(body),
            _ => Err(io::Error::other("it is larger than 1 GiB, which is more than a snapshot may be")),
        }
    }
}

#[derive(Args)]
pub struct Get {
    /// The stream's name, or its URL
    stream: String,
    /// The snapshot's offset [default: the newest]
    #[arg(long, value_name = "OFFSET")]
    at: Option<String>,
    #[command(flatten)]
    common: Common,
}

impl Get {
    async fn run(self) -> Result<(), Failure> {
        let (client, url) = self.common.connect(&self.stream)?;
        let offset = match self.at {
            Some(offset) => offset,
            None => {
                let metadata = client.send(client.request(Method::HEAD, &url)).await?.ok()?;
                let newest = metadata.header("stream-snapshot-offset");
                newest.ok_or(Failure::new(Cause::NotFound, "the stream has no snapshot"))?.into()
            }
        };
        let mut printer = Printer::new(BufWriter::new(io::stdout().lock()), self.common.json);
        let request = client.request(Method::GET, &url_of(url, &offset));
        let reply = client.receive(request, &mut |reply, before, piece| printer.print(reply, before, piece)).await?;
        printer.end_page(&reply.ok()?).map(drop)
    }
}
