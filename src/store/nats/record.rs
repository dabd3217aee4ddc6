//! The messages of a stream. Each is a byte with the format's version, and then `postcard`.
//!
//! What does not fit in a record is stored first, as a blob of parts on a subject of its own, and counts only once a
//! record refers to it. That is so for a large append, and for large tables of producers and forks.

use std::sync::Arc;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::errors::UNREADABLE;
use super::reply::Seq;
use crate::protocol::table::{Table, TableChanges, with_changes};
use crate::protocol::{
    Claim, Claims, Config, Life, Name, OffsetIds, Position, Producers, Progress, State, StreamId, Tables,
};
use crate::store::error::Error;

/// The number of a message's format. A message has the lowest that describes it, and the catalog's metadata has the
/// highest that any may have.
#[derive(Clone, Copy)]
pub enum Format {
    First = 1,
    /// The record of a stream that has extras, or was imported. It is encoded like any other, but a release that ignored
    /// either would lose data or give wrong offsets.
    Extras = 2,
}

impl Format {
    pub fn is_known(number: usize) -> bool {
        (Self::First as usize..=Self::Extras as usize).contains(&number)
    }
}

const USUAL_BYTES: usize = 512;

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    /// It comes first, so that it can be read alone.
    pub name: Name,
    /// Tells its writer whether a message whose answer was lost is its own.
    pub nonce: u64,
    pub previous: Seq,
    /// The record that created the stream, unless that is this one.
    pub first: Option<Seq>,
    /// The last record before this one whose data is a blob.
    pub earlier_blob: Option<Seq>,
    /// Where its data starts. It ends at the state's tail.
    pub start: Position,
    pub data: Data,
    /// None if no stream of this name is remembered.
    pub config: Option<Config>,
    /// It lacks its producers and claims, which follow from the next three fields.
    pub state: State,
    /// The tables as they once were. The two lists say how they have changed since.
    pub tables_blob: Option<Blob>,
    pub producers: TableChanges<Box<[u8]>, Progress>,
    pub forks: TableChanges<ForkId, Claim>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Data {
    Inline(Vec<Piece>),
    /// Each part is a piece.
    Blob(Blob),
}

/// A chunk without its position.
#[derive(Clone, Serialize, Deserialize)]
pub struct Piece {
    pub data: Bytes,
    pub boundaries: Bytes,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    pub id: u64,
    /// Each part's message, and how many bytes of the whole it has.
    pub parts: Vec<(Seq, u32)>,
}

/// A claim has its fork's identity here, so that making or dropping it can be repeated.
pub type ForkId = (Name, StreamId);

/// A stream's producers and forks, as a blob holds them.
#[derive(Default, Serialize, Deserialize)]
pub struct StoredTables {
    pub producers: Table<Box<[u8]>, Progress>,
    pub forks: Table<ForkId, Claim>,
    /// The claims of those forks. They are counted once, so that no round has to go through all forks.
    #[serde(skip)]
    pub claims: Claims,
}

impl StoredTables {
    pub fn decode(blob: &[u8]) -> Result<Self, Error> {
        let mut tables: Self = decode(blob)?;
        tables.forks.values().for_each(|claim| tables.claims.replace(None, Some(*claim)));
        Ok(tables)
    }
}

impl Record {
    pub fn encode(&self) -> Result<Bytes, Error> {
        let is_plain = self.state.extras.is_empty() && !OffsetIds::are_stored_in(&self.state.attributes);
        encode_as(if is_plain { Format::First } else { Format::Extras }, self)
    }
}

pub fn encode(value: &impl Serialize) -> Result<Bytes, Error> {
    encode_as(Format::First, value)
}

fn encode_as(format: Format, value: &impl Serialize) -> Result<Bytes, Error> {
    let mut message = Vec::with_capacity(USUAL_BYTES);
    message.push(format as u8);
    postcard::to_extend(value, message).map(Bytes::from).map_err(|_| UNREADABLE)
}

pub fn decode<T: DeserializeOwned>(message: &[u8]) -> Result<T, Error> {
    match message.split_first() {
        Some((&format, encoded)) if Format::is_known(format.into()) => {
            postcard::from_bytes(encoded).or(Err(UNREADABLE))
        }
        Some(_) => Err(Error::Internal("a message in JetStream has the format of a later release; upgrade this node")),
        None => Err(UNREADABLE),
    }
}

/// A stream's last record.
pub struct Head {
    pub seq: Seq,
    pub record: Record,
    /// The contents of the record's `tables_blob`.
    pub base: Arc<StoredTables>,
}

impl Head {
    /// The head of a name that has no record.
    pub fn none(name: &Name) -> Self {
        let record = Record {
            name: name.clone(),
            nonce: 0,
            previous: 0,
            first: None,
            earlier_blob: None,
            start: 0,
            data: Data::Inline(Vec::new()),
            config: None,
            state: State::absent(),
            tables_blob: None,
            producers: Vec::new(),
            forks: Vec::new(),
        };
        Self { seq: 0, record, base: Arc::default() }
    }

    /// None unless the name is taken.
    pub fn config(&self) -> Option<&Config> {
        self.record.config.as_ref().filter(|_| self.record.state.view.life != Life::Absent)
    }

    pub fn id(&self) -> Option<StreamId> {
        self.config().map(|config| config.id)
    }

    pub fn first(&self) -> Seq {
        self.record.first.unwrap_or(self.seq)
    }

    /// The stream's whole state. This costs as much as the record's lists of changes, whatever the size of the tables.
    pub fn state(&self) -> State {
        let Self { base, record, .. } = self;
        let (mut state, mut claims) = (record.state.clone(), base.claims.clone());
        record.forks.iter().for_each(|(fork, claim)| claims.replace(base.forks.get(fork).copied(), *claim));
        state.replace_tables(Tables { producers: Producers(with_changes(&base.producers, &record.producers)), claims });
        state
    }

    /// Which fork makes each of the state's claims.
    pub fn forks(&self) -> Table<ForkId, Claim> {
        with_changes(&self.base.forks, &self.record.forks)
    }

    pub fn heap_bytes(&self) -> usize {
        let Self { base, record, .. } = self;
        size_of::<Self>()
            + 160 * (base.producers.len() + base.forks.len() + record.producers.len() + record.forks.len())
    }
}
