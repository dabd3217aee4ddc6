//! Buckets: a folder, or a prefix on the S3 server that `tests/with-s3` runs.

use std::process::{Command, Output};

use super::{DataDir, Relay, Server, binary, eventually, refusal_of};

/// `tests/with-s3` names its server in this variable. Without it, the tests use folders alone.
pub const S3_ENDPOINT: &str = "S3_ENDPOINT";

pub struct Bucket {
    pub url: String,
    folder: Option<DataDir>,
    endpoint: Option<String>,
}

impl Bucket {
    pub fn in_folder() -> Self {
        Self::in_existing(DataDir::new())
    }

    pub fn in_existing(folder: DataDir) -> Self {
        Self { url: format!("file://{}", folder.as_str()), folder: Some(folder), endpoint: None }
    }

    pub fn on_s3() -> Self {
        let endpoint = std::env::var(S3_ENDPOINT).expect("tests/with-s3 sets S3_ENDPOINT");
        Self { url: format!("s3://streams/tests/{:016x}", fastrand::u64(..)), folder: None, endpoint: Some(endpoint) }
    }

    /// A prefix on the S3 server, and a relay through which all requests for it go.
    pub fn behind_relay() -> (Self, Relay) {
        let bucket = Self::on_s3();
        let relay = Relay::start(bucket.endpoint.clone().unwrap());
        (Self { endpoint: Some(relay.origin.clone()), ..bucket }, relay)
    }

    pub fn folder(&self) -> &DataDir {
        self.folder.as_ref().unwrap()
    }

    /// The binary, with a command or none, and with this bucket.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = binary();
        command.args(arguments).args(["--object-store", &self.url]);
        if let Some(endpoint) = &self.endpoint {
            let [id, secret] = ["S3_KEY_ID", "S3_SECRET"].map(|name| std::env::var(name).unwrap());
            command.envs([
                ("AWS_ENDPOINT_URL", endpoint),
                ("AWS_ACCESS_KEY_ID", &id),
                ("AWS_SECRET_ACCESS_KEY", &secret),
            ]);
        }
        command
    }

    pub fn serve(&self, data: &DataDir, flags: &[&str]) -> Server {
        Server::spawn(&mut self.command(flags), Some(data))
    }

    /// A server on an empty directory.
    pub fn restore(&self, flags: &[&str]) -> Server {
        self.serve(&DataDir::new(), flags)
    }

    pub fn refusal(&self, data: &DataDir) -> String {
        refusal_of(&mut self.command(&["--port", "0", "--data-dir", data.as_str(), "--log-level", "error"]))
    }

    /// Whether `durable-streams check` is content, and what it prints.
    pub fn check(&self) -> (bool, String) {
        let Output { status, stdout, stderr } = self.command(&["check"]).output().unwrap();
        (status.success(), String::from_utf8([stdout, stderr].concat()).unwrap())
    }
}

impl Server {
    pub async fn has_uploaded(&self) {
        eventually("the bucket had every write", async || self.metric("object_store_lag_seconds").await == 0.0).await;
    }

    /// The bucket then has every write in its segments and its index.
    pub async fn has_checkpointed_the_bucket(&self) {
        self.has_uploaded().await;
        eventually("the bucket had a checkpoint", async || self.metric("object_store_backlog_bytes").await == 0.0)
            .await;
    }
}
