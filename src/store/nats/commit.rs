//! Publishing a draft as a record, and learning for certain whether that is in the stream.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::address::Address;
use super::batch_publisher::{Condition, Delivery};
use super::bookkeeping::Bookkeeping;
use super::cached_head::Found;
use super::catalog::Task;
use super::draft::Draft;
use super::errors::{NO_QUORUM, UNCONFIRMED};
use super::node::Node;
use super::queue::ROUND_BYTES;
use super::record::{self, Blob, Data, Head, Piece, Record, StoredTables};
use super::reply::Seq;
use super::schedule::{PACKED_RECORDS_STAY_SECONDS, PURGE_DELAY_SECONDS, Plan, plan_task};
use crate::protocol::{Life, StreamId, Tables, Timestamp};
use crate::store::error::Error;

pub enum CommitOutcome {
    Won(Found),
    /// Another record came first. This is that one, or a later one.
    Lost(Found),
}

/// A large append's blob, which serves again if its record loses.
#[derive(Default)]
pub struct Staged(Option<StagedBlob>);

struct StagedBlob {
    blob: Blob,
    task: Task,
    /// It is of use only to this stream, and only until the next search for unused blobs.
    valid_for: (StreamId, u32),
}

impl Node {
    pub(super) async fn commit(
        &self,
        address: &Address<'_>,
        head: &Head,
        draft: Draft,
        staged: &mut Staged,
        deadline: Instant,
    ) -> Result<CommitOutcome, Error> {
        let (new, plan) = self.compose(address, head, draft, staged, deadline).await?;
        let outcome = self.publish(address, head, new, deadline).await;
        // While a shard is full, each attempt would otherwise leave a task, which would fail in the same way.
        if let (Err(Error::Full(_)), Some(task)) = (&outcome, plan.new) {
            self.cancel_task(Task::planned(task, address.name));
        }
        if let Ok(CommitOutcome::Won(_)) = outcome {
            let unneeded = plan.unneeded.into_iter().map(|task| Task::planned(task, address.name));
            unneeded.chain(staged.0.take().map(|used| used.task)).for_each(|task| self.cancel_task(task));
        }
        outcome
    }

    /// Stores all that must be there before the record is, and returns that, without its number, and its plan.
    async fn compose(
        &self,
        address: &Address<'_>,
        head: &Head,
        mut draft: Draft,
        staged: &mut Staged,
        deadline: Instant,
    ) -> Result<(Head, Plan), Error> {
        let (pieces, id) = (draft.take_pieces(), draft.config.as_ref().map(|config| config.id).unwrap_or_default());
        let len: usize = pieces.iter().map(|piece| piece.data.len()).sum();
        let (data, inline_bytes) = match len > ROUND_BYTES {
            true => (Data::Blob(Box::pin(self.stage((address, head), (id, pieces), staged, deadline)).await?), 0),
            false => {
                self.discard(address, std::mem::take(staged));
                (Data::Inline(pieces), len as u64)
            }
        };
        let (mut state, goes_on) = (draft.state, head.id() == Some(id));
        let Tables { producers, claims } = state.replace_tables(Tables::default());
        let tables = StoredTables { producers: producers.0, forks: draft.forks, claims };
        let (old, new) = (head.record.state.view, state.view);
        let frees_space =
            old.life != new.life || old.earliest != new.earliest || tables.claims.hull() != head.tables.claims.hull();
        let mut record = Record {
            name: address.name.clone(),
            nonce: fastrand::u64(..),
            previous: head.seq,
            first: goes_on.then(|| head.first()),
            earlier_blob: head.record.last_blob(head.seq).filter(|_| goes_on),
            start: state.view.tail - len as u64,
            data,
            config: draft.config,
            state,
            tables_blob: None,
            producers: Vec::new(),
            forks: Vec::new(),
            bookkeeping: updated(draft.bookkeeping, goes_on, inline_bytes),
        };
        // A new fork of a stream that has kept everything frees nothing.
        if goes_on && frees_space && (new.earliest > 0 || new.life != Life::Live) {
            note_freed(&mut record.bookkeeping, draft.moment.now);
        }
        let with_tables = (&tables, draft.wants_whole_tables);
        self.store_tables((address, head), (&mut record, inline_bytes), with_tables, deadline).await?;
        let plan = if head.config().is_none() && new.life == Life::Absent {
            record.bookkeeping.task = None;
            Plan::default()
        } else {
            plan_task(&mut record, draft.moment)
        };
        if let Some(task) = plan.new {
            Box::pin(async { self.catalog.add_task(&Task::planned(task, address.name), deadline).await }).await?;
        }
        Ok((Head { seq: 0, record, tables }, plan))
    }

    async fn stage(
        &self,
        (address, head): (&Address<'_>, &Head),
        (id, pieces): (StreamId, Vec<Piece>),
        staged: &mut Staged,
        deadline: Instant,
    ) -> Result<Blob, Error> {
        let valid_for = (id, head.record.bookkeeping.blob_searches);
        if let Some(staged) = staged.0.as_ref().filter(|staged| staged.valid_for == valid_for) {
            return Ok(staged.blob.clone());
        }
        self.discard(address, std::mem::take(staged));
        // Each part is encoded only when it is sent, so that no step takes as long as the whole append.
        let parts = pieces.into_iter().map(|piece| Ok((record::encode(&piece)?, piece.data.len())));
        let (blob, task) = self.store_blob((address, head), parts, deadline).await?;
        Ok(staged.0.insert(StagedBlob { blob, task, valid_for }).blob.clone())
    }

    pub(super) fn discard(&self, address: &Address<'_>, staged: Staged) {
        staged.0.inspect(|staged| self.discard_blob(address, staged.blob.id));
    }

    /// Publishing the same message again is safe, since only one can follow `head`. Not even a rejection proves that it
    /// was not stored, so the outcome is read from the stream.
    async fn publish(
        &self,
        address: &Address<'_>,
        head: &Head,
        new: Head,
        deadline: Instant,
    ) -> Result<CommitOutcome, Error> {
        let (subject, payload) = (address.records(), new.record.encode()?);
        // Only a name that was free already may go back to having no record.
        let condition = Condition { after: head.seq, expires: head.config().is_none() && new.config().is_none() };
        let (mut is_in_doubt, mut was_rejected, mut pause) = (false, false, Duration::from_millis(1));
        let started = Instant::now();
        let settle = async {
            loop {
                match address.shard.publish_once(&subject, Some(condition), payload.clone(), deadline).await? {
                    Delivery::Stored(seq) => {
                        is_in_doubt = true;
                        return Ok(CommitOutcome::Won(
                            self.install_with_ancestors(address, Head { seq, ..new }, deadline).await?,
                        ));
                    }
                    Delivery::Undelivered => address.shard.pause(deadline).await?,
                    Delivery::Unanswered => {
                        is_in_doubt = true;
                        address.shard.pause(deadline).await?;
                    }
                    Delivery::Rejected => {
                        was_rejected = true;
                        let later = Box::pin(self.refresh(address, false, deadline)).await?;
                        if later.head.seq != head.seq {
                            let own = (head.seq, new.record.nonce);
                            let doubt = (is_in_doubt, started);
                            return Box::pin(self.find_outcome(address, own, later, doubt, deadline)).await;
                        }
                        // Somebody's record is about to be committed.
                        sleep(pause).await;
                        pause = (2 * pause).min(Duration::from_millis(50));
                        (Instant::now() < deadline).then_some(()).ok_or(NO_QUORUM)?;
                    }
                }
            }
        };
        let outcome = settle.await;
        is_in_doubt |= was_rejected;
        outcome.map_err(|error| if is_in_doubt { UNCONFIRMED } else { error })
    }

    async fn find_outcome(
        &self,
        address: &Address<'_>,
        (previous, nonce): (Seq, u64),
        later: Found,
        (is_in_doubt, sent_at): (bool, Instant),
        deadline: Instant,
    ) -> Result<CommitOutcome, Error> {
        let successor = match &later.head.record {
            last if last.previous == previous => Some((last.previous, last.nonce)),
            // The name has been forgotten since.
            _ if later.head.seq < previous => None,
            _ => loop {
                // There is a later record, so a server that finds none lags.
                match address.shard.read(&address.records(), previous + 1, 1, deadline).await?.first() {
                    Some(next) => {
                        break Record::decode(&next.payload).map(|next| Some((next.previous, next.nonce)))?;
                    }
                    None => address.shard.pause(deadline).await?,
                }
            },
        };
        match successor.filter(|(follows, _)| *follows == previous) {
            Some((_, theirs)) if theirs == nonce => Ok(CommitOutcome::Won(later)),
            // It has been purged since. Given the time, it may have been this record, whatever the answer was.
            None if is_in_doubt || sent_at.elapsed().as_secs() > PACKED_RECORDS_STAY_SECONDS / 2 => Err(UNCONFIRMED),
            _ => Ok(CommitOutcome::Lost(later)),
        }
    }
}

/// The bookkeeping of a record with `bytes` of inline data. A new stream inherits what is left to purge of the last.
fn updated(last: Bookkeeping, goes_on: bool, bytes: u64) -> Bookkeeping {
    let (unpacked, packs) = if goes_on { (last.unpacked, last.packs) } else { Default::default() };
    Bookkeeping { unpacked: unpacked.with(bytes), packs, is_unknown: false, ..last }
}

fn note_freed(bookkeeping: &mut Bookkeeping, now: Timestamp) {
    bookkeeping.freeing_commits = bookkeeping.freeing_commits.wrapping_add(1);
    bookkeeping.purge_at.get_or_insert(now.plus_seconds(PURGE_DELAY_SECONDS));
}
