//! The `read` command. It follows a stream by long-polls, which unlike SSE keep every byte.

use std::io::{self, BufWriter, IsTerminal, Write};

use clap::Args;
use reqwest::{Method, Url};
use rustix::event::{PollFd, PollFlags, poll};
use tokio::sync::oneshot;

use super::Common;
use super::lines::start_of_last_lines;
use crate::client::{Cause, Client, Failure, Printer, Reply};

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
    /// Start this many lines before the end, as tail does; in a JSON stream, each message is a line
    #[arg(long, value_name = "COUNT", conflicts_with_all = ["offset", "last", "since"])]
    lines: Option<u64>,
    /// Start at this offset, or at now
    #[arg(long, allow_negative_numbers = true)]
    offset: Option<String>,
    /// Start at the first append from this time on, such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "DATE", conflicts_with = "last")]
    since: Option<String>,
    /// End at this offset, or before the first append from this time on
    #[arg(long, value_name = "DATE|OFFSET")]
    until: Option<String>,
    /// End after this many messages or records, or bytes if the stream is not JSON
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
    /// Print each message or append with its offsets and its time
    #[arg(long)]
    records: bool,
    /// Print every message that is kept, and not the stream's compacted form
    #[arg(long)]
    history: bool,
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
        printer.max_messages = self.limit.unwrap_or(u64::MAX);
        let mut query: Vec<_> = self.offset.clone().map(|offset| ("offset", offset)).into_iter().collect();
        // A count is turned into an offset first, since a page that breaks off must be the same when it comes again.
        if let Some(count) = self.last {
            self.point_to_lines(&client, &base).await?;
            query.push(("offset", client.start_of(&base, &[("last", &count.to_string())]).await?));
        } else if let Some(count) = self.lines {
            query.push(("offset", start_of_last_lines(&client, &base, count).await?));
        }
        let mut until = self.until.clone();
        if until.as_deref() == Some("now") {
            // Each page would otherwise have a later end.
            let metadata = client.send(client.request(Method::HEAD, &base)).await?.ok()?;
            until = metadata.header("stream-next-offset").map(String::from);
        }
        loop {
            query.extend(self.options(until.as_ref(), printer.count));
            let print = &mut |page: &Reply, before, piece: &[u8]| {
                self.refuse_ignored_flags(page).and_then(|()| printer.print(page, before, piece))
            };
            let page = client.receive(client.get(&base, &query), print).await?.ok()?;
            self.refuse_ignored_flags(&page)?;
            let was_empty = printer.end_page(&page)?;
            let Some(next) = page.header("stream-next-offset") else {
                let failure = || Failure::new(Cause::Conflict, "that is no stream, so it cannot be followed");
                return if self.follow { Err(failure()) } else { Ok(()) };
            };
            let is_at_tail = page.is_true("stream-up-to-date") || was_empty;
            // The server ends text after a whole character, which may be up to three bytes short of the limit.
            let slack = if page.holds_json() || is_at_tail { 0 } else { 3 };
            let has_ended = page.is_true("stream-closed") || page.is_true("stream-until-reached");
            if has_ended
                || self.limit.is_some_and(|limit| printer.count + slack >= limit)
                || (is_at_tail && !self.follow)
            {
                return Ok(());
            }
            query = vec![("offset", next.into())];
            if is_at_tail {
                query.push(("live", "long-poll".into()));
                query.extend(page.header("stream-cursor").map(|cursor| ("cursor", cursor.into())));
            }
        }
    }

    /// A document answers these with its present content, which could pass for an earlier one.
    fn refuse_ignored_flags(&self, page: &Reply) -> Result<(), Failure> {
        let selects = self.since.is_some() || self.until.is_some() || self.records || self.history;
        if selects && page.header("stream-next-offset").is_none() {
            let message = "that is a document, which takes no --since, --until, --records or --history; \
                --last N prints its updates with their times and versions";
            return Err(Failure::new(Cause::Conflict, message));
        }
        Ok(())
    }

    /// Whoever knows `tail -n` expects lines.
    async fn point_to_lines(&self, client: &Client, url: &Url) -> Result<(), Failure> {
        if let Some(count) = self.last.filter(|_| io::stderr().is_terminal() && io::stdout().is_terminal())
            && let described = client.send(client.request(Method::HEAD, url)).await?
            && described.header("content-type").is_some_and(|named| named.starts_with("text/"))
        {
            drop(writeln!(io::stderr(), "note: these are the last {count} bytes; --lines {count} gives lines"));
        }
        Ok(())
    }

    /// The parameters that every page is asked for with, once `printed` messages or bytes have been.
    fn options(&self, until: Option<&String>, printed: u64) -> impl Iterator<Item = (&'static str, String)> {
        // The server's limit counts the bytes of a stream that is not JSON, even in records.
        let left = self.limit.filter(|_| !self.records).map(|limit| limit.saturating_sub(printed));
        let wants_history = self.history || self.last.or(self.lines).is_some();
        let all = [
            ("since", self.since.clone()),
            ("until", until.cloned()),
            ("limit", left.map(|left| left.to_string())),
            ("records", self.records.then(|| "true".into())),
            ("compacted", wants_history.then(|| "false".into())),
        ];
        all.into_iter().filter_map(|(key, value)| Some((key, value?)))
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
