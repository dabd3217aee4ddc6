//! Spreading the shards' leaders over the NATS servers. JetStream does so only when it makes a stream, so after a few
//! restarts one server would lead all of them.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::try_join_all;
use serde_json::json;
use tokio::time::sleep;

use super::errors::NO_QUORUM;
use super::node::Node;
use super::reply::Placement;
use crate::store::error::Error;

const CHECK_INTERVAL: Duration = Duration::from_secs(15);
/// Each move interrupts one shard for a moment, and the next waits until that is over.
const MOVE_PAUSE: Duration = Duration::from_secs(1);

impl Node {
    pub(super) async fn spread_leaders_forever(&self) {
        loop {
            sleep(CHECK_INTERVAL).await;
            for _ in self.all_shards() {
                let has_moved = self.move_one_leader().await;
                if has_moved.inspect_err(|error| tracing::debug!("the leaders stay as they are: {error}")) != Ok(true) {
                    break;
                }
                sleep(MOVE_PAUSE).await;
            }
        }
    }

    /// Returns whether there was one to move.
    async fn move_one_leader(&self) -> Result<bool, Error> {
        let shards: Vec<_> = self.all_shards().collect();
        let infos = try_join_all(shards.iter().map(|shard| shard.call("INFO", json!({}), self.deadline()))).await?;
        let placements: Vec<Placement> =
            infos.into_iter().map(|info| info.cluster).collect::<Option<_>>().ok_or(NO_QUORUM)?;
        let Some((shard, server)) = best_move(&placements) else { return Ok(false) };
        tracing::info!("the NATS server {server:?} is asked to lead {}, to spread the load", shards[shard].name);
        let answer = shards[shard]
            .call("LEADER.STEPDOWN", json!({ "placement": { "preferred": server } }), self.deadline())
            .await?;
        answer.error.map_or(Ok(true), |error| Err(Error::Failed(error.description.into())))
    }
}

/// The shard and its new leader that even out the most. Nothing moves during an election, or to a replica that lags.
fn best_move(placements: &[Placement]) -> Option<(usize, &str)> {
    let mut led = HashMap::<&str, usize>::new();
    for placement in placements {
        *led.entry(placement.leader.as_deref()?).or_default() += 1;
    }
    let count = |server: &str| led.get(server).copied().unwrap_or(0);
    let moves = placements.iter().enumerate().flat_map(|(shard, placement)| {
        let (ready, most) = (
            placement.replicas.iter().filter(|it| it.current && !it.offline),
            placement.leader.as_deref().map_or(0, count),
        );
        ready.map(move |replica| (most.saturating_sub(count(&replica.name)), shard, replica.name.as_str()))
    });
    moves.max().filter(|(gain, ..)| *gain >= 2).map(|(_, shard, server)| (shard, server))
}
