//! What JetStream replies.

use async_nats::Message;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::Deserialize;
use serde_json::Value;

const NO_MESSAGE: u32 = 10037;

/// A message's number in its shard. Zero stands for no message.
pub type Seq = u64;

pub struct Stored {
    pub seq: Seq,
    pub subject: String,
    pub payload: Bytes,
}

/// A reply of JetStream's API. One type serves for every request, so most fields are optional.
#[derive(Deserialize)]
pub struct Reply {
    pub error: Option<ApiError>,
    pub seq: Option<Seq>,
    /// How many messages a batch had.
    pub count: Option<u64>,
    message: Option<Encoded>,
    pub config: Option<Value>,
    pub cluster: Option<Placement>,
}

/// The servers that hold a JetStream stream.
#[derive(Deserialize)]
pub struct Placement {
    pub leader: Option<String>,
    /// The others.
    #[serde(default)]
    pub replicas: Vec<Replica>,
}

#[derive(Deserialize)]
pub struct Replica {
    pub name: String,
    #[serde(default)]
    pub current: bool,
    #[serde(default)]
    pub offline: bool,
}

#[derive(Deserialize)]
pub struct ApiError {
    #[serde(default)]
    pub err_code: u32,
    #[serde(default)]
    pub description: String,
}

#[derive(Deserialize)]
struct Encoded {
    seq: Seq,
    subject: String,
    #[serde(default)]
    data: String,
}

impl Reply {
    pub fn of(reply: &Message) -> Option<Self> {
        serde_json::from_slice(&reply.payload).ok()
    }

    /// The message that a get has found, if any. The outer `None` means that this does not answer a get at all.
    pub fn into_found(self) -> Option<Option<Stored>> {
        match (self.message, self.error) {
            (Some(Encoded { seq, subject, data }), None) => {
                Some(Some(Stored { seq, subject, payload: STANDARD.decode(data).ok()?.into() }))
            }
            (_, error) => error.filter(|error| error.err_code == NO_MESSAGE).map(|_| None),
        }
    }
}
