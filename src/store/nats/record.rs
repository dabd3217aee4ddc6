//! The messages of a stream. Each is a byte with the format's version, and then `postcard`.
//!
//! What does not fit in a record is stored first, as a blob of parts on a subject of its own, and counts only once a
//! record refers to it. That is so for a large append, and for large tables of producers and forks.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::bookkeeping::Bookkeeping;
use super::errors::UNREADABLE;
use super::reply::Seq;
use crate::protocol::table::{Table, TableChanges, with_changes};
use crate::protocol::{Claim, Claims, Config, Life, Name, Position, Producers, Progress, State, StreamId, Tables};
use crate::store::error::Error;

/// The number of a message's format. A message has the lowest that describes it, and the catalog's metadata has the
/// highest that any may have.
#[derive(Clone, Copy)]
pub enum Format {
    First = 1,
    /// Format 2 is encoded like the first. In this one a record is followed by its [`Bookkeeping`], and the catalog has
    /// tasks and sorted runs.
    Third = 3,
}

impl Format {
    pub fn is_known(number: usize) -> bool {
        (Self::First as usize..=Self::Third as usize).contains(&number)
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
    /// The tables as they once were, if they are too large for a record. The two lists say how they have changed since,
    /// or since the record before, if the bookkeeping has a chain of changes.
    pub tables_blob: Option<Blob>,
    pub producers: TableChanges<Box<[u8]>, Progress>,
    pub forks: TableChanges<ForkId, Claim>,
    #[serde(skip)]
    pub bookkeeping: Bookkeeping,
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

/// A stream's producers and forks. A blob holds them in this form.
#[derive(Clone, Default, Serialize, Deserialize)]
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

    pub fn entries(&self) -> usize {
        self.producers.len() + self.forks.len()
    }

    /// This costs as much as the record's lists, whatever the size of the tables.
    pub fn apply(&mut self, record: &Record) {
        record.forks.iter().for_each(|(fork, claim)| self.claims.replace(self.forks.get(fork).copied(), *claim));
        self.producers = with_changes(&self.producers, &record.producers);
        self.forks = with_changes(&self.forks, &record.forks);
    }
}

impl Record {
    /// The record of a name that has none.
    pub fn none(name: &Name) -> Self {
        Self {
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
            bookkeeping: Bookkeeping::default(),
        }
    }

    pub fn encode(&self) -> Result<Bytes, Error> {
        encode_as(Format::Third, &(self, &self.bookkeeping))
    }

    pub fn decode(message: &[u8]) -> Result<Self, Error> {
        let record = match message.first() == Some(&(Format::Third as u8)) {
            true => decode(message).map(|(record, bookkeeping)| Self { bookkeeping, ..record })?,
            false => Self { bookkeeping: Bookkeeping::unknown(), ..decode(message)? },
        };
        record.config.iter().for_each(|config| record.state.load_offset_ids(config, StreamId::default()));
        Ok(record)
    }

    /// The last record up to this one, which has the number `seq`, whose data is a blob.
    pub fn last_blob(&self, seq: Seq) -> Option<Seq> {
        if matches!(self.data, Data::Blob(_)) { Some(seq) } else { self.earlier_blob }
    }
}

pub fn encode(value: &impl Serialize) -> Result<Bytes, Error> {
    encode_as(Format::First, value)
}

pub fn encode_as(format: Format, value: &impl Serialize) -> Result<Bytes, Error> {
    let mut message = Vec::with_capacity(USUAL_BYTES);
    message.push(format as u8);
    postcard::to_extend(value, message).map(Bytes::from).map_err(|_| UNREADABLE)
}

pub fn decode<'a, T: Deserialize<'a>>(message: &'a [u8]) -> Result<T, Error> {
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
    /// The tables after it.
    pub tables: StoredTables,
}

impl Head {
    /// The head of a name that has no record.
    pub fn none(name: &Name) -> Self {
        Self { seq: 0, record: Record::none(name), tables: StoredTables::default() }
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

    /// The stream's whole state. The tables are shared, and not copied.
    pub fn state(&self) -> State {
        let (mut state, StoredTables { producers, claims, .. }) = (self.record.state.clone(), self.tables.clone());
        state.replace_tables(Tables { producers: Producers(producers), claims });
        state
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + 160 * self.tables.entries()
    }
}
