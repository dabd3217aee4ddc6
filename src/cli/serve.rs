//! The server's flags.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};

use super::logging::Logging;
use super::{Outcome, values};
use crate::http::{Origins, Settings};
use crate::protocol::TtlMode;
use crate::server::{self, Config, Timeouts};
use crate::store::Limits;

#[derive(Args)]
pub struct Flags {
    /// The address to listen on
    #[arg(long, env = "DS_HOST", default_value = "127.0.0.1")]
    host: String,
    /// The port to listen on; 0 picks a free one
    #[arg(long, env = "DS_PORT", default_value_t = 4437)]
    port: u16,
    /// The path under which streams live
    #[arg(long, env = "DS_STREAM_ROOT", value_name = "PATH", default_value = "/v1/stream", value_parser = values::root)]
    stream_root: String,

    #[command(flatten)]
    storage: Storage,
    #[command(flatten)]
    protocol: Protocol,
    #[command(flatten)]
    access: Access,
    #[command(flatten)]
    bounds: Bounds,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Args)]
#[command(next_help_heading = "Storage")]
struct Storage {
    /// Keep streams in this directory; without it they are held in memory
    #[arg(long, env = "DS_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// With --data-dir, the memory for recent data and the index
    #[arg(long, env = "DS_CACHE_SIZE", value_name = "SIZE", default_value = "256MiB", value_parser = values::size)]
    cache_size: usize,
    /// Without --data-dir, the most that streams may hold
    #[arg(long, env = "DS_MAX_MEMORY", value_name = "SIZE", default_value = "1GiB", value_parser = values::size)]
    max_memory: usize,
}

#[derive(Args)]
#[command(next_help_heading = "Protocol")]
struct Protocol {
    /// How long a long-poll waits for data
    #[arg(long, env = "DS_LONG_POLL_TIMEOUT", value_name = "TIME", default_value = "30s", value_parser = values::duration)]
    long_poll_timeout: Duration,
    /// How long an SSE response lasts before its client reconnects
    #[arg(long, env = "DS_SSE_LIFETIME", value_name = "TIME", default_value = "60s", value_parser = values::duration)]
    sse_lifetime: Duration,
    /// What Stream-TTL counts from, for new streams
    #[arg(long, env = "DS_TTL_MODE", value_name = "MODE", default_value = "sliding", ignore_case = true)]
    ttl_mode: TtlFlag,
}

#[derive(Clone, Copy, ValueEnum)]
enum TtlFlag {
    /// The last read or write
    Sliding,
    /// Creation
    Fixed,
}

#[derive(Args)]
#[command(next_help_heading = "Access")]
struct Access {
    /// Let anybody who can reach the server do anything
    #[arg(long, env = "DS_ALLOW_ANONYMOUS", value_parser = BoolishValueParser::new())]
    allow_anonymous: bool,
    /// Admit web pages of this origin alone; repeatable
    #[arg(long, env = "DS_CORS_ORIGIN", value_name = "ORIGIN", value_delimiter = ',', value_parser = values::origin)]
    cors_origin: Vec<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
struct Bounds {
    /// The largest page of a read
    #[arg(long, env = "DS_MAX_READ", value_name = "SIZE", default_value = "64MiB", value_parser = values::size)]
    max_read: usize,
    /// The largest body of a request
    #[arg(long, env = "DS_MAX_APPEND", value_name = "SIZE", default_value = "64MiB", value_parser = values::body_size)]
    max_append: usize,
    /// The most producers that a stream remembers
    #[arg(long, env = "DS_MAX_PRODUCERS", value_name = "COUNT", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..))]
    max_producers: u32,
    /// How long a new connection may take to send a request's headers
    #[arg(long, env = "DS_HEADER_TIMEOUT", value_name = "TIME", default_value = "20s", value_parser = values::duration)]
    header_timeout: Duration,
    /// How long a used connection may take to send the next request's headers
    #[arg(long, env = "DS_IDLE_TIMEOUT", value_name = "TIME", default_value = "2m", value_parser = values::duration)]
    idle_timeout: Duration,
    /// The longest pause within a request's body
    #[arg(long, env = "DS_BODY_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = values::duration)]
    body_timeout: Duration,
    /// How long a reader may take nothing before it is dropped
    #[arg(long, env = "DS_SEND_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = values::duration)]
    send_timeout: Duration,
}

impl Flags {
    pub fn run(self) -> Outcome {
        let Self { host, port, stream_root, storage, protocol, access, bounds, logging } = self;
        logging.start();
        let origins = match access.cors_origin {
            listed if listed.iter().any(|origin| origin == "*") => Origins::Any,
            listed if !listed.is_empty() => Origins::Listed(listed),
            _ if access.allow_anonymous => Origins::Any,
            _ => Origins::Local,
        };
        let http = Settings {
            root: stream_root,
            long_poll_timeout: protocol.long_poll_timeout,
            sse_lifetime: protocol.sse_lifetime,
            max_read: bounds.max_read as u64,
            max_append: bounds.max_append,
            body_timeout: bounds.body_timeout,
            ttl_mode: match protocol.ttl_mode {
                TtlFlag::Sliding => TtlMode::Sliding,
                TtlFlag::Fixed => TtlMode::Fixed,
            },
            origins,
        };
        let memory = if storage.data_dir.is_some() { storage.cache_size } else { storage.max_memory };
        Ok(server::run(Config {
            host,
            port,
            may_be_exposed: access.allow_anonymous,
            data_dir: storage.data_dir,
            limits: Limits { memory, producers_per_stream: bounds.max_producers as usize },
            timeouts: Timeouts { header: bounds.header_timeout, idle: bounds.idle_timeout, send: bounds.send_timeout },
            http,
        })?)
    }
}
