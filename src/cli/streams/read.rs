//! The `read` command. It follows a stream by long-polls, which unlike SSE keep every byte.

use std::io::{self, BufWriter};

use clap::Args;
use reqwest::Method;
use rustix::event::{PollFd, PollFlags, poll};
use tokio::sync::oneshot;

use super::Common;
use crate::client::{Cause, Failure, Printer, Reply};

#[derive(Args)]
pub struct Read {
    /// The stream's name, or its URL
    stream: String,
    /// Wait for more, until the stream is closed
    #[arg(short, long)]
    follow: bool,
    /// Start this many messages before the end, or bytes if the stream is not JSON
    #[arg(short = 'n', long, value_name = "COUNT", conflicts_with = "offset")]
    last: Option<u64>,
    /// Start at this offset, or at now
    #[arg(long, allow_negative_numbers = true)]
    offset: Option<String>,
    #[command(flatten)]
    common: Common,
}

impl Read {
    pub async fn run(self) -> Result<(), Failure> {
        tokio::select! {
            outcome = self.print_pages() => outcome,
            Ok(()) = output_closes() => Ok(()),
        }
    }

    async fn print_pages(&self) -> Result<(), Failure> {
        let (client, base) = self.common.connect(&self.stream)?;
        let mut printer = Printer::new(BufWriter::new(io::stdout().lock()), self.common.json);
        let get = |query: &[(&str, String)]| {
            let mut url = base.clone();
            if !query.is_empty() {
                url.query_pairs_mut().extend_pairs(query);
            }
            client.request(Method::GET, &url)
        };
        let mut query: Vec<_> = self.offset.clone().map(|offset| ("offset", offset)).into_iter().collect();
        if let Some(count) = self.last {
            // Turned into an offset first, since a page that breaks off must be the same when it comes again.
            let mut start = None;
            let stop = &mut |page: &Reply, _, _: &[u8]| {
                start = page.header("stream-start-offset").map(String::from);
                Err(Failure::new(Cause::OutputClosed, "only the headers are needed"))
            };
            let start = match client.receive(get(&[("last", count.to_string())]), stop).await {
                Err(failure) if failure.cause == Cause::OutputClosed => start,
                page => page?.ok()?.header("stream-start-offset").map(String::from),
            };
            query.push(("offset", start.ok_or(Failure::new(Cause::Other, "the server does not support --last"))?));
        }
        loop {
            let page = client
                .receive(get(&query), &mut |page, before, piece| printer.print(page, before, piece))
                .await?
                .ok()?;
            let was_empty = printer.end_page(&page)?;
            let Some(next) = page.header("stream-next-offset") else {
                let failure = || Failure::new(Cause::Conflict, "that is no stream, so it cannot be followed");
                return if self.follow { Err(failure()) } else { Ok(()) };
            };
            let is_at_tail = page.is_true("stream-up-to-date") || was_empty;
            if page.is_true("stream-closed") || (is_at_tail && !self.follow) {
                return Ok(());
            }
            query = vec![("offset", next.into())];
            if is_at_tail {
                query.push(("live", "long-poll".into()));
                query.extend(page.header("stream-cursor").map(|cursor| ("cursor", cursor.into())));
            }
        }
    }
}

/// A quiet stream gives nothing to write, which is the usual way to learn that a pipe's reader has left.
fn output_closes() -> oneshot::Receiver<()> {
    let (closed, receiver) = oneshot::channel();
    std::thread::spawn(move || {
        let output = io::stdout();
        // Errors and hang-ups are reported whatever is asked for.
        let mut watched = [PollFd::new(&output, PollFlags::empty())];
        let outcome = rustix::io::retry_on_intr(|| poll(&mut watched, None));
        if outcome.is_ok() && watched[0].revents().intersects(PollFlags::ERR | PollFlags::HUP) {
            closed.send(()).unwrap_or_default();
        }
    });
    receiver
}
