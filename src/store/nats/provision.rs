//! Making the JetStream streams, or finding them as an earlier node has made them.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::errors::UPGRADE_BLOCKED;
use super::node::Node;
use super::record::Format;
use super::reply::Reply;
use super::shard::Shard;

const RETRY_PAUSE: Duration = Duration::from_millis(250);
const SILENCE_BEFORE_UPGRADE: Duration = Duration::from_secs(3);
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
/// The first version of NATS with expiring messages and batched direct gets.
const LEAST_VERSION: (i64, i64) = (2, 11);
/// The first version of NATS whose atomic batches are used, since those of earlier versions have faults.
const BATCHING_VERSION: (i64, i64) = (2, 15);
const LEAST_PAYLOAD_BYTES: usize = 1 << 20;

const NO_STREAM: u32 = 10059;
/// JetStream has no leader yet, or too few of its servers have joined.
const TRANSIENT: [u32; 4] = [10005, 10008, 10009, 10023];
const NO_CLUSTER: u32 = 10074;
const MAX_BYTES_REQUIRED: u32 = 10113;

enum ProvisionError {
    Transient(String),
    Permanent(String),
    UpgradeBlocked,
}

impl Node {
    /// Running out of time is no error. The node then serves without its shards, and goes on trying.
    pub(super) async fn provision_until(&self, deadline: Instant) -> Result<(), String> {
        loop {
            let outcome = self.provision().await;
            // A request that is not allowed gets no answer, which would pass for an outage.
            self.check_permissions()?;
            match outcome {
                Ok(shards) => return self.shards.set(shards).or(Ok(())),
                Err(ProvisionError::Permanent(cause)) => return Err(cause),
                // This can take any time, so the node starts to answer at once.
                Err(ProvisionError::UpgradeBlocked) => {
                    if !self.is_upgrade_blocked.swap(true, Relaxed) {
                        tracing::warn!("requests get 503 for now: {UPGRADE_BLOCKED}");
                    }
                    return Ok(());
                }
                Err(ProvisionError::Transient(cause)) if Instant::now() >= deadline => {
                    tracing::warn!("requests get 503 until JetStream is ready: {cause}");
                    return Ok(());
                }
                Err(ProvisionError::Transient(_)) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// The catalog is made last, so where it exists a shard that is missing has been lost, and is not made anew.
    async fn provision(&self) -> Result<Vec<Shard>, ProvisionError> {
        self.check_server()?;
        let (settings, catalog) = (&self.settings, &self.catalog.shard);
        let shards =
            |count: usize| (0..count).map(|number| Shard::new(&self.connection, &settings.prefix, &number.to_string()));
        let Some(config) = call(catalog, "INFO", json!({})).await? else {
            let shards: Vec<Shard> = shards(settings.shards).collect();
            let live = format!("{}.live.{{{{wildcard(1)}}}}.{{{{wildcard(2)}}}}", settings.prefix);
            let republish =
                |shard: &Shard| json!({ "republish": { "src": format!("{}.*.*.r", shard.subjects), "dest": live } });
            // One after another, so that JetStream spreads their leaders.
            for shard in &shards {
                self.create_shard(shard, republish(shard)).await?;
            }
            let metadata = json!({ "format": number_of(Format::Third), "shards": settings.shards.to_string() });
            self.create_shard(catalog, json!({ "max_msgs_per_subject": 1, "metadata": metadata })).await?;
            self.try_permissions(&shards).await;
            return Ok(shards);
        };
        let number = |key: &str| config["metadata"][key].as_str()?.parse::<usize>().ok();
        let count = number("shards")
            .filter(|&count| count > 0 && number("format").is_some_and(Format::is_known))
            .ok_or_else(|| {
                ProvisionError::Permanent(format!(
                    "the JetStream stream {} is not of this version; upgrade, or choose another --nats-prefix",
                    catalog.name
                ))
            })?;
        let check = async |shard: Shard| match call(&shard, "INFO", json!({})).await? {
            Some(_) => Ok(shard),
            None => {
                Err(ProvisionError::Permanent(format!("the JetStream stream {} is missing; restore it", shard.name)))
            }
        };
        let shards = try_join_all(shards(count).map(check)).await?;
        let needs_upgrade = number("format") != Some(Format::Third as usize);
        if needs_upgrade {
            self.check_upgrade_is_safe().await?;
        }
        self.try_permissions(&shards).await;
        if needs_upgrade {
            self.upgrade(config.clone()).await?;
        }
        if count != settings.shards || config["num_replicas"] != settings.replicas {
            tracing::warn!("the cluster keeps the {count} shards of {} replicas that it has", config["num_replicas"]);
        }
        Ok(shards)
    }

    /// A node of an earlier release would not understand the new records. It writes a probe every second, so this looks
    /// for those, and must come before this node writes any of its own.
    async fn check_upgrade_is_safe(&self) -> Result<(), ProvisionError> {
        if !self.settings.may_upgrade {
            let advice =
                "the cluster has the format of an earlier release; start a node of this one first, which upgrades it";
            return Err(ProvisionError::Permanent(advice.into()));
        }
        let catalog = &self.catalog.shard;
        let last_probe = async || {
            let last = catalog.last(&catalog.probes(), self.deadline()).await;
            last.map(|last| last.map(|probe| probe.seq)).map_err(|error| ProvisionError::Transient(error.to_string()))
        };
        let before = last_probe().await?;
        sleep(SILENCE_BEFORE_UPGRADE).await;
        if last_probe().await? == before { Ok(()) } else { Err(ProvisionError::UpgradeBlocked) }
    }

    /// Raises the format in the catalog's metadata, so that no earlier release starts on this cluster any more.
    async fn upgrade(&self, mut config: Value) -> Result<(), ProvisionError> {
        let catalog = &self.catalog.shard;
        self.check_permissions().map_err(ProvisionError::Permanent)?;
        // Probes that find no space leave no trace, so the silence would have proved nothing.
        if !matches!(catalog.barrier(self.deadline()).await, Ok(Some(_))) {
            return Err(ProvisionError::Transient(
                "the upgrade needs JetStream to take writes, and it may be full".into(),
            ));
        }
        config["metadata"]["format"] = number_of(Format::Third).into();
        call(catalog, "UPDATE", config).await?;
        tracing::info!("the cluster now has format {}", number_of(Format::Third));
        Ok(())
    }

    fn check_server(&self) -> Result<(), ProvisionError> {
        let client = &self.connection.client;
        let server = client.try_server_info().filter(|server| !server.version.is_empty());
        let server = server.ok_or(ProvisionError::Transient("no NATS server answers".into()))?;
        let (major, minor) = LEAST_VERSION;
        Err(ProvisionError::Permanent(match server {
            _ if !client.is_server_compatible(major, minor, 0) => {
                format!("NATS {} is older than {major}.{minor}", server.version)
            }
            _ if !server.jetstream && server.cluster.is_none() && self.settings.domain.is_none() => {
                "the NATS server has no JetStream; enable that".into()
            }
            _ if server.max_payload < LEAST_PAYLOAD_BYTES => {
                "the NATS server's max_payload is below its default of 1MB".into()
            }
            _ => return Ok(()),
        }))
    }

    async fn create_shard(&self, shard: &Shard, mut config: Value) -> Result<(), ProvisionError> {
        config["name"] = shard.name.as_str().into();
        config["subjects"] = json!([format!("{}.>", shard.subjects)]);
        config["num_replicas"] = self.settings.replicas.into();
        config["max_bytes"] = self.settings.max_bytes.map_or((-1).into(), Value::from);
        config["storage"] = "file".into();
        // At a limit, new messages must be refused, and no old ones dropped.
        config["discard"] = "new".into();
        (config["allow_direct"], config["allow_msg_ttl"]) = (true.into(), true.into());
        if self.connection.client.is_server_compatible(BATCHING_VERSION.0, BATCHING_VERSION.1, 0) {
            config["allow_atomic"] = true.into();
        }
        call(shard, "CREATE", config).await.map(drop)
    }
}

fn number_of(format: Format) -> String {
    (format as u8).to_string()
}

/// The stream's configuration, if it exists. The shard learns from it whether to send batches.
async fn call(shard: &Shard, verb: &str, body: Value) -> Result<Option<Value>, ProvisionError> {
    let answer = shard.call(verb, body, Instant::now() + CALL_TIMEOUT).await;
    let Reply { error, config, .. } = answer
        .map_err(|_| ProvisionError::Transient(format!("nothing answers {}", shard.api(&format!("STREAM.{verb}")))))?;
    if let Some(config) = &config {
        shard.publisher.configure(config["num_replicas"] != 1, config["allow_atomic"] == true);
    }
    match error {
        None => Ok(config),
        Some(error) if error.err_code == NO_STREAM && verb == "INFO" => Ok(None),
        Some(error) if error.err_code == NO_CLUSTER => Err(ProvisionError::Permanent(
            "the NATS server is alone, and cannot replicate; give --nats-replicas 1".into(),
        )),
        Some(error) if error.err_code == MAX_BYTES_REQUIRED => Err(ProvisionError::Permanent(
            "the account needs a limit for each JetStream stream; give --nats-max-bytes".into(),
        )),
        Some(error)
            if TRANSIENT.contains(&error.err_code)
                || error.description.contains("offline")
                || error.err_code == NO_STREAM =>
        {
            Err(ProvisionError::Transient(error.description))
        }
        Some(error) => Err(ProvisionError::Permanent(format!(
            "JetStream refuses the stream {}: {}",
            shard.name, error.description
        ))),
    }
}
