//! When a stream next needs maintenance. Each record is preceded by a task for that time, unless there is one already.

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

/// Gives a record the task that it needs. If that is a new one, this returns its time, and it must be in the catalog
/// before the record is committed.
pub fn plan_task(record: &mut Record, moment: Moment) -> Option<Timestamp> {
    let (due, bookkeeping) = (due(record, moment), &mut record.bookkeeping);
    let packing = bookkeeping.unpacked.needs_packing().then(|| moment.now.plus_seconds(PACKING_DELAY_SECONDS));
    let needed = [due, bookkeeping.purge_at, packing].into_iter().flatten().min()?;
    let needed = needed.max(Timestamp(moment.now.0 + PRECISION_MILLIS));
    let is_in_time = |planned: &Timestamp| planned.0 <= needed.0.saturating_add(PRECISION_MILLIS);
    bookkeeping.task_at.take_if(|planned| planned.plus_seconds(LOST_AFTER_SECONDS) < moment.now);
    if bookkeeping.task_at.as_ref().is_some_and(is_in_time) {
        return None;
    }
    // Without this, each purge of a stream that expires in a year would leave one more task for that day.
    bookkeeping.later_task_at.take_if(|later| *later < moment.now.plus_seconds(CLOCK_MARGIN_SECONDS));
    let reused = bookkeeping.later_task_at.take_if(|later| is_in_time(later));
    let given_up = bookkeeping.task_at.replace(reused.unwrap_or(needed));
    bookkeeping.later_task_at = bookkeeping.later_task_at.max(given_up);
    reused.is_none().then_some(needed)
}
