//! The responses that this process is receiving, for operators to see.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::http::{App, GaugeGuard, headers};
use crate::protocol::Timestamp;
use crate::store::Reader;

const MAX_SHOWN: usize = 1000;

#[derive(Clone, Default)]
pub struct Running(Arc<Mutex<HashMap<String, Response>>>);

struct Response {
    /// The rest of the URL may hold a secret.
    upstream_origin: String,
    started_at: Timestamp,
    stream: Reader,
    _counted: GaugeGuard,
}

/// A response is listed for as long as this exists.
pub struct Listing(Running, String);

impl Drop for Listing {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

impl Running {
    pub fn add(&self, app: &App, id: &str, upstream_origin: String, stream: Reader) -> Listing {
        let _counted = GaugeGuard::new(&app.metrics.proxied_responses, 1);
        self.0.lock().insert(id.into(), Response { upstream_origin, started_at: app.store.now(), stream, _counted });
        Listing(self.clone(), id.into())
    }

    /// The oldest come first.
    pub fn describe(&self) -> Value {
        let copy = |(id, it): (&String, &Response)| {
            (it.started_at, id.clone(), it.upstream_origin.clone(), it.stream.another())
        };
        let mut all: Vec<_> = self.0.lock().iter().map(copy).collect();
        all.sort_by_key(|(started_at, ..)| *started_at);
        let shown = all.iter().take(MAX_SHOWN).map(|(started_at, id, upstream, stream)| {
            json!({ "id": id, "upstream": upstream, "started_at": headers::rfc3339(*started_at), "bytes": stream.view().tail })
        });
        json!({ "responses": shown.collect::<Value>(), "count": all.len() })
    }
}
