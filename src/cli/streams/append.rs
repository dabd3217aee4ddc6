//! The `append` command, which sends a file, a text or the standard input to a stream.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use clap::Args;
use reqwest::{Method, StatusCode, Url};

use super::Common;
use super::manage::metadata;
use crate::client::{
    self, Cause, Client, Failure, Format, Looks, Producer, Reply, Sender, Source, TextCheck, type_by_extension,
};
use crate::protocol::ContentType;

#[derive(Args)]
pub struct Append {
    /// The stream's name, or its URL
    stream: String,
    /// The file to append [default: the standard input]
    file: Option<PathBuf>,
    /// Append this instead
    #[arg(short, long, value_name = "TEXT", conflicts_with = "file", allow_hyphen_values = true)]
    data: Option<String>,
    /// Close the stream at the end of the input
    #[arg(long)]
    close: bool,
    /// The stream's content type [default: what it has; for a new one, JSON, text or bytes by the input]
    #[arg(long = "type", visible_alias = "content-type", value_name = "TYPE")]
    content_type: Option<String>,
    /// Take the input as JSON Lines, so that an array is one message even if it is all there is
    #[arg(long)]
    lines: bool,
    /// Also copy the input to the standard output
    #[arg(long, conflicts_with = "json")]
    tee: bool,
    #[command(flatten)]
    common: Common,
}

impl Append {
    pub async fn run(self) -> Result<(), Failure> {
        let (client, url) = self.common.connect(&self.stream)?;
        let mut source = self.source()?;
        let is_lines = self.lines || self.has_extension(&["jsonl", "ndjson"]);
        let known = client.send(client.request(Method::HEAD, &url)).await?;
        // A token that may only write cannot ask.
        let known = if matches!(known.status.as_u16(), 403 | 404) { None } else { Some(known.ok()?) };
        let content_type =
            match self.content_type.as_deref().or(known.as_ref().and_then(|known| known.header("content-type"))) {
                Some(named) => named,
                None if is_lines || self.has_extension(&["json"]) => "application/json",
                None => self.guess_type(&mut source)?,
            };
        let is_json = client::is_json(content_type);
        if is_json {
            source.check_json(is_lines)?;
        }
        let mut last = if known.is_none() { create(&client, &url, content_type).await? } else { None };

        let is_text = ContentType::new(content_type).is_ok_and(|named| named.is_utf8_text()) && !is_json;
        let mut check = is_text.then(|| TextCheck::new(&source.label, known.is_none() && self.content_type.is_none()));
        let mut copy = self.tee.then(io::stdout);
        let watch = move |piece: &[u8]| {
            check.iter_mut().for_each(|check| check.check(piece));
            // The stream still gets all of the input if the output's reader has left, or its disk is full.
            if let Some(Err(error)) = copy.as_mut().map(|copy| copy.write_all(piece).and_then(|()| copy.flush())) {
                copy = None;
                if error.kind() != io::ErrorKind::BrokenPipe {
                    client::warn(format!("--tee has stopped, since the output cannot be written: {error}"));
                }
            }
        };
        let format = match (is_json, is_text) {
            (true, _) => Format::Json { is_lines },
            (_, true) => Format::Text,
            _ => Format::Bytes,
        };
        let mut sender = Sender::start(source, format, watch);
        let mut producer = Producer::new(&client, &url, content_type);
        let sent = sender.send_all(&mut producer, &mut last).await;
        sender.bar.finish_and_clear();
        let (bytes, messages) = (sender.bytes, sender.messages);
        sent.map_err(|failure| match messages.map_or((bytes, "byte"), |count| (count, "message")) {
            (0, _) => failure,
            (1, unit) => Failure::new(failure.cause, format!("{failure}; the {unit} before was appended")),
            (count, unit) => {
                Failure::new(failure.cause, format!("{failure}; the {count} {unit}s before were appended"))
            }
        })?;
        if self.close {
            last = Some(producer.append(Default::default(), true).await?.ok()?);
        }
        let mut outcome =
            last.as_ref().or(known.as_ref()).map(|reply| metadata(&self.stream, reply)).unwrap_or_default();
        outcome.retain(|key, _| ["path", "next_offset", "closed"].contains(&key.as_str()));
        outcome.extend(
            [("bytes", Some(bytes)), ("messages", messages)]
                .into_iter()
                .filter_map(|(key, count)| Some((key.into(), count?.into()))),
        );
        self.common.report(&outcome.into())
    }

    fn guess_type(&self, source: &mut Source) -> Result<&'static str, Failure> {
        match source.looks()? {
            Looks::Text => return Ok(self.file.as_deref().and_then(type_by_extension).unwrap_or("text/plain")),
            Looks::Binary => {}
            Looks::OtherText(encoding) => client::warn(format!(
                "{} looks like text that is not UTF-8, so the stream is made as bytes; for a stream of text, rm this \
                one and convert the input, as with iconv -f {encoding} -t UTF-8",
                source.label
            )),
        }
        Ok("application/octet-stream")
    }

    fn source(&self) -> Result<Source, Failure> {
        let (label, file) = match (&self.data, self.file.as_deref().filter(|path| *path != Path::new("-"))) {
            (Some(data), _) => return Ok(Source { label: "--data".into(), start: data.clone().into(), file: None }),
            (None, Some(path)) => (format!("{path:?}"), File::open(path)),
            (None, None) => {
                if io::stdin().is_terminal() {
                    drop(writeln!(io::stderr(), "Type what to append, and end with Ctrl-D."));
                }
                ("the input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
            }
        };
        let file = file.map_err(|error| Failure::new(Cause::BadInput, format!("cannot open {label}: {error}")))?;
        Ok(Source { label, start: Vec::new(), file: Some(file) })
    }

    fn has_extension(&self, extensions: &[&str]) -> bool {
        let extension = self.file.as_deref().and_then(Path::extension);
        extension.is_some_and(|found| extensions.iter().any(|known| found.eq_ignore_ascii_case(known)))
    }
}

/// None if it exists with other settings, in which case an append will tell whether that matters.
async fn create(client: &Client, url: &Url, content_type: &str) -> Result<Option<Reply>, Failure> {
    let request = client.request(Method::PUT, url).header("content-type", content_type).header("content-length", 0);
    let reply = client.send(request).await?;
    if reply.status == StatusCode::CONFLICT { Ok(None) } else { reply.ok().map(Some) }
}
