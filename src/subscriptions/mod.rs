//! Subscriptions: durable cursors over sets of streams, which wake a worker when there is something to read.
//!
//! A subscription covers streams by a pattern or by name, as its `spec` says. It has a *link* to each of them, which
//! holds the offset that has been acknowledged. When a stream has data beyond that offset, the subscription issues a
//! *wake*: it calls a `webhook`, or appends an event to a stream that workers follow. One worker then holds a *lease*
//! on the wake, until it says that it is done or the lease runs out.
//!
//! # The path of a change
//!
//! 1. The store reports the name of each changed stream to `change_routing`, which matches it against an index of `patterns`
//!    and puts it in the inbox of each subscription that covers it.
//! 2. The subscription's `driver` task begins a transaction on the `subscription`, which compares those streams' tails
//!    with the cursors. `state` has the rules for cursors, wakes and leases, free of I/O.
//! 3. The transaction commits by appending to the subscription's `log`, a hidden stream under `__ds/`. The driver
//!    then delivers the wake. `call_limit` keeps one slow receiver from delaying the webhooks of all.
//! 4. The worker's claim, acknowledgements and release come in through `routes`, and `workers` carries them out.
//!
//! The `registry` holds the subscriptions that run on this node. In a cluster every node runs all of them, and
//! `cluster_sync` tells it what the other nodes have done. `status` shows them to operators.
//!
//! # Invariants
//!
//! - Pending work is never stored. It is the difference between the cursors and the tails, so no crash can lose it.
//! - A wake is stored before it is delivered, and delivery is recorded afterwards. So delivery is at least once.
//! - Each log append is conditional on the log's tail. When nodes race, one commits, and the rest reload.
//! - A cursor never moves back, and each new wake has a higher generation, which fences the tokens of earlier ones.
//!
//! # Lock order
//!
//! A task takes the registry's lock for an id, then the subscription's lock, then the pattern index, then an inbox. The
//! first two are async, and are held across calls to the store. The last two are never held across an `await`, because
//! the store takes them when it reports a change. The registry's map has a plain mutex too, which comes before the
//! pattern index.

mod call_limit;
mod change_routing;
mod cluster_sync;
mod driver;
mod failure;
mod log;
mod patterns;
mod registry;
mod rights;
mod routes;
mod spec;
mod state;
mod status;
mod subscription;
mod webhook;
mod workers;

use std::sync::Arc;

use axum::Router;

use self::call_limit::CallLimit;
use self::registry::Registry;
use crate::http::App;
use crate::outbound::{Keyring, Outbound};

pub struct Settings {
    pub allows_localhost: bool,
    pub max_subscriptions: usize,
}

struct Service {
    app: Arc<App>,
    settings: Settings,
    outbound: Arc<Outbound>,
    keyring: Arc<Keyring>,
    registry: Registry,
    calls: CallLimit,
}

pub fn start(app: Arc<App>, settings: Settings, outbound: Arc<Outbound>, keyring: Arc<Keyring>) -> Router {
    let (registry, calls) = (Registry::observing(&app.store), CallLimit::new());
    let service = Arc::new(Service { app, settings, outbound, keyring, registry, calls });
    tokio::spawn(service.clone().restore_with_retries());
    if service.app.store.is_shared() {
        tokio::spawn(service.clone().sync_with_cluster());
    }
    routes::router(service)
}
