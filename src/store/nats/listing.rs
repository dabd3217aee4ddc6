//! Listing streams: their names come from the catalog, and their last records from each shard in one request.

use std::collections::BTreeMap;
use std::ops::Bound;

use futures_util::future::try_join_all;

use super::address::Address;
use super::catalog::{Task, Work};
use super::draft::deadline;
use super::node::Node;
use super::record::Record;
use crate::protocol::Name;
use crate::store::error::Error;
use crate::store::listed::{ExaminedNames, Listed};

/// A record can have a quarter of a MiB of data, which comes along.
const NAMES_PER_REQUEST: usize = 64;
/// By then a name without a record has one, unless its creator has died.
const REVIEW_SECONDS: u64 = 30;

impl Node {
    pub async fn list(&self, from: Bound<&Name>, prefix: &str, most: usize) -> Result<ExaminedNames, Error> {
        // A listing writes a probe, which before an upgrade would be taken for that of an earlier release.
        self.provisioned_shards()?;
        let names = self.catalog.names(from, prefix, most, self.settings.timeout).await?;
        let mut by_shard = BTreeMap::<&str, Vec<Address>>::new();
        for name in &names {
            let address = self.address(name)?;
            by_shard.entry(&address.shard.name).or_default().push(address);
        }
        let requests = by_shard.values().flat_map(|addresses| addresses.chunks(NAMES_PER_REQUEST));
        Ok(try_join_all(requests.map(|addresses| self.describe(addresses))).await?.into_iter().flatten().collect())
    }

    /// All of the streams are in one shard.
    async fn describe(&self, addresses: &[Address<'_>]) -> Result<ExaminedNames, Error> {
        let Some(shard) = addresses.first().map(|address| address.shard) else { return Ok(ExaminedNames::new()) };
        let Some(found) = shard.last_of_each(addresses.iter().map(Address::records).collect(), self.deadline()).await?
        else {
            let describe = async |name: &Name| Ok((name.clone(), self.find(name).await?.as_deref().map(Listed::of)));
            return try_join_all(addresses.iter().map(|address| describe(address.name))).await.map(BTreeMap::from_iter);
        };
        let (mut described, moment) = (ExaminedNames::new(), self.context.clock.moment());
        for stored in found {
            let record = Record::decode(&stored.payload)?;
            let has_expired = deadline(&record, moment).is_some_and(|deadline| deadline <= moment.now);
            let Record { name, config, state, .. } = record;
            described.insert(
                name.clone(),
                config.filter(|_| !has_expired).map(|config| Listed::new(&name, config, &state, state.view)),
            );
        }
        for Address { name, .. } in addresses {
            if !described.contains_key(*name) {
                described.insert(Name::clone(name), None);
                self.plan_review(name);
            }
        }
        Ok(described)
    }

    /// The name of a stream whose creation was cut short costs nothing but its place in listings, so only they look for such.
    fn plan_review(&self, name: &Name) {
        if self.reviewed_names.get(name).is_none() {
            self.reviewed_names.insert(name.clone(), ());
            let (node, task) =
                (self.clone(), Task::new(self.context.clock.now().plus_seconds(REVIEW_SECONDS), name, Work::Review));
            tokio::spawn(async move {
                node.catalog
                    .add_task(&task, node.deadline())
                    .await
                    .inspect_err(|_| _ = node.reviewed_names.remove(&task.name))
            });
        }
    }
}
