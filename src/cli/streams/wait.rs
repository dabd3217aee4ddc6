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
        let goal = if self.closed { "is not closed" } else { "does not exist" };
        let away = Cell::new(None);
        let too_late = |_| {
            let state = away.take().map_or(format!("{:?} {goal} yet", self.stream), |it: Failure| it.to_string());
            Failure::new(Cause::TimedOut, format!("{state}, and --timeout has passed"))
        };
        let reply = timeout(self.timeout.unwrap_or(Duration::MAX), self.poll(&away)).await.map_err(too_late)??;
        self.common.report(&metadata(&self.stream, &reply).into())
    }

    /// `away` says why the server has not answered the last time.
    async fn poll(&self, away: &Cell<Option<Failure>>) -> Result<Reply, Failure> {
        let ((client, url), mut has_existed) = (self.common.connect(&self.stream)?, false);
        loop {
            let outcome = client.send(client.request(Method::HEAD, &url)).await.and_then(Reply::ok);
            away.set(None);
            match outcome {
                Ok(reply) if !self.closed || reply.is_true("stream-closed") => return Ok(reply),
                Ok(reply) if reply.header("stream-next-offset").is_none() => {
                    return Err(Failure::new(Cause::Conflict, "that is no stream, so it never closes"));
                }
                Ok(_) => has_existed = true,
                // A script may wait for a server that is still starting.
                Err(failure) if failure.cause == Cause::Unavailable && self.timeout.is_some() => {
                    away.set(Some(failure))
                }
                Err(failure) if failure.cause != Cause::NotFound => return Err(failure),
                Err(_) if has_existed => {
                    return Err(Failure::new(Cause::NotFound, "the stream was deleted before it was closed"));
                }
                Err(_) => {}
            }
            sleep(POLL_INTERVAL).await;
        }
    }
}
