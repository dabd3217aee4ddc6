//! Finding out at the start whether the NATS user may do all that the node needs.
//!
//! NATS drops a message that is not allowed, and says so apart from any reply. Without this check, a node that may not purge
//! would work, and never give any space back.

use std::time::Duration;

use async_nats::HeaderMap;
use bytes::Bytes;
use serde_json::json;
use tokio::time::sleep;

use super::node::Node;
use super::shard::Shard;

/// The client passes the servers' complaints on through a task of its own.
const EVENT_DELAY: Duration = Duration::from_millis(20);
const NAMED_VIOLATIONS: usize = 6;

impl Node {
    /// Sends one message of each kind, none of which changes anything.
    pub(super) async fn try_permissions(&self, shards: &[Shard]) {
        let (prefix, connection) = (&self.settings.prefix, &self.connection);
        let send = async |subject: String, body: Bytes| {
            connection.publish(subject, HeaderMap::new(), body, self.deadline()).await
        };
        for shard in shards.iter().chain([&self.catalog.shard]) {
            let nothing = format!("{}.nothing", shard.subjects);
            send(shard.api("STREAM.PURGE"), json!({ "filter": nothing }).to_string().into()).await;
            for request in ["STREAM.MSG.GET", "DIRECT.GET"] {
                send(shard.api(request), json!({ "last_by_subj": nothing }).to_string().into()).await;
            }
            send(shard.probes(), Bytes::new()).await;
        }
        send(self.contention_subject(), Bytes::new()).await;
        for subject in [format!("{prefix}.live.*.*"), self.contention_subject()] {
            drop(connection.client.subscribe(subject).await);
        }
        // The server answers in order, so it has complained by the time that this is answered.
        drop(self.catalog.shard.call("INFO", json!({}), self.deadline()).await);
        sleep(EVENT_DELAY).await;
    }

    /// Fails if the server has refused anything so far.
    pub(super) fn check_permissions(&self) -> Result<(), String> {
        let violations = self.connection.violations();
        let lacks: Vec<&str> =
            violations.iter().map(|text| text.trim_start_matches("Permissions Violation for ")).collect();
        let more = lacks
            .len()
            .checked_sub(NAMED_VIOLATIONS + 1)
            .map(|more| format!(", and {} more", more + 1))
            .unwrap_or_default();
        match &lacks[..lacks.len().min(NAMED_VIOLATIONS)] {
            [] => Ok(()),
            named => Err(format!(
                "the user lacks these permissions: {}{more}; docs/examples/nats-permissions.conf lists all that it needs",
                named.join(", ")
            )),
        }
    }
}
