//! Doing one task: expiring a stream, running its upkeep, packing it, and giving its space back. Every step may be repeated.

use super::bookkeeping::{Packs, Unpacked};
use super::cached_head::Found;
use super::catalog::{Task, Work};
use super::draft::Draft;
use super::node::Node;
use super::record::Head;
use super::schedule::{PACKED_RECORDS_STAY_SECONDS, due, next_purge};
use crate::protocol::{Name, Timestamp};
use crate::store::context::Upkeep;
use crate::store::error::Error;

const UPKEEP_WAITS: Error = Error::Busy("the upkeep of a stream waits for that of others");

/// What a task has done about the needs that its stream's head showed.
#[derive(Clone, Copy, Default)]
struct Done {
    /// The count of freeing commits up to which all has been purged.
    purged: Option<u32>,
    /// Whether a purge had to leave records that the tables follow from.
    needs_whole_tables: bool,
    packed: Option<(Unpacked, Option<Packs>)>,
}

impl Node {
    /// Returns whether the task's name has turned out to be free, so that the catalog can drop it.
    pub(super) async fn do_task(&self, Task { name, work, .. }: &Task, upkeep: &Upkeep) -> Result<bool, Error> {
        match work {
            Work::Planned(at) => self.maintain(name, Some(*at), upkeep).await,
            Work::Review => self.maintain(name, None, upkeep).await,
            Work::Claim(fork) => self.check_claim(name, fork).await.map(|()| false),
            Work::Blob { id, after } => self.purge_blob_if_unused(name, *id, *after).await.map(|()| false),
        }
    }

    /// `planned_at` is the time under which the stream's records know the task, if they do.
    async fn maintain(&self, name: &Name, planned_at: Option<Timestamp>, upkeep: &Upkeep) -> Result<bool, Error> {
        // Reading a stream expires it if its time has come.
        let Found { mut head, mut stream } = self.read_confirmed(name).await?;
        if stream.is_none() {
            if self.purge_deleted(name).await? {
                return Ok(true);
            }
            Found { head, stream } = self.read_confirmed(name).await?;
        }
        let (address, bookkeeping, moment) =
            (self.address(name)?, head.record.bookkeeping, self.context.clock.moment());
        let (mut done, mut outcome) = (Done::default(), Ok(()));
        if let Some(stream) = stream {
            if bookkeeping.is_unknown || planned_at.is_none() {
                self.plan_claim_checks(&head).await?;
            }
            if bookkeeping.purge_at.is_some_and(|at| at <= moment.now) {
                self.pass_claim_on(&head).await?;
                done.needs_whole_tables = !self.purge_unneeded(&address, &head).await?;
                done.purged = (!done.needs_whole_tables).then_some(bookkeeping.freeing_commits);
            }
            // Packing puts the next purge off, so it waits for one that is pending.
            if bookkeeping.unpacked.needs_packing() && bookkeeping.purge_at.is_none_or(|at| at <= moment.now) {
                outcome = self.pack(&address, &head, stream.config.id).await.map(|packs| {
                    let is_all = packs.is_none_or(|packs| packs.last_record >= head.seq);
                    done.packed = Some((if is_all { bookkeeping.unpacked } else { Unpacked::default() }, packs));
                });
            }
            // This runs even if packing has failed, since it may free the space that packing lacks.
            if due(&head.record, moment).is_some_and(|due| due <= moment.now) {
                let kept_up = match upkeep(stream).await {
                    // The stream was deleted or trimmed meanwhile, which is as good.
                    Err(Error::Refused(_)) => Ok(()),
                    kept_up => kept_up,
                };
                let is_waiting = self.cached(name).is_some_and(|now| now.head.seq == head.seq);
                outcome = outcome.and(kept_up).and(if is_waiting { Err(UPKEEP_WAITS) } else { Ok(()) });
            }
        }
        // The task is tried again later, but what has been done must be kept.
        if let Err(error) = outcome {
            if done.purged.is_some() || done.needs_whole_tables || done.packed.is_some() {
                self.note_done(&head, None, done).await?;
            }
            return Err(error);
        }
        // A deletion that came meanwhile has relied on this task.
        match self.note_done(&head, planned_at, done).await?.stream {
            Some(later) if done.packed.is_some() && Some(later.config.id) != head.id() => {
                self.purge_packs_of_earlier_streams(&address, later.config.id).await.map(|()| false)
            }
            Some(_) => Ok(false),
            None => self.purge_deleted(name).await,
        }
    }

    /// Commits a record, which gives the stream its next task if it needs one.
    async fn note_done(&self, head: &Head, planned_at: Option<Timestamp>, done: Done) -> Result<Found, Error> {
        let (id, now, is_due_later) =
            (head.id(), self.context.clock.now(), due(&head.record, self.context.clock.moment()).is_some());
        let decide = move |draft: &mut Draft| {
            let (is_same_stream, bookkeeping) =
                (draft.config.as_ref().map(|config| config.id) == id, &mut draft.bookkeeping);
            let new_packs = done.packed.and_then(|(_, packs)| packs).filter(|_| is_same_stream);
            // A stream of an earlier format that needs nothing stays as it is.
            draft.is_changed |= !bookkeeping.is_unknown || is_due_later || new_packs.is_some() || planned_at.is_some();
            draft.wants_whole_tables |= done.needs_whole_tables || new_packs.is_some();
            bookkeeping.task.take_if(|task| Some(task.at) == planned_at);
            if let Some(purged) = done.purged {
                bookkeeping.purge_at = next_purge(bookkeeping, purged, now);
            }
            if let Some((packed, _)) = done.packed.filter(|_| is_same_stream) {
                bookkeeping.unpacked = bookkeeping.unpacked.without(packed);
            }
            if let Some(packs) =
                new_packs.filter(|new| bookkeeping.packs.is_none_or(|old| old.last_record < new.last_record))
            {
                (bookkeeping.packs, bookkeeping.purge_at) =
                    (Some(packs), Some(now.plus_seconds(PACKED_RECORDS_STAY_SECONDS)));
                bookkeeping.freeing_commits = bookkeeping.freeing_commits.wrapping_add(1);
            }
            Ok(())
        };
        self.enqueue(&head.record.name, Some(0), decide).await.map(|((), found)| found)
    }
}
