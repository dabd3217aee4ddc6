//! The server's flags.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};
use ipnet::IpNet;
use prometheus_client::metrics::counter::Counter;

use super::access::{Access, AccessFlags};
use super::bucket::BucketFlags;
use super::cluster::ClusterFlags;
use super::features::{ProxyFlags, SubscriptionFlags};
use super::logging::Logging;
use super::variables::Findings;
use super::{Outcome, fail, memory_limit, values};
use crate::access::{Glob, Rate, RateLimit};
use crate::http::{Forwarding, Settings};
use crate::protocol::TtlMode;
use crate::server::{self, CertificateFiles, Config, Timeouts};
use crate::store::Limits;
use crate::traces;

#[derive(Args)]
pub struct Flags {
    /// The address to listen on
    #[arg(long, env = "DS_HOST", default_value = "127.0.0.1")]
    host: String,
    /// The port to listen on; 0 picks a free one, and $PORT takes it from that variable
    #[arg(long, env = "DS_PORT", default_value_t = 4437, value_parser = values::port)]
    port: u16,
    /// The path under which streams live
    #[arg(long, env = "DS_STREAM_ROOT", value_name = "PATH", default_value = "/v1/stream", value_parser = values::root)]
    stream_root: String,
    /// On SIGTERM or SIGINT, refuse new work and let proxied responses finish for up to this long
    #[arg(long, env = "DS_DRAIN_TIMEOUT", value_name = "TIME", default_value = "0s", value_parser = values::duration_or_zero)]
    drain_timeout: Duration,

    #[command(flatten)]
    storage: Storage,
    #[command(flatten)]
    bucket: BucketFlags,
    #[command(flatten)]
    cluster: ClusterFlags,
    #[command(flatten)]
    protocol: Protocol,
    #[command(flatten)]
    access: AccessFlags,
    #[command(flatten)]
    transport: Transport,
    #[command(flatten)]
    bounds: Bounds,
    #[command(flatten)]
    proxy: ProxyFlags,
    #[command(flatten)]
    subscriptions: SubscriptionFlags,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Args)]
#[command(next_help_heading = "Storage")]
struct Storage {
    /// Keep streams in this directory; without it they are held in memory
    #[arg(long, env = "DS_DATA_DIR", value_name = "DIR")]
    data_dir: Option<OsString>,
    /// With --data-dir or --nats-url, the memory for recent data and the index [default: 256MiB, or a quarter of the container's memory if that is less]
    #[arg(long, env = "DS_CACHE_SIZE", value_name = "SIZE", value_parser = values::size)]
    cache_size: Option<usize>,
    /// Without --data-dir or --nats-url, the most that streams may hold [default: 1GiB, or three quarters of the
    /// container's memory if that is less]
    #[arg(long, env = "DS_MAX_MEMORY", value_name = "SIZE", value_parser = values::size)]
    max_memory: Option<usize>,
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
    /// The streams of a Yjs server, in which an offset one past the end of an append means that end; repeatable
    #[arg(long, env = "DS_YJS_STREAMS", value_name = "GLOB", default_value = "yjs/**/.updates", value_delimiter = ',', value_parser = values::trimmed::<Glob>)]
    yjs_streams: Vec<Glob>,
}

#[derive(Clone, Copy, ValueEnum)]
enum TtlFlag {
    /// The last read or write
    Sliding,
    /// Creation
    Fixed,
}

#[derive(Args)]
#[command(next_help_heading = "Transport")]
struct Transport {
    /// Serve HTTPS with this PEM certificate chain, which is reloaded when it changes
    #[arg(long, env = "DS_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM private key of that certificate
    #[arg(long, env = "DS_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Compress large catch-up pages with zstd or gzip
    #[arg(long, env = "DS_COMPRESS", value_parser = BoolishValueParser::new())]
    compress: bool,
    /// The base of the URLs that the server hands out, such as https://streams.example.com
    #[arg(long, env = "DS_PUBLIC_URL", value_name = "URL", value_parser = values::base_url)]
    public_url: Option<String>,
    /// Believe the forwarded headers from this address or network; repeatable
    #[arg(long, env = "DS_TRUSTED_PROXY", value_name = "CIDR", value_delimiter = ',', value_parser = values::network)]
    trusted_proxy: Vec<IpNet>,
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
    /// The largest state of a Braid document
    #[arg(long, env = "DS_MAX_DOCUMENT", value_name = "SIZE", default_value = "8MiB", value_parser = values::document_size)]
    max_document: usize,
    /// The most that all request bodies may hold in memory [default: 8 times --max-append, or 512MiB if that is more; at most half of the container's memory]
    #[arg(long, env = "DS_MAX_IN_FLIGHT", value_name = "SIZE", value_parser = values::size)]
    max_in_flight: Option<usize>,
    /// The most that a request's URL and headers may hold
    #[arg(long, env = "DS_MAX_HEADER_SIZE", value_name = "SIZE", default_value = "32KiB", value_parser = values::header_size)]
    max_header_size: usize,
    /// The most pages and events above 64KiB that are being sent at once
    #[arg(long, env = "DS_MAX_LARGE_READS", value_name = "COUNT", default_value = "1024", value_parser = values::count)]
    max_large_reads: usize,
    /// The most connections at once, if the limit on open files allows
    #[arg(long, env = "DS_MAX_CONNECTIONS", value_name = "COUNT", default_value = "50000", value_parser = values::count)]
    max_connections: usize,
    /// Requests that each token, or else each address, may make, such as 100/s
    #[arg(long, env = "DS_RATE_LIMIT", value_name = "RATE")]
    rate_limit: Option<Rate>,
    /// The most producers that a stream remembers
    #[arg(long, env = "DS_MAX_PRODUCERS", value_name = "COUNT", default_value = "10000", value_parser = values::count)]
    max_producers: usize,
    /// How long a new connection may take to send a request's headers
    #[arg(long, env = "DS_HEADER_TIMEOUT", value_name = "TIME", default_value = "20s", value_parser = values::duration)]
    header_timeout: Duration,
    /// How long a used connection may take to send the next request's headers
    #[arg(long, env = "DS_IDLE_TIMEOUT", value_name = "TIME", default_value = "2m", value_parser = values::duration)]
    idle_timeout: Duration,
    /// The longest pause within a request's body; the whole may take ten times this
    #[arg(long, env = "DS_BODY_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = values::duration)]
    body_timeout: Duration,
    /// How long a reader may leave the next part of a response waiting
    #[arg(long, env = "DS_SEND_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = values::duration)]
    send_timeout: Duration,
}

impl Flags {
    /// Even the line for a failure goes through the log's queue, so that a full pipe cannot keep the process alive.
    pub fn run(self, findings: Findings) -> ExitCode {
        let log = match self.logging.start() {
            Ok(log) => log,
            Err(error) => return fail(&format!("error: cannot start the log's thread: {error}"), 1),
        };
        let outcome = self.serve(findings, log.dropped.clone());
        traces::stop();
        if let Err(error) = &outcome {
            log.push(format!("error: {error}\n").as_bytes());
        }
        log.flush();
        if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }

    fn serve(self, findings: Findings, dropped_log_lines: Counter) -> Outcome {
        let Self {
            host,
            port,
            stream_root,
            drain_timeout,
            storage,
            bucket,
            cluster,
            protocol,
            access,
            transport,
            bounds,
            proxy,
            subscriptions,
            logging: _,
        } = self;
        findings.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        traces::start();
        let Access { credentials, origins, may_be_exposed } = access.resolve()?;
        if let Some(name) = findings.empty_credential.filter(|_| !may_be_exposed) {
            // Loopback is no protection if a reverse proxy passes the network's requests on to it.
            if transport.public_url.is_some() || !transport.trusted_proxy.is_empty() {
                return Err(format!(
                    "{name} is empty, and the server is behind a proxy; give it a value, or add --allow-anonymous"
                )
                .into());
            }
            tracing::warn!("{name} is empty, so the server has no credentials, and may listen on loopback only");
        }
        let container_memory = memory_limit::bytes().unwrap_or(usize::MAX);
        let cache_size = storage.cache_size.unwrap_or((container_memory / 4).min(256 << 20));
        let max_memory = storage.max_memory.unwrap_or((container_memory / 4 * 3).min(1 << 30));
        let usual_in_flight = bounds.max_append.saturating_mul(8).max(512 << 20);
        let max_in_flight =
            bounds.max_in_flight.unwrap_or((container_memory / 2).clamp(bounds.max_append, usual_in_flight));
        if max_in_flight < bounds.max_append {
            return Err(
                "--max-in-flight is below --max-append, so the largest appends could never succeed; lower that too"
                    .into(),
            );
        }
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
            yjs_streams: protocol.yjs_streams,
            compresses: transport.compress,
            forwarding: Forwarding { public_url: transport.public_url, trusted_proxies: transport.trusted_proxy },
            credentials,
            origins,
            rate_limit: bounds.rate_limit.map(RateLimit::new),
            max_in_flight,
            max_large_reads: bounds.max_large_reads,
            is_local_only: !may_be_exposed,
            max_header_bytes: bounds.max_header_size,
            dropped_log_lines,
        };
        let cluster = cluster.resolve()?;
        if cluster.is_some() && bucket.is_given() {
            return Err(
                "--object-store copies a data directory, and a node with --nats-url has none; leave one out".into()
            );
        }
        let bucket = bucket.resolve(storage.data_dir.as_deref().filter(|path| !path.is_empty()).map(Path::new))?;
        let (kept_in, memory) = match (storage.data_dir, cluster) {
            (None, None) => (server::Storage::Memory, max_memory),
            (Some(path), None) if path.is_empty() => return Err("--data-dir is empty; name a directory".into()),
            (Some(path), None) => match bucket {
                Some(bucket) => (server::Storage::DiskAndBucket(path.into(), bucket), cache_size),
                None => (server::Storage::Disk(path.into()), cache_size),
            },
            // The container image sets the variable, and an empty flag overrides that.
            (path, Some(cluster)) if path.as_ref().is_none_or(|path| path.is_empty()) => {
                (server::Storage::Cluster(Box::new(cluster)), cache_size)
            }
            (_, Some(_)) => {
                return Err("a node with --nats-url keeps nothing on its own disk; leave out --data-dir, or make DS_DATA_DIR empty".into());
            }
        };
        Ok(server::run(Config {
            host,
            port,
            may_be_exposed,
            drain_timeout,
            tls: transport.tls_cert.zip(transport.tls_key).map(|(chain, key)| CertificateFiles { chain, key }),
            max_connections: bounds.max_connections,
            max_document: bounds.max_document,
            storage: kept_in,
            limits: Limits { memory, producers_per_stream: bounds.max_producers },
            timeouts: Timeouts { header: bounds.header_timeout, idle: bounds.idle_timeout, send: bounds.send_timeout },
            proxy: proxy.resolve(&http)?,
            subscriptions: subscriptions.resolve(),
            http,
        })?)
    }
}
