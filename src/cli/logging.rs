//! Where the log goes, and how much of it.

use std::io::{self, IsTerminal};

use clap::Args;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[derive(Args)]
#[command(next_help_heading = "Logs")]
pub struct Logging {
    /// How much to log: error, warn, info or debug
    #[arg(long, env = "DS_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    log_level: Level,
}

impl Logging {
    pub fn start(&self) {
        // The HTTP libraries' own debug output would show requests' headers, secrets included.
        let filter = Targets::new()
            .with_target(env!("CARGO_CRATE_NAME"), self.log_level)
            .with_default(self.log_level.min(Level::WARN));
        let lines =
            tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
        tracing_subscriber::registry().with(filter).with(lines.with_ansi(io::stderr().is_terminal())).init();
    }
}
