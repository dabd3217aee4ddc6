//! Closing the streams that a process was filling when it died.
//!
//! With a local store, every open stream of an earlier process is an orphan. In a cluster, each process appends to a
//! heartbeat stream at intervals, and counts as dead if that stops growing while the store is reachable. A process that
//! was only paused then finds its streams closed, and drops its upstream requests.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::outcome::Outcome;
use super::pipe::close_with_retries;
use super::state::PREFIX;
use crate::protocol::{AppendRequest, ContentType, CreateRequest, Name, Offset, Refusal, Retention};
use crate::store::{Error, Store};

const HEARTBEATS: &str = "__ds/pulses/";
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
/// How often in a row a heartbeat must be seen to stand still.
const MISSED_HEARTBEATS: u32 = 5;

pub async fn close_earlier_runs(store: Arc<Store>, run: String) {
    if let Err(error) = close_open(&store, PREFIX, &run).await {
        tracing::error!("interrupted proxy streams could not be found: {error}");
    }
}

async fn close_open(store: &Arc<Store>, prefix: &str, own_run: &str) -> Result<(), Error> {
    let (mut listing, own) = (store.list(prefix), format!("{PREFIX}{own_run}"));
    while let Some(page) = listing.next_page().await? {
        let orphans = page.iter().filter(|stream| !stream.view.closed && !stream.name.as_str().starts_with(&own));
        join_all(orphans.map(|stream| close_with_retries(store, &stream.name, Outcome::Interrupted))).await;
    }
    Ok(())
}

fn heartbeat_of(run: &str) -> Name {
    Name::stored(&format!("{HEARTBEATS}{run}"))
}

/// Makes sure that this run has a heartbeat, so that its streams are found if it dies.
pub async fn enrol(store: &Arc<Store>, run: &str) -> Result<(), Error> {
    let retention = Retention { seconds: None, bytes: Some(64) };
    store.create(&heartbeat_of(run), CreateRequest { retention, ..Default::default() }).await.map(drop)
}

pub async fn send_heartbeats(store: Arc<Store>, run: String) {
    let name = heartbeat_of(&run);
    loop {
        let beat =
            AppendRequest { content_type: Some(ContentType::octet_stream()), body: ".".into(), ..Default::default() };
        let outcome = match store.append(&name, beat).await {
            Err(Error::Refused(Refusal::NotFound)) => enrol(&store, &run).await,
            outcome => outcome.map(drop),
        };
        outcome.unwrap_or_else(|error| tracing::debug!("the proxy's heartbeat was missed: {error}"));
        sleep(HEARTBEAT_INTERVAL).await;
    }
}

pub async fn watch_heartbeats(store: Arc<Store>, run: String) {
    let mut seen = HashMap::new();
    loop {
        seen = check_heartbeats(&store, &run, &seen).await.unwrap_or_else(|error| {
            tracing::debug!("the proxies' heartbeats could not be checked: {error}");
            // While the store is away, nobody's heartbeat can move, so the counts start again.
            Heartbeats::new()
        });
        sleep(HEARTBEAT_INTERVAL).await;
    }
}

/// Each heartbeat's tail, and how often it has been there.
type Heartbeats = HashMap<Name, (Offset, u32)>;

async fn check_heartbeats(store: &Arc<Store>, own_run: &str, before: &Heartbeats) -> Result<Heartbeats, Error> {
    let (mut listing, mut seen) = (store.list(HEARTBEATS), Heartbeats::new());
    while let Some(page) = listing.next_page().await? {
        for heartbeat in page {
            let (tail, run) =
                (heartbeat.config.offset(heartbeat.view.tail), heartbeat.name.as_str().trim_start_matches(HEARTBEATS));
            let missed =
                before.get(&heartbeat.name).filter(|(last, _)| *last == tail).map_or(0, |(_, missed)| missed + 1);
            if missed < MISSED_HEARTBEATS || run == own_run {
                seen.insert(heartbeat.name, (tail, missed));
            } else {
                close_open(store, &format!("{PREFIX}{run}"), own_run).await?;
                store.delete(&heartbeat.name).await?;
            }
        }
    }
    Ok(seen)
}
