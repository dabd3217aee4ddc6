//! The flags for object storage, and the clouds' own variables.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};
use percent_encoding::percent_decode_str;
use reqwest::Url;

use super::values;
use crate::bom;
use crate::store::bucket::{Ack, Cloud, Location, Settings};

const URL_FORMS: &str =
    "--object-store takes s3://bucket/prefix, gs://bucket/prefix, az://container/prefix or file:///folder";
/// Each 4 MiB of it holds a file open.
const MAX_BACKLOG_BYTES: usize = 16 << 30;

/// Each set of variables from which the library takes credentials, the usual one first.
const AMAZON_CREDENTIALS: [&[&str]; 4] = [
    &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"],
    &["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"],
    &["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"],
    &["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"],
];
const GOOGLE_CREDENTIALS: [&[&str]; 4] = [
    &["GOOGLE_APPLICATION_CREDENTIALS"],
    &["GOOGLE_SERVICE_ACCOUNT"],
    &["GOOGLE_SERVICE_ACCOUNT_PATH"],
    &["GOOGLE_SERVICE_ACCOUNT_KEY"],
];
const AZURE_CREDENTIALS: [&[&str]; 5] = [
    &["AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT_KEY"],
    &["AZURE_STORAGE_ACCESS_KEY"],
    &["AZURE_STORAGE_SAS_KEY"],
    &["AZURE_CLIENT_ID", "AZURE_TENANT_ID", "AZURE_CLIENT_SECRET"],
    &["AZURE_CLIENT_ID", "AZURE_TENANT_ID", "AZURE_FEDERATED_TOKEN_FILE"],
];

/// Which bucket to use.
#[derive(Args)]
#[command(next_help_heading = "Object storage")]
pub struct BucketUrl {
    /// The bucket that holds a copy of the data directory: s3://bucket/prefix, gs://…, az://… or file:///folder
    #[arg(long, env = "DS_OBJECT_STORE", value_name = "URL")]
    object_store: Option<String>,
    /// Without credentials in the environment, ask the cloud's metadata service for this machine's
    #[arg(long, env = "DS_INSTANCE_CREDENTIALS", value_parser = BoolishValueParser::new())]
    instance_credentials: bool,
}

/// How a server uses it.
#[derive(Args)]
#[command(next_help_heading = "Object storage")]
pub struct BucketFlags {
    #[command(flatten)]
    url: BucketUrl,
    /// What an acknowledgement waits for
    #[arg(long, env = "DS_ACK", value_name = "WHAT", default_value = "disk", ignore_case = true)]
    ack: AckFlag,
    /// Keep about this much of the streams' data on the disk, and read the rest from the bucket
    #[arg(long, env = "DS_DISK_BUDGET", value_name = "SIZE", value_parser = values::size)]
    disk_budget: Option<usize>,
    /// With --ack disk, how often new writes are uploaded [default: 1s]
    #[arg(long, env = "DS_UPLOAD_INTERVAL", value_name = "TIME", value_parser = values::duration)]
    upload_interval: Option<Duration>,
    /// Writes get 503 while the bucket is behind by this much [default: 256MiB]
    #[arg(long, env = "DS_MAX_UPLOAD_BACKLOG", value_name = "SIZE", value_parser = backlog)]
    max_upload_backlog: Option<usize>,
    /// How often the last traces of deleted data are removed from the bucket [default: 24h]
    #[arg(long, env = "DS_PURGE_INTERVAL", value_name = "TIME", value_parser = values::duration)]
    purge_interval: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum AckFlag {
    /// The sync of the data directory
    Disk,
    /// The upload to the bucket too
    ObjectStore,
}

fn backlog(text: &str) -> Result<usize, String> {
    Some(values::size(text)?)
        .filter(|&bytes| bytes <= MAX_BACKLOG_BYTES)
        .ok_or_else(|| "it may be at most 16GiB".into())
}

impl BucketFlags {
    pub fn is_given(&self) -> bool {
        self.url.is_given()
    }

    pub fn resolve(self, data_dir: Option<&Path>) -> Result<Option<Settings>, String> {
        if self.url.is_given() && data_dir.is_none() {
            return Err(
                "--object-store needs --data-dir, which may be new: the bucket holds a copy of that directory".into()
            );
        }
        let Some(defaults) = self.url.resolve(data_dir, true)? else {
            let given = [
                ("--ack object-store", self.ack == AckFlag::ObjectStore),
                ("--disk-budget", self.disk_budget.is_some()),
                ("--upload-interval", self.upload_interval.is_some()),
                ("--max-upload-backlog", self.max_upload_backlog.is_some()),
                ("--purge-interval", self.purge_interval.is_some()),
            ];
            let stray = given.into_iter().find(|(_, is_given)| *is_given);
            return stray.map_or(Ok(None), |(flag, _)| Err(format!("{flag} needs --object-store")));
        };
        Ok(Some(Settings {
            ack: if self.ack == AckFlag::ObjectStore { Ack::Bucket } else { Ack::Disk },
            disk_budget: self.disk_budget.map(|bytes| bytes as u64),
            upload_interval: self.upload_interval.unwrap_or(defaults.upload_interval),
            max_backlog: self.max_upload_backlog.map_or(defaults.max_backlog, |bytes| bytes as u64),
            purge_interval: self.purge_interval.unwrap_or(defaults.purge_interval),
            ..defaults
        }))
    }
}

impl BucketUrl {
    /// An empty flag overrides the variable.
    pub fn is_given(&self) -> bool {
        self.object_store.as_ref().is_some_and(|url| !url.trim().is_empty())
    }

    /// A folder that stands in for a bucket is created if it `may_be_new`. Errors leave a malformed URL out, since it may
    /// hold a secret.
    pub fn resolve(&self, data_dir: Option<&Path>, may_be_new: bool) -> Result<Option<Settings>, String> {
        let Some(text) = self.object_store.as_ref().filter(|_| self.is_given()) else { return Ok(None) };
        let url = Url::parse(text.trim()).map_err(|_| URL_FORMS)?;
        if url.authority().contains(['@', ':']) || url.query().is_some() || url.fragment().is_some() {
            return Err(format!("{URL_FORMS}; credentials and the endpoint go in variables, such as AWS_ENDPOINT_URL"));
        }
        let location = match url.scheme() {
            "file" => Location::Folder(folder(&url, data_dir, may_be_new)?),
            "s3" => self.in_cloud(Cloud::Amazon, &url)?,
            "gs" => self.in_cloud(Cloud::Google, &url)?,
            "az" => self.in_cloud(Cloud::Azure, &url)?,
            _ => return Err(URL_FORMS.into()),
        };
        let name = url.as_str().trim_end_matches('/').to_owned();
        let objects = location.connect().map_err(|cause| format!("cannot use the bucket {name}: {cause}"))?;
        Ok(Some(Settings::new(objects, name)))
    }

    fn in_cloud(&self, cloud: Cloud, url: &Url) -> Result<Location, String> {
        let (family, sources) = match cloud {
            Cloud::Amazon => ("AWS_", &AMAZON_CREDENTIALS[..]),
            Cloud::Google => ("GOOGLE_", &GOOGLE_CREDENTIALS[..]),
            Cloud::Azure => ("AZURE_", &AZURE_CREDENTIALS[..]),
        };
        let (mut options, usual) = (variables(family)?, sources[0].join(" and "));
        // The library would otherwise ask the metadata service by itself, which hangs wherever there is none.
        let is_set = |wanted: &&str| options.iter().any(|(name, _)| name.eq_ignore_ascii_case(wanted));
        let has_credentials = sources.iter().any(|source| source.iter().all(is_set));
        if !has_credentials && !self.instance_credentials {
            return Err(format!(
                "{url} needs credentials; set {usual}, or give --instance-credentials to use this machine's role"
            ));
        }
        let mut is_plain = false;
        for (name, endpoint) in options.iter_mut().filter(|(name, _)| is_endpoint(name)) {
            let url = Url::parse(endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            let url = url.ok_or_else(|| {
                format!("{} must be a URL, such as https://host or http://127.0.0.1:9000", name.to_uppercase())
            })?;
            (*endpoint, is_plain) = (url.as_str().trim_end_matches('/').into(), is_plain || url.scheme() == "http");
        }
        options.extend(is_plain.then(|| ("allow_http".into(), "true".into())));
        let bucket = url.host_str().filter(|bucket| !bucket.is_empty()).ok_or(URL_FORMS)?.into();
        let prefix = percent_decode_str(url.path()).decode_utf8().map_err(|_| URL_FORMS)?.into();
        Ok(Location::Cloud { cloud, bucket, prefix, options })
    }
}

fn is_endpoint(name: &str) -> bool {
    let names = [
        "aws_endpoint",
        "aws_endpoint_url",
        "aws_endpoint_url_s3",
        "google_base_url",
        "azure_storage_endpoint",
        "azure_endpoint",
    ];
    names.contains(&name)
}

/// A cloud's variables, by their names in lower case. As with the server's own, an empty one counts as unset.
fn variables(family: &str) -> Result<Vec<(String, String)>, String> {
    let mut found = Vec::new();
    for (name, value) in std::env::vars_os() {
        let Some(name) = name.to_str().filter(|name| name.starts_with(family)) else { continue };
        let value = bom::trim(value.to_str().ok_or_else(|| format!("{name} is not UTF-8"))?);
        // These go into headers and host names.
        if ["_REGION", "_ACCESS_KEY_ID", "_TOKEN"].iter().any(|end| name.ends_with(end))
            && !value.bytes().all(|byte| byte.is_ascii_graphic())
        {
            return Err(format!("{name} holds a space, a line break or another character that it cannot have"));
        }
        found.extend((!value.is_empty()).then(|| (name.to_ascii_lowercase(), value.to_owned())));
    }
    // Where two names mean the same, the order of the environment must not decide between them.
    found.sort();
    Ok(found)
}

fn folder(url: &Url, data_dir: Option<&Path>, may_be_new: bool) -> Result<PathBuf, String> {
    let path = url
        .to_file_path()
        .map_err(|()| "a folder's URL has three slashes and its whole path, as in file:///mnt/bucket")?;
    let data_dir = data_dir.and_then(|path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok());
    let resolved = path.canonicalize().unwrap_or_else(|_| path.clone());
    if data_dir.is_some_and(|data_dir| data_dir.starts_with(&resolved) || resolved.starts_with(&data_dir)) {
        return Err("--object-store and --data-dir must not lie within each other".into());
    }
    let opened = if may_be_new { std::fs::create_dir_all(&path) } else { std::fs::read_dir(&path).map(drop) };
    opened.map(|()| path).map_err(|error| format!("cannot use the bucket {url}: {error}"))
}
