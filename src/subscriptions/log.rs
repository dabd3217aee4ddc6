//! A subscription as it is stored: a JSON stream of records, each with the wake and the links that changed.
//!
//! A record with the [`Origin`] has every link, and what comes before it is trimmed. One is written whenever the
//! records since the last outweigh it. The names of the fields here, and of the types in them, are a stored format.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::spec::Spec;
use super::state::{Link, State, Wake};
use crate::protocol::{AppendRequest, ContentType, CreateRequest, Name, Offset, Start, StreamId, Timestamp, json};
use crate::store::{Error, Store};

pub const PREFIX: &str = "__ds/subscriptions/";
const LEAST_REWRITE_BYTES: u64 = 16 << 10;
/// After a load, the size of the last whole record is estimated from its number of links.
const BYTES_PER_LINK: u64 = 256;
const UNREADABLE: Error = Error::Internal("a subscription's stored state cannot be decoded");

/// What is fixed when a subscription is created.
#[derive(Clone, Serialize, Deserialize)]
pub struct Origin {
    pub spec: Spec,
    pub created_at: Timestamp,
    /// Where its creator reached the server, for callbacks to do the same.
    pub base_url: String,
    /// Whether a final `**` must match a segment, since the creator had no rights to the stream before it.
    pub is_strictly_below: bool,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    #[serde(skip_serializing_if = "Option::is_none")]
    origin: Option<Origin>,
    wake: Wake,
    links: BTreeMap<Name, Option<Link>>,
}

impl Entry {
    fn whole(origin: &Origin, state: &State) -> Self {
        let links = state.links.iter().map(|(name, link)| (name.clone(), Some(*link))).collect();
        Self { origin: Some(origin.clone()), wake: state.wake.clone(), links }
    }

    fn encode(&self) -> Result<bytes::Bytes, Error> {
        Ok(serde_json::to_vec(self).map_err(|_| Error::Internal("a subscription's state cannot be encoded"))?.into())
    }
}

pub struct Log {
    name: Name,
    id: StreamId,
    tail: Offset,
    stored_wake: Wake,
    /// The position beyond which the next record is a whole one.
    rewrite_at: u64,
}

pub fn stream_of(id: &str) -> Name {
    Name::stored(&format!("{PREFIX}{id}"))
}

/// The id of the subscription, if the stream is a log.
pub fn id_of(stream: &Name) -> Option<&str> {
    stream.as_str().strip_prefix(PREFIX)
}

impl Log {
    /// Returns false if another node created the log first.
    pub async fn create(store: &Arc<Store>, id: &str, origin: &Origin, state: &State) -> Result<bool, Error> {
        let request = CreateRequest {
            content_type: Some(ContentType::json()),
            body: Entry::whole(origin, state).encode()?,
            ..CreateRequest::default()
        };
        store.create(&stream_of(id), request).await.map(|created| created.is_new)
    }

    pub async fn load(store: &Arc<Store>, id: &str) -> Result<(Self, Origin, State), Error> {
        let name = stream_of(id);
        let mut reader = store.open(&name).await?;
        let view = reader.view().live()?;
        let stored = reader.read_all(view.earliest..view.tail).await?;
        let records: Vec<Entry> = serde_json::from_slice(&json::to_array(&stored)).map_err(|_| UNREADABLE)?;
        let (mut origin, mut state, first_links) =
            (None, State::default(), records.first().map_or(0, |first| first.links.len()));
        for record in records {
            if record.origin.is_some() {
                (origin, state) = (record.origin, State::default());
            }
            state.wake = record.wake;
            record.links.into_iter().for_each(|(name, link)| state.set_link(&name, link));
        }
        state.unsaved.clear();
        let rewrite_at = view.earliest + LEAST_REWRITE_BYTES + BYTES_PER_LINK * first_links as u64;
        let (id, tail) = (reader.config().original_id(), reader.config().offset(view.tail));
        let log = Self { name, id, tail, stored_wake: state.wake.clone(), rewrite_at };
        Ok((log, origin.ok_or(UNREADABLE)?, state))
    }

    pub fn id(&self) -> StreamId {
        self.id
    }

    /// Whether nobody else has written since this was loaded.
    pub async fn is_current(&self, store: &Arc<Store>) -> Result<bool, Error> {
        let reader = store.open(&self.name).await?;
        Ok(reader.config().offset(reader.view().tail) == self.tail)
    }

    /// Fails if anybody else has written since this was loaded.
    pub async fn save(&mut self, store: &Arc<Store>, origin: &Origin, state: &mut State) -> Result<(), Error> {
        if state.unsaved.is_empty() && state.wake == self.stored_wake {
            return Ok(());
        }
        let (start, is_whole, changed) =
            (self.tail, self.tail.position > self.rewrite_at, std::mem::take(&mut state.unsaved));
        let record = if is_whole {
            Entry::whole(origin, state)
        } else {
            let links = changed.into_iter().map(|name| (name.clone(), state.links.get(&name).copied())).collect();
            Entry { origin: None, wake: state.wake.clone(), links }
        };
        let request = AppendRequest {
            content_type: Some(ContentType::json()),
            body: record.encode()?,
            only_at: Some(start),
            ..AppendRequest::default()
        };
        (self.tail, self.stored_wake) = (store.append(&self.name, request).await?.tail, record.wake);
        if is_whole {
            self.rewrite_at = self.tail.position + (self.tail.position - start.position).max(LEAST_REWRITE_BYTES);
            store.trim(&self.name, Start::At(start)).await?;
        }
        Ok(())
    }
}
