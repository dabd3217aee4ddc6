//! What a subscription was asked to be.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::failure::invalid;
use crate::http::Problem;
use crate::protocol::Name;

const LEASE_MILLIS: RangeInclusive<u64> = 1000..=600_000;
const DEFAULT_LEASE_MILLIS: u64 = 30_000;
pub const MAX_EXPLICIT_STREAMS: usize = 10_000;
const MAX_TEXT_BYTES: usize = 4096;
const MAX_PATTERN_SEGMENTS: usize = 32;

/// This is normalised, so that two requests for the same subscription are equal.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spec {
    pub delivery: Delivery,
    pub pattern: Option<Name>,
    pub streams: BTreeSet<Name>,
    pub lease_ttl_ms: u64,
    pub description: Option<String>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Delivery {
    Webhook(String),
    PullWake(Name),
}

#[derive(Deserialize)]
pub struct SpecRequest {
    #[serde(rename = "type")]
    kind: Kind,
    pattern: Option<String>,
    streams: Option<Vec<String>>,
    webhook: Option<Webhook>,
    wake_stream: Option<String>,
    lease_ttl_ms: Option<u64>,
    description: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Kind {
    Webhook,
    PullWake,
}

#[derive(Deserialize)]
struct Webhook {
    url: String,
}

impl SpecRequest {
    pub fn normalise(self, root: &str) -> Result<Spec, Problem> {
        let texts = [self.description.as_ref(), self.webhook.as_ref().map(|webhook| &webhook.url)];
        if texts.iter().flatten().any(|text| text.len() > MAX_TEXT_BYTES) {
            return Err(invalid(format!("description and webhook.url may have {MAX_TEXT_BYTES} bytes each")));
        }
        let delivery = match (self.kind, self.webhook, self.wake_stream) {
            (Kind::Webhook, Some(webhook), _) => Delivery::Webhook(webhook.url),
            (Kind::Webhook, None, _) => return Err(invalid("a webhook subscription needs webhook.url")),
            (Kind::PullWake, _, Some(path)) => Delivery::PullWake(stream_name(&path, root)?),
            (Kind::PullWake, _, None) => return Err(invalid("a pull-wake subscription needs wake_stream")),
        };
        let spec = Spec {
            delivery,
            pattern: self.pattern.map(|text| pattern(&text, root)).transpose()?,
            streams: stream_names(&self.streams.unwrap_or_default(), root)?,
            lease_ttl_ms: self.lease_ttl_ms.unwrap_or(DEFAULT_LEASE_MILLIS),
            description: self.description,
        };
        if spec.pattern.is_none() && spec.streams.is_empty() {
            return Err(invalid("a subscription needs a pattern, or streams, or both"));
        }
        if !LEASE_MILLIS.contains(&spec.lease_ttl_ms) {
            return Err(invalid("lease_ttl_ms must be from 1000 to 600000"));
        }
        spec.check_linkable(&spec.streams)?;
        Ok(spec)
    }
}

impl Spec {
    /// A subscription never links its own wake stream, because each wake event would cause another wake.
    pub fn is_own_wake_stream(&self, name: &Name) -> bool {
        matches!(&self.delivery, Delivery::PullWake(own) if own == name)
    }

    pub fn check_linkable(&self, names: &BTreeSet<Name>) -> Result<(), Problem> {
        match names.iter().find(|name| self.is_own_wake_stream(name)) {
            Some(name) => Err(invalid(format!("{name} is the subscription's wake_stream, so it cannot be linked too"))),
            None => Ok(()),
        }
    }
}

/// A path in a body is a name as it is, not percent-encoded. A leading slash is allowed.
pub fn stream_name(path: &str, root: &str) -> Result<Name, Problem> {
    let refuse = |cause: &dyn std::fmt::Display| {
        invalid(format!("{:?} cannot be used: {cause}", &path[..path.floor_char_boundary(100)]))
    };
    if !root.is_empty() && path.strip_prefix(root).is_some_and(|rest| rest.starts_with('/')) {
        return Err(refuse(&"leave out the stream root"));
    }
    match Name::new(path.strip_prefix('/').unwrap_or(path)) {
        Ok(name) if name.is_reserved() => Err(refuse(&"__ds is reserved for the server")),
        name => name.map_err(|refusal| refuse(&refusal)),
    }
}

pub fn stream_names(paths: &[String], root: &str) -> Result<BTreeSet<Name>, Problem> {
    if paths.len() > MAX_EXPLICIT_STREAMS {
        return Err(too_many_streams());
    }
    paths.iter().map(|path| stream_name(path, root)).collect()
}

pub fn too_many_streams() -> Problem {
    invalid(format!("a subscription may name {MAX_EXPLICIT_STREAMS} streams; cover more with a pattern"))
}

fn pattern(text: &str, root: &str) -> Result<Name, Problem> {
    let pattern = stream_name(text, root)?;
    let mut segments = pattern.as_str().split('/');
    if segments.clone().count() > MAX_PATTERN_SEGMENTS {
        return Err(invalid(format!("a pattern may have {MAX_PATTERN_SEGMENTS} segments")));
    }
    if segments.any(|segment| segment.contains('*') && !matches!(segment, "*" | "**")) {
        return Err(invalid("in a pattern, * and ** must be whole segments, as in events/*"));
    }
    Ok(pattern)
}
