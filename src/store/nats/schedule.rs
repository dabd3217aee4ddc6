//! When a stream next needs maintenance. Each record is preceded by a task for that time, unless there is one already.

use super::bookkeeping::{Bookkeeping, PlannedTask};
use super::draft::deadline;
use super::record::Record;
use crate::protocol::{Moment, Timestamp};

/// A purge is costly, so a stream that is trimmed all the time gets one only this often.
pub const PURGE_DELAY_SECONDS: u64 = 3;
/// The longer packing waits, the more records of a busy stream it takes at once.
const PACKING_DELAY_SECONDS: u64 = 20;
/// Records stay this long after they have been packed, since a writer whose answer was lost or false looks for its own.
pub const PACKED_RECORDS_STAY_SECONDS: u64 = 15;
/// No task comes sooner than this, and one that is later than it should be by no more than this will do.
const PRECISION_MILLIS: u64 = 250;
/// A task that is overdue by this much is planned again. It may have been cancelled for a record that was stored after all.
const LOST_AFTER_SECONDS: u64 = 300;
/// A task that is nearer than this may have been done already, by a node whose clock is ahead.
const CLOCK_MARGIN_SECONDS: u64 = 60;

/// When the stream expires, or needs upkeep.
pub fn due(record: &Record, moment: Moment) -> Option<Timestamp> {
    let upkeep = record.config.as_ref().filter(|_| record.state.view.live().is_ok());
    deadline(record, moment).into_iter().chain(upkeep.and_then(|config| record.state.upkeep_due(config, moment))).min()
}

/// What the catalog must be told for a record.
#[derive(Default)]
pub struct Plan {
    /// It must be in the catalog before the record is committed.
    pub new: Option<PlannedTask>,
    /// They may be cancelled once the record has been committed. Otherwise they would stay until their distant times.
    pub unneeded: Vec<PlannedTask>,
}

/// Gives a record the task that it needs.
pub fn plan_task(record: &mut Record, moment: Moment) -> Plan {
    let (due, bookkeeping, mut plan) = (due(record, moment), &mut record.bookkeeping, Plan::default());
    let packing = bookkeeping.unpacked.needs_packing().then(|| moment.now.plus_seconds(PACKING_DELAY_SECONDS));
    let needed = [due, bookkeeping.purge_at, packing].into_iter().flatten().min();
    let needed = needed.map(|needed| needed.max(Timestamp(moment.now.0 + PRECISION_MILLIS)));
    let serves = |task: &PlannedTask, time: Timestamp| task.at.0 <= time.0.saturating_add(PRECISION_MILLIS);
    let is_distant = |task: &PlannedTask| task.at >= moment.now.plus_seconds(CLOCK_MARGIN_SECONDS);
    bookkeeping.task.take_if(|task| task.at.plus_seconds(LOST_AFTER_SECONDS) < moment.now);
    let (mut later, mut given_up) = (bookkeeping.later_task.take().filter(is_distant), None);
    if let Some(at) = needed.filter(|&needed| !bookkeeping.task.is_some_and(|task| serves(&task, needed))) {
        let reused = later.take_if(|later| serves(later, at));
        let task = reused.unwrap_or_else(|| *plan.new.insert(PlannedTask { at, nonce: fastrand::u32(..) }));
        given_up = bookkeeping.task.replace(task).filter(is_distant);
    }
    // One task is kept for later. Otherwise each purge of a stream that expires in a year would replace that day's task.
    let spare = [later, given_up].into_iter().flatten();
    bookkeeping.later_task =
        spare.clone().filter(|task| due.is_some_and(|due| serves(task, due))).max_by_key(|it| it.at);
    plan.unneeded.extend(spare.filter(|task| bookkeeping.later_task != Some(*task)));
    plan
}

/// When to purge again, after a purge that has seen `purged` freeing commits.
pub fn next_purge(bookkeeping: &Bookkeeping, purged: u32, now: Timestamp) -> Option<Timestamp> {
    // Another task may have packed meanwhile, and its records must stay for their whole time.
    let next = bookkeeping.purge_at.max(Some(now.plus_seconds(PURGE_DELAY_SECONDS)));
    next.filter(|_| bookkeeping.freeing_commits != purged)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Name;

    const START: Timestamp = Timestamp(1_000_000);

    #[test]
    fn a_task_is_relied_on_until_it_is_long_overdue() {
        let mut record = Record::none(&Name::stored("s"));
        (record.bookkeeping.purge_at, record.bookkeeping.task) =
            (Some(START), Some(PlannedTask { at: START, nonce: 0 }));
        let mut plan_after = |seconds| {
            plan_task(&mut record, Moment { now: START.plus_seconds(seconds), ..Moment::default() })
                .new
                .map(|task| task.at)
        };
        assert_eq!(plan_after(LOST_AFTER_SECONDS), None);
        let lost_at = START.plus_seconds(LOST_AFTER_SECONDS + 1);
        assert_eq!(plan_after(LOST_AFTER_SECONDS + 1), Some(Timestamp(lost_at.0 + PRECISION_MILLIS)));
        assert_eq!(plan_after(LOST_AFTER_SECONDS + 2), None);
    }

    #[test]
    fn a_purge_does_not_bring_forward_that_of_records_packed_meanwhile() {
        let after = |purge_at, freeing_commits| {
            next_purge(&Bookkeeping { purge_at: Some(purge_at), freeing_commits, ..Bookkeeping::default() }, 1, START)
        };
        let packed_stay_until = START.plus_seconds(PACKED_RECORDS_STAY_SECONDS);
        assert_eq!(after(packed_stay_until, 2), Some(packed_stay_until));
        assert_eq!(after(START, 2), Some(START.plus_seconds(PURGE_DELAY_SECONDS)));
        assert_eq!(after(START, 1), None);
    }
}
