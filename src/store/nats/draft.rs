//! A stream while a round's requests are decided on it.

use super::bookkeeping::Bookkeeping;
use super::record::{ForkId, Head, Piece, Record};
use super::reply::Seq;
use crate::protocol::table::Table;
use crate::protocol::{Change, Claim, Config, Expiry, Life, Moment, Refusal, State, StreamId, Timestamp, TtlMode};
use crate::store::chunk::{self, Chunk, Chunker, PreparedChunks};

pub struct Draft {
    /// The record that it is made on.
    pub basis: Seq,
    pub moment: Moment,
    pub config: Option<Config>,
    pub state: State,
    pub forks: Table<ForkId, Claim>,
    pub bookkeeping: Bookkeeping,
    pub is_changed: bool,
    /// Asks for a record with the whole tables, so that those before it can be purged.
    pub wants_whole_tables: bool,
    chunker: Chunker,
    chunks: Vec<Chunk>,
}

/// Nodes record reads at this interval, to avoid a write for every read. A sliding TTL runs that much longer to make up
/// for it: by a tenth, and by a minute at most.
pub fn read_recording_millis(config: &Config, state: &State) -> Option<u64> {
    let Some(Expiry::Ttl { seconds, mode: TtlMode::Sliding }) = state.lifetime(config).expiry else { return None };
    Some(seconds.saturating_mul(100).min(60_000))
}

impl Draft {
    /// A stream whose time has come is deleted before anything else is decided.
    pub fn new(head: &Head, moment: Moment) -> Self {
        let mut draft = Self {
            basis: head.seq,
            moment,
            config: head.record.config.clone(),
            state: head.state(),
            forks: head.tables.forks.clone(),
            bookkeeping: head.record.bookkeeping,
            is_changed: false,
            wants_whole_tables: false,
            chunker: Chunker::default(),
            chunks: Vec::new(),
        };
        if deadline(&head.record, moment).is_some_and(|deadline| deadline <= moment.now) {
            draft.apply(&Change::Delete, PreparedChunks::NONE);
        }
        draft
    }

    pub fn live(&self) -> Result<&Config, Refusal> {
        self.state.view.live()?;
        self.config.as_ref().ok_or(Refusal::NotFound)
    }

    /// The same, unless the name has passed to another stream.
    pub fn live_as(&self, id: StreamId) -> Result<&Config, Refusal> {
        Some(self.live()?).filter(|config| config.id == id).ok_or(Refusal::NotFound)
    }

    pub fn is_absent(&self) -> bool {
        self.state.view.life == Life::Absent
    }

    pub fn apply(&mut self, change: &Change, chunks: &PreparedChunks) {
        if let Change::Create { config, .. } = change {
            self.config = Some(config.clone());
        }
        self.state.apply(change);
        if let Some(append) = change.append().filter(|append| !append.payload.data.is_empty()) {
            let start = self.state.view.tail - append.payload.data.len() as u64;
            self.chunker.push_append(start, append, chunks, &mut |chunk| self.chunks.push(chunk));
        }
        for chunk in chunk::imported_by(change) {
            self.chunker.push_or_pass(chunk, &mut |chunk| self.chunks.push(chunk));
        }
        self.is_changed = true;
    }

    pub fn set_claim(&mut self, fork: &ForkId, claim: Option<Claim>) {
        let old = match claim {
            Some(claim) => self.forks.insert(fork.clone(), claim),
            None => self.forks.remove(fork),
        };
        if old != claim {
            self.state.replace_claim(old, claim);
            self.is_changed = true;
        }
    }

    pub fn take_pieces(&mut self) -> Vec<Piece> {
        self.chunker.seal(&mut |chunk| self.chunks.push(chunk));
        self.chunks.drain(..).map(|Chunk { data, boundaries, .. }| Piece { data, boundaries }).collect()
    }
}

pub fn deadline(record: &Record, moment: Moment) -> Option<Timestamp> {
    let (config, state) = (record.config.as_ref()?, &record.state);
    Some(Timestamp(state.deadline(config, moment)?.0.saturating_add(read_recording_millis(config, state).unwrap_or(0))))
}
