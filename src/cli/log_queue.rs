//! The queue between the threads that log and standard error.
//!
//! Standard error may be a pipe that nobody reads, and a write to it then never returns. So one thread does all the
//! writing, and the queue drops and counts the lines that do not fit. tracing-appender has such a queue too, but it is
//! bounded in lines and not in bytes, and reports its own timeouts with a write that can block.

use std::io::{self, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

const MAX_QUEUED_BYTES: usize = 1 << 20;
/// How long the last lines may delay the exit.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(400);

#[derive(Default)]
pub struct LogQueue {
    state: Mutex<State>,
    has_lines: Condvar,
    is_written: Condvar,
    pub dropped: Counter,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    is_writing: bool,
}

impl LogQueue {
    pub fn push(&self, line: &[u8]) {
        let mut state = self.state.lock();
        if state.lines.len() + line.len() > MAX_QUEUED_BYTES {
            self.dropped.inc();
        } else {
            state.lines.extend_from_slice(line);
            self.has_lines.notify_one();
        }
    }

    /// Waits briefly for the queued lines to be written.
    pub fn flush(&self) {
        let is_busy = |state: &mut State| state.is_writing || !state.lines.is_empty();
        self.is_written.wait_while_for(&mut self.state.lock(), is_busy, FLUSH_TIMEOUT);
    }

    pub fn write_forever(&self) {
        let mut reported = 0;
        loop {
            let lines = self.take();
            if let Err(unwritten) = write_to_stderr(&lines) {
                self.dropped.inc_by(memchr::memchr_iter(b'\n', unwritten).count() as u64);
            } else if let missed @ 1.. = self.dropped.get() - reported {
                reported += missed;
                tracing::warn!(
                    "{missed} lines of the log were dropped, since standard error did not take them in time"
                );
            }
        }
    }

    fn take(&self) -> Vec<u8> {
        let mut state = self.state.lock();
        state.is_writing = false;
        self.is_written.notify_all();
        self.has_lines.wait_while(&mut state, |state| state.lines.is_empty());
        state.is_writing = true;
        std::mem::take(&mut state.lines)
    }
}

/// The formatter writes each line with one call.
impl Write for &LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Fails with what is left. Each write is whole lines that a pipe takes at once if they fit, so that they are not mixed
/// with those of other processes on the same pipe.
fn write_to_stderr(mut lines: &[u8]) -> Result<(), &[u8]> {
    const ATOMIC_PIPE_BYTES: usize = 4096;
    let stderr = io::stderr();
    while !lines.is_empty() {
        let end = memchr::memrchr(b'\n', &lines[..lines.len().min(ATOMIC_PIPE_BYTES)]);
        match rustix::io::write(&stderr, &lines[..end.map_or(lines.len(), |end| end + 1)]) {
            Ok(written @ 1..) => lines = &lines[written..],
            Err(Errno::INTR) => {}
            // A parent such as Node.js may have made the pipe non-blocking. If the wait fails, so does the next write.
            Err(Errno::AGAIN) => drop(poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], None)),
            Ok(0) | Err(_) => return Err(lines),
        }
    }
    Ok(())
}
