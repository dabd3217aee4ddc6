//! The connection to NATS, and requests on it that may get any number of replies.
//!
//! The client's own requests take one reply, and are never forgotten if none comes.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_nats::connection::State;
use async_nats::subject::ToSubject;
use async_nats::{
    Client, ConnectErrorKind, ConnectOptions, Event, HeaderMap, Message, PublishError, ServerError, Subscriber,
};
use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, timeout_at};

use super::settings::{Credentials, Settings};

/// The client gives up on a server that has left three pings unanswered.
const PING_PAUSE: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
/// How long an answer is waited for before the question is repeated.
pub const ATTEMPT_TIMEOUT: Duration = Duration::from_millis(1500);
/// The most replies to one request.
pub const MAX_REPLIES: usize = 2048;
/// A server drops all of its queued API requests once it has 10,000.
const MAX_API_REQUESTS: usize = 256;
/// Each can have a quarter of a MiB, and a server drops a connection that has 64 MB waiting for it.
const MAX_LISTED_RECORDS: usize = 160;
const MAX_VIOLATIONS: usize = 64;

/// Boxed, since a channel allocates for 32 replies at once.
type Waiting = Arc<Mutex<HashMap<u64, mpsc::Sender<Box<Message>>>>>;

pub struct Connection {
    pub client: Client,
    /// What the subjects of JetStream's API start with.
    pub api_prefix: String,
    pub api_requests: Semaphore,
    pub listed_records: Semaphore,
    inbox: String,
    waiting: Waiting,
    requests: AtomicU64,
    events: Arc<Events>,
}

/// What the client has reported.
#[derive(Default)]
struct Events {
    disruptions: AtomicU64,
    /// What the servers have said of each thing that the account may not do.
    violations: Mutex<BTreeSet<String>>,
}

impl Connection {
    /// A cluster that is away is waited for, in the background.
    pub async fn connect(settings: &Settings) -> Result<Arc<Self>, String> {
        use ConnectErrorKind::{Dns, Io, TimedOut};
        let events = Arc::new(Events::default());
        let client = match options(settings, &events)?.connect(&settings.servers).await {
            Err(error) if matches!(error.kind(), Dns | Io | TimedOut) && !error.to_string().contains("certificate") => {
                let is_silent = error.kind() == TimedOut && !settings.tls.comes_first;
                let hint = if is_silent { "; a server with handshake_first needs --nats-tls-first" } else { "" };
                tracing::warn!("NATS cannot be reached yet: {error}{hint}");
                options(settings, &events)?.retry_on_initial_connect().connect(&settings.servers).await
            }
            connected => connected,
        };
        let client = client.map_err(|error| format!("{error}; check the credentials and the TLS flags"))?;
        let (inbox, waiting) = (client.new_inbox(), Waiting::default());
        let replies = client.subscribe(format!("{inbox}.*")).await.map_err(|error| error.to_string())?;
        tokio::spawn(deliver(replies, waiting.clone()));
        let api_requests = Semaphore::new(MAX_API_REQUESTS);
        let listed_records = Semaphore::new(MAX_LISTED_RECORDS);
        let api_prefix = settings.domain.as_ref().map_or("$JS.API".into(), |domain| format!("$JS.{domain}.API"));
        Ok(Arc::new(Self {
            client,
            api_prefix,
            api_requests,
            listed_records,
            inbox,
            waiting,
            requests: AtomicU64::new(0),
            events,
        }))
    }

    /// Grows whenever published messages may have been missed.
    pub fn disruptions(&self) -> u64 {
        self.events.disruptions.load(Relaxed)
    }

    pub fn violations(&self) -> Vec<String> {
        self.events.violations.lock().iter().cloned().collect()
    }

    /// Sends a message that expects replies. Returns `None` if it was certainly not sent.
    pub async fn request(
        &self,
        subject: impl ToSubject,
        headers: HeaderMap,
        payload: Bytes,
        until: Instant,
    ) -> Option<Replies<'_>> {
        let (number, (sender, receiver)) = (self.requests.fetch_add(1, Relaxed), mpsc::channel(MAX_REPLIES));
        self.waiting.lock().insert(number, sender);
        let (replies, inbox) = (Replies { connection: self, number, receiver }, format!("{}.{number}", self.inbox));
        let publish = self.client.publish_with_reply_and_headers(subject, inbox, headers, payload);
        self.send(publish, until).await.then_some(replies)
    }

    /// Sends a message that expects no reply. Returns false if it was certainly not sent.
    pub async fn publish(&self, subject: impl ToSubject, headers: HeaderMap, payload: Bytes, until: Instant) -> bool {
        self.send(self.client.publish_with_headers(subject, headers, payload), until).await
    }

    /// The client would hold a message until it reconnects, long after anybody cares.
    async fn send(&self, publish: impl Future<Output = Result<(), PublishError>>, until: Instant) -> bool {
        self.client.connection_state() == State::Connected
            && timeout_at(until, publish).await.is_ok_and(|sent| {
                sent.inspect_err(|error| tracing::error!("a message for NATS was not sent: {error}")).is_ok()
            })
    }
}

fn options(settings: &Settings, events: &Arc<Events>) -> Result<ConnectOptions, String> {
    let events = events.clone();
    let mut options = ConnectOptions::new()
        .name(env!("CARGO_PKG_NAME"))
        .no_echo()
        .ping_interval(PING_PAUSE)
        .connection_timeout(CONNECT_TIMEOUT)
        .reconnect_delay_callback(|attempts| if attempts > 1 { RECONNECT_PAUSE } else { Duration::ZERO })
        .event_callback(move |event| {
            match event {
                Event::Connected => tracing::info!("connected to NATS"),
                Event::ClientError(error) => tracing::debug!("NATS: {error}"),
                Event::ServerError(ServerError::Other(text)) if text.starts_with("Permissions Violation") => {
                    let violations = &mut *events.violations.lock();
                    if violations.len() < MAX_VIOLATIONS && violations.insert(text.clone()) {
                        tracing::warn!("NATS: {text}");
                    }
                }
                disruption => {
                    events.disruptions.fetch_add(1, Relaxed);
                    tracing::warn!("NATS: {disruption}");
                }
            }
            std::future::ready(())
        });
    if settings.tls.comes_first {
        options = options.tls_first();
    }
    if let Some(path) = &settings.tls.authority {
        options = options.add_root_certificates(path.clone()).require_tls(true);
    }
    if let Some((chain, key)) = &settings.tls.identity {
        options = options.add_client_certificate(chain.clone(), key.clone()).require_tls(true);
    }
    Ok(match &settings.credentials {
        None => options,
        Some(Credentials::Token(token)) => options.token(token.clone()),
        Some(Credentials::Password { user, password }) => options.user_and_password(user.clone(), password.clone()),
        Some(Credentials::Seed(seed)) => options.nkey(seed.clone()),
        Some(Credentials::Jwt(text)) => {
            options.credentials(text).map_err(|_| "the seed or the JWT in --nats-creds is damaged")?
        }
    })
}

async fn deliver(mut replies: Subscriber, waiting: Waiting) {
    while let Some(reply) = replies.next().await {
        let number = reply.subject.rsplit('.').next().and_then(|number| number.parse().ok());
        // A reply that nobody waits for any more has been given up on, and is asked for again if need be.
        if let Some(waiter) = waiting.lock().get(&number.unwrap_or(u64::MAX)) {
            drop(waiter.try_send(Box::new(reply)));
        }
    }
}

pub struct Replies<'a> {
    connection: &'a Connection,
    number: u64,
    receiver: mpsc::Receiver<Box<Message>>,
}

impl Replies<'_> {
    pub async fn next(&mut self, until: Instant) -> Option<Message> {
        timeout_at(until, self.receiver.recv()).await.ok()?.map(|reply| *reply)
    }

    pub fn next_buffered(&mut self) -> Option<Message> {
        self.receiver.try_recv().ok().map(|reply| *reply)
    }
}

impl Drop for Replies<'_> {
    fn drop(&mut self) {
        self.connection.waiting.lock().remove(&self.number);
    }
}
