//! A file, a pipe or a text that is to be appended.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{Cause, Failure, input};
use crate::protocol::text::starts_like_utf16;

/// How long a new stream waits for the first input, which tells its type.
const FIRST_INPUT_TIMEOUT: Duration = Duration::from_millis(500);
pub const PROGRESS_FROM_BYTES: u64 = 4 << 20;

/// What is to be appended. The bytes come before the file's.
pub struct Source {
    pub label: String,
    pub start: Vec<u8>,
    pub file: Option<File>,
}

pub enum Looks {
    Text,
    /// It has the likeliest encoding, as iconv names that.
    OtherText(&'static str),
    Binary,
}

impl Source {
    pub fn refuse(&self, cause: impl std::fmt::Display) -> Failure {
        Failure::new(Cause::BadInput, format!("{}: {cause}", self.label))
    }

    /// A pipe has no known length.
    pub fn len(&self) -> Option<u64> {
        let Some(file) = &self.file else { return Some(self.start.len() as u64) };
        file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len())
    }

    /// Goes by the start of the input. A pipe that has none yet is taken for text, so that readers can begin to follow it.
    pub fn looks(&mut self) -> Result<Looks, Failure> {
        if let Some(mut file) = self.file.as_ref() {
            let timeout = Timespec::try_from(FIRST_INPUT_TIMEOUT).ok();
            if poll(&mut [PollFd::new(&file, PollFlags::IN)], timeout.as_ref()).is_ok_and(|ready| ready > 0) {
                let mut start = [0; 8192];
                let count = file.read(&mut start).map_err(|error| self.refuse(error))?;
                self.start = start[..count].into();
            }
        }
        let is_utf8 = !str::from_utf8(&self.start).is_err_and(|error| error.error_len().is_some());
        let has_controls = self.start.iter().any(|&byte| byte < b' ' && !b"\t\n\r\x0C\x1B".contains(&byte));
        Ok(match &self.start[..] {
            start if is_utf8 && !start.contains(&0) => Looks::Text,
            start if starts_like_utf16(start) => Looks::OtherText("UTF-16"),
            _ if has_controls => Looks::Binary,
            _ => Looks::OtherText("WINDOWS-1252"),
        })
    }

    /// A file is checked first, so that nothing is appended if it is broken further on. A pipe can be read only once.
    pub fn check_json(&self, is_lines: bool) -> Result<(), Failure> {
        let check =
            |input: &mut dyn Read| input::messages(input, is_lines, &mut |_| true).map_err(|cause| self.refuse(cause));
        match self.file.as_ref() {
            None => check(&mut &self.start[..]),
            Some(_) if self.len().is_none() => Ok(()),
            Some(mut file) => {
                let start = file.stream_position().map_err(|error| self.refuse(error))?;
                let bar = progress_bar(self.len(), "checking");
                let checked = check(&mut bar.wrap_read(file));
                bar.finish_and_clear();
                checked.and(file.seek(io::SeekFrom::Start(start)).map(drop).map_err(|error| self.refuse(error)))
            }
        }
    }
}

/// It shows on a terminal only, and for a pipe only once it is told to.
pub fn progress_bar(len: Option<u64>, doing: &'static str) -> ProgressBar {
    let template = match len {
        Some(_) => "{msg} {wide_bar} {binary_bytes}/{binary_total_bytes}, {eta} left",
        None => "{msg} {binary_bytes}, {binary_bytes_per_sec}",
    };
    let is_large = len.is_some_and(|len| len >= PROGRESS_FROM_BYTES);
    let bar = ProgressBar::with_draw_target(
        len,
        if is_large { ProgressDrawTarget::stderr() } else { ProgressDrawTarget::hidden() },
    );
    bar.with_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_message(doing)
}
