//! Subscriptions: durable cursors over sets of streams, which wake a worker when there is something to read.
//!
//! A subscription is a `spec`, a cursor for each linked stream, and the phase of its current wake. `state` has
//! the rules for those, and `journal` keeps them in a reserved stream. What is pending is never stored: it is
//! the difference between the cursors and the streams' tails, and so survives any crash.
//!
//! The store reports each change to the `registry`, whose index of patterns finds the subscriptions that it
//! concerns. Each has a `driver` task, which issues wakes, delivers them and ends leases. `routes` and `workers`
//! are the HTTP side. In a cluster every node does all of this, and `others` keeps it in step with the rest.

mod cluster_sync;
mod driver;
mod failure;
mod journal;
mod patterns;
mod registry;
mod rights;
mod routes;
mod spec;
mod state;
mod subscription;
mod watches;
mod webhook;
mod workers;

use std::sync::Arc;

use axum::Router;
use tokio::sync::Semaphore;

use self::registry::Registry;
use crate::http::App;
use crate::outbound::{Keyring, Outbound};

/// Webhook requests that are under way at once.
const MAX_DELIVERIES: usize = 256;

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
    deliveries: Semaphore,
}

pub fn start(app: Arc<App>, settings: Settings, outbound: Arc<Outbound>, keyring: Arc<Keyring>) -> Router {
    let (registry, deliveries) = (Registry::observing(&app.store), Semaphore::new(MAX_DELIVERIES));
    let service = Arc::new(Service { app, settings, outbound, keyring, registry, deliveries });
    tokio::spawn(service.clone().restore_at_last());
    if service.app.store.is_shared() {
        tokio::spawn(service.clone().keep_up_with_others());
    }
    routes::router(service)
}
