//! Which objects the bucket has, and deleting those that its manifest does not need.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::client::Client;
use super::error::BucketError;
use super::format::{Folder, Manifest, first_number};

/// A deletion that fails is tried again later, so it must not hold up the next checkpoint for long.
const DELETE_PATIENCE: Duration = Duration::from_secs(2);

/// The objects of this generation and of earlier ones. It comes from one listing, and from what has been uploaded since.
pub struct Inventory {
    /// Each with its size.
    pub segments: BTreeMap<u64, u64>,
    pub index_objects: BTreeSet<u64>,
    /// Those that were listed, without the fences. All from `first_unlisted_log_object` on are this server's own.
    log_objects: BTreeSet<u64>,
    first_unlisted_log_object: u64,
}

impl Inventory {
    pub async fn list(client: &Client, generation: u64) -> Result<Self, BucketError> {
        let (mut segments, mut index_objects, log_objects) = tokio::try_join!(biased; client.list(Folder::Segments), client.list(Folder::Index), client.list(Folder::Log))?;
        for objects in [&mut segments, &mut index_objects] {
            objects.retain(|number, _| *number < first_number(generation + 1));
        }
        Ok(Self {
            segments,
            index_objects: index_objects.into_keys().collect(),
            first_unlisted_log_object: log_objects.last_key_value().map_or(0, |(last, _)| last + 1),
            log_objects: log_objects.into_iter().filter_map(|(number, size)| (size > 0).then_some(number)).collect(),
        })
    }

    /// `manifest` must have been committed by this server, and `segments` must be those that its index lists.
    pub async fn delete_unneeded(
        &mut self,
        client: &Client,
        manifest: &Manifest,
        segments: &BTreeSet<u64>,
    ) -> Result<(), BucketError> {
        let (first_log, index_objects) = (manifest.first_log_object, manifest.index_numbers().collect::<BTreeSet<_>>());
        let log = self.log_objects.range(..first_log).copied().chain(self.first_unlisted_log_object..first_log);
        let mut keys: Vec<String> = log.map(|number| Folder::Log.key(number)).collect();
        keys.extend(self.index_objects.difference(&index_objects).map(|&number| Folder::Index.key(number)));
        let dead = self.segments.keys().filter(|number| !segments.contains(number));
        keys.extend(dead.map(|&number| Folder::Segments.key(number)));

        client.with_patience(Some(DELETE_PATIENCE)).delete(&keys).await?;
        self.log_objects.retain(|number| *number >= first_log);
        self.first_unlisted_log_object = self.first_unlisted_log_object.max(first_log);
        self.index_objects.retain(|number| index_objects.contains(number));
        self.segments.retain(|number, _| segments.contains(number));
        Ok(())
    }
}
