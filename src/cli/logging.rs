//! Where the log goes, and how much of it.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, IsTerminal};
use std::sync::Arc;

use clap::{Args, ValueEnum};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::log_queue::LogQueue;

#[derive(Args)]
#[command(next_help_heading = "Logs")]
pub struct Logging {
    /// How much to log: error, warn, info, or debug for every request
    #[arg(long, env = "DS_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    log_level: Level,
    /// How to write each line
    #[arg(long, env = "DS_LOG_FORMAT", value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Logging {
    pub fn start(&self) -> io::Result<Arc<LogQueue>> {
        let queue = Arc::new(LogQueue::default());
        let writer = queue.clone();
        std::thread::Builder::new().name("log".into()).spawn(move || writer.write_forever())?;
        // The HTTP libraries' own debug output would show requests' headers, secrets included.
        let filter = Targets::new()
            .with_target(env!("CARGO_CRATE_NAME"), self.log_level)
            .with_default(self.log_level.min(Level::WARN));
        let lines =
            tracing_subscriber::fmt::layer().with_writer(queue.clone()).with_target(false).log_internal_errors(false);
        let lines = match self.log_format {
            Format::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(filter).with(lines).init();
        // The usual hook writes to standard error itself, and so could block.
        std::panic::set_hook(Box::new(|panic| match Backtrace::capture() {
            trace if trace.status() == BacktraceStatus::Captured => tracing::error!("a thread {panic}\n{trace}"),
            _ => tracing::error!("a thread {panic}"),
        }));
        Ok(queue)
    }
}
