//! What nodes add to the catalog. All of it is encoded with `postcard`, so the order of fields and variants cannot change.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::protocol::{Name, Timestamp};
use crate::store::error::Error;
use crate::store::nats::bookkeeping::PlannedTask;
use crate::store::nats::errors::UNREADABLE;
use crate::store::nats::record::{self, Format};
use crate::store::nats::reply::Seq;

/// Something to do about a stream, from some time on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    #[serde(skip)]
    pub at: Timestamp,
    /// No two tasks have the same key, so the end of one can never be taken for that of another.
    nonce: u64,
    pub name: Name,
    pub work: Work,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Work {
    /// Whatever the stream needs. Its records know the task by this time.
    Planned(Timestamp),
    /// The same, for a stream whose records know of no task.
    Review,
    /// Drop the stream's claims for the fork of this name, if that was never created.
    Claim(Name),
    /// Purge a blob that was stored after the record `after`, if no record refers to it.
    Blob { id: u64, after: Seq },
}

impl Task {
    pub fn new(at: Timestamp, name: &Name, work: Work) -> Self {
        Self { at, nonce: fastrand::u64(..), name: name.clone(), work }
    }

    pub fn planned(PlannedTask { at, nonce }: PlannedTask, name: &Name) -> Self {
        Self { at, nonce: nonce.into(), name: name.clone(), work: Work::Planned(at) }
    }

    /// The whole task, in a form that sorts by its time.
    pub fn key(&self) -> Result<Bytes, Error> {
        postcard::to_extend(self, self.at.0.to_be_bytes().to_vec()).map(Bytes::from).or(Err(UNREADABLE))
    }

    pub fn from_key(key: &[u8]) -> Result<Self, Error> {
        let (at, rest) = key.split_first_chunk().ok_or(UNREADABLE)?;
        Ok(Self { at: Timestamp(u64::from_be_bytes(*at)), ..postcard::from_bytes(rest).or(Err(UNREADABLE))? })
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Entry {
    pub name: Option<Name>,
    /// A task's key, and whether it is added or cancelled.
    pub task: Option<(Bytes, bool)>,
}

/// An entry of formats 1 and 2, in which every node kept all of them in memory, and looked after every stream.
#[derive(Deserialize)]
struct EarlierEntry {
    name: Name,
    exists: bool,
}

impl Entry {
    pub fn encode(&self) -> Result<Bytes, Error> {
        record::encode_as(Format::Third, self)
    }

    /// A stream of an earlier format has no task yet, and gets one that finds out what it needs.
    pub fn decode(payload: &[u8], now: Timestamp) -> Result<Self, Error> {
        match payload.first() {
            // This is a probe.
            None => Ok(Self::default()),
            Some(&format) if format >= Format::Third as u8 => record::decode(payload),
            Some(_) => match record::decode(payload)? {
                EarlierEntry { exists: false, .. } => Ok(Self::default()),
                EarlierEntry { name, .. } => {
                    let task = Task::new(now, &name, Work::Review);
                    Ok(Self { name: Some(name), task: Some((task.key()?, true)) })
                }
            },
        }
    }
}
