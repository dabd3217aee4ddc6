//! The `wait` command, which ends once a stream exists or is closed.

use std::cell::Cell;
use std::time::Duration;

use clap::Args;
use reqwest::Method;
use tokio::time::{sleep, timeout};

use super::Common;
use super::manage::metadata;
use crate::cli::values;
use crate::client::{Cause, Failure, Reply};

/// Nothing announces a creation. A live read would tell of a closure, but would also keep a sliding TTL from running out.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct Wait {
    /// The stream's name, or its URL
    stream: String,
    /// Wait until it is closed too
    #[arg(long)]
    closed: bool,
    /// Give up after this long, with the exit code 8 [default: never]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    common: Common,
}

impl Wait {
    pub async fn run(self) -> Result<(), Failure> {
        let last_seen = Cell::new("the server has not answered".to_owned());
        let too_late = |_| Failure::new(Cause::TimedOut, format!("{}, and --timeout has passed", last_seen.take()));
        let reply = timeout(self.timeout.unwrap_or(Duration::MAX), self.poll(&last_seen)).await.map_err(too_late)??;
        self.common.report(&metadata(&self.stream, &reply).into())
    }

    async fn poll(&self, last_seen: &Cell<String>) -> Result<Reply, Failure> {
        let ((client, url), mut has_existed, mut has_checked_root) = (self.common.connect(&self.stream)?, false, false);
        loop {
            last_seen.set(match client.send(client.request(Method::HEAD, &url)).await.and_then(Reply::ok) {
                Ok(reply) if !self.closed || reply.is_true("stream-closed") => return Ok(reply),
                Ok(reply) if reply.header("stream-next-offset").is_none() => {
                    return Err(Failure::new(Cause::Conflict, "that is no stream, so it never closes"));
                }
                Ok(_) => {
                    has_existed = true;
                    format!("{:?} is not closed as of the last answer", self.stream)
                }
                // A script may wait for a server that is still starting.
                Err(failure) if failure.cause == Cause::Unavailable && self.timeout.is_some() => failure.to_string(),
                Err(failure) if failure.cause != Cause::NotFound => return Err(failure),
                Err(_) if has_existed => {
                    return Err(Failure::new(Cause::NotFound, "the stream was deleted before it was closed"));
                }
                Err(_) => format!("{:?} does not exist as of the last answer", self.stream),
            });
            // A stream under a wrong root would never come, and the answer to HEAD has no body to say so.
            if !has_existed
                && !has_checked_root
                && let Ok(reply) = client.send(client.get(&url, &[("offset", "now")])).await
            {
                has_checked_root = true;
                if reply.has_wrong_root() {
                    return Err(Failure::of(&reply));
                }
            }
            sleep(POLL_INTERVAL).await;
        }
    }
}
