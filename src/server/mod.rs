//! The life of the process: it listens, opens the store, serves, and stops in order.
//!
//! [`run`] starts the `runtime`, and binds the port first, so that a wrong address fails before a long recovery. It
//! then opens the `storage` and builds the HTTP interface with its features. `listener` accepts connections up to the
//! limit, `tls` does the handshake and reloads the certificate, and `connection` serves each one, through `direct` or
//! through hyper, until its `activity` shows that it is idle. For hyper, `socket` joins small writes, `stall` drops
//! readers that have stopped reading, and `wake_filter` keeps timers cheap.
//!
//! When one of its `signals` says to stop, the server first drains, if it has a `--drain-timeout`. It then ends live
//! reads, lets requests finish, and closes the store. That takes under five seconds. A checkpoint that does not fit is
//! left out, since the next start recovers from the log. A bucket that is slow to take the last writes gets 20
//! seconds more.
//!
//! The locks here guard the certificate and each connection's activity. None is held across an `await`.

mod activity;
mod connection;
mod direct;
mod listener;
mod runtime;
mod shared;
mod signals;
mod socket;
mod stall;
mod storage;
mod tls;
mod wake_filter;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

pub use self::activity::Timeouts;
use self::listener::Listener;
use self::runtime::InPlace;
use self::shared::Shared;
use self::signals::Signals;
pub use self::storage::Storage;
pub use self::tls::CertificateFiles;
use self::tls::Tls;
use crate::access::Credentials;
use crate::braid::Braid;
use crate::documents::{self, Documents};
use crate::http::{self, Api, App, Features};
use crate::outbound::{Keyring, Outbound};
use crate::prep::Prep;
use crate::store::{self, Limits, Store};
use crate::{console, listing, openapi, proxy, subscriptions};

/// How long requests under way may take once the server is told to stop, and then the last checkpoint.
/// Together they stay under five seconds.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const SAVE_TIMEOUT: Duration = Duration::from_millis(2500);
const _: () = assert!(REQUEST_TIMEOUT.as_millis() + SAVE_TIMEOUT.as_millis() < 5000);
/// How long a drain goes on after the last proxied response has ended, so that its readers get that end.
const READER_GRACE: Duration = Duration::from_secs(1);
/// Kept for the store's files, and for the connections that are being refused.
const RESERVED_DESCRIPTORS: usize = 176;
/// Kept for the connections to a bucket, and for the log files of its backlog.
const BUCKET_DESCRIPTORS: usize = 160;

pub struct Config {
    pub host: String,
    pub port: u16,
    /// Whether other machines may reach the server.
    pub may_be_exposed: bool,
    /// How long proxied responses may go on once the server is told to stop.
    pub drain_timeout: Duration,
    pub storage: Storage,
    pub limits: Limits,
    pub tls: Option<CertificateFiles>,
    pub max_connections: usize,
    pub max_document: usize,
    pub timeouts: Timeouts,
    pub http: http::Settings,
    /// None if it is off.
    pub proxy: Option<proxy::Settings>,
    pub subscriptions: subscriptions::Settings,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Bind(#[from] listener::BindError),
    #[error("cannot use TLS: {0}")]
    Tls(String),
    #[error(transparent)]
    Open(#[from] storage::OpenError),
    #[error("stopping did not finish the copy: {0}")]
    Flush(store::Error),
    #[error("stopping failed, and the next start will recover from the log: {0}")]
    Close(store::Error),
    #[error("cannot start: {0}")]
    Runtime(#[from] io::Error),
}

/// Serves until a signal says to stop.
pub fn run(config: Config) -> Result<(), Error> {
    runtime::run(|in_place| serve(config, in_place))?
}

async fn serve(config: Config, in_place: InPlace) -> Result<(), Error> {
    let mut signals = Signals::listen()?;
    let descriptors = raise_descriptor_limit();
    let tls = match config.tls.clone() {
        Some(files) => Some(Tls::start(files, signal(SignalKind::hangup())?).map_err(Error::Tls)?),
        None => None,
    };
    let listener = Listener::bind(&config.host, config.port, config.may_be_exposed).await?;
    let for_bucket = if matches!(config.storage, Storage::DiskAndBucket(..)) { BUCKET_DESCRIPTORS } else { 0 };
    // Recovery is safe against a crash at any point, so a signal need not wait for it.
    let store = tokio::select! {
        backend = config.storage.open(config.limits, Some(in_place)) => Store::start(backend?, documents::trim_point),
        () = signals.stop() => return Ok(()),
    };
    if let Some(keys) = config.http.credentials.as_ref().and_then(Credentials::key_source) {
        tokio::spawn(keys.clone().refresh_forever());
    }
    let reserved = RESERVED_DESCRIPTORS + for_bucket + config.proxy.as_ref().map_or(0, |proxy| proxy.max_upstreams);
    let max_connections = config.max_connections.min(descriptors.saturating_sub(reserved).max(descriptors / 4));
    if max_connections < config.max_connections {
        tracing::info!("the limit of {descriptors} open files allows {max_connections} connections");
    }
    let scheme = if tls.is_some() { "https" } else { "http" };
    let origin = format!("{scheme}://{}", listener.address());
    tracing::info!(
        "serving streams at {origin}{}/, and the console at {origin}{}",
        config.http.root,
        http::CONSOLE_PATH
    );

    let header_bytes = config.http.max_header_bytes;
    let api = Api::new(config.http, store.clone(), |app| {
        features(app, config.proxy, config.subscriptions, config.max_document)
    });
    let app = api.app().clone();
    let connections = listener.serve(Shared::new(api, config.timeouts, header_bytes), tls, max_connections);
    signals.stop().await;
    drain(&app, config.drain_timeout, &mut signals).await;

    tracing::info!("stopping");
    store.end_live_reads();
    connections.close(REQUEST_TIMEOUT).await;
    let flushed = store.flush().await.map_err(Error::Flush);
    let obstacle = match timeout(SAVE_TIMEOUT, store.close()).await {
        Ok(Err(store::Error::Busy(cause))) => cause,
        Ok(Err(unfinished @ store::Error::ObjectStore(_))) => return Err(Error::Flush(unfinished)),
        Ok(closed) => return flushed.and(closed.map_err(Error::Close)),
        Err(_) => "it takes too long",
    };
    tracing::warn!("the last checkpoint is left out, since {obstacle}; the next start will recover from the log");
    flushed
}

/// Refuses new work, and goes on serving reads until the proxied responses have ended or the time is up.
async fn drain(app: &App, limit: Duration, signals: &mut Signals) {
    let running = app.drain.begin();
    if running == 0 || limit.is_zero() {
        return;
    }
    tracing::info!("draining: waiting up to {} for {running} proxied responses", humantime::format_duration(limit));
    let finished = async {
        app.drain.finished().await;
        sleep(READER_GRACE).await;
    };
    tokio::select! {
        _ = timeout(limit, finished) => {}
        () = signals.stop_again() => {}
    }
}

fn features(
    app: &Arc<App>,
    proxy: Option<proxy::Settings>,
    subscriptions: subscriptions::Settings,
    max_document: usize,
) -> Features {
    let (outbound, keyring) = (Arc::new(Outbound::from_environment()), Arc::new(Keyring::new(app.store.clone())));
    let proxy = proxy::start(app.clone(), proxy, outbound.clone(), keyring.clone());
    let subscriptions = subscriptions::start(app.clone(), subscriptions, outbound, keyring.clone());
    let routes =
        proxy.merge(subscriptions).merge(listing::routes(app.clone(), keyring)).merge(console::routes(app.clone()));
    let routes = routes.merge(openapi::routes(&app.settings.root));
    let documents = Documents::start(app.store.clone(), max_document, app.metrics.document_bytes.clone());
    Features { routes, overlays: vec![Arc::new(Braid::new(documents.clone())), Arc::new(Prep::new(documents))] }
}

/// Every connection takes a descriptor, and the usual soft limit is only 1,024. Returns the new one.
pub fn raise_descriptor_limit() -> usize {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::debug!("the limit on open files stays as it is: {error}");
    }
    getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}
