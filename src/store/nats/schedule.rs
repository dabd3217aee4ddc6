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

/// When the stream expires, or needs upkeep.
pub fn due(record: &Record, moment: Moment) -> Option<Timestamp> {
    let upkeep = record.config.as_ref().filter(|_| record.state.view.live().is_ok());
    deadline(record, moment).into_iter().chain(upkeep.and_then(|config| record.state.upkeep_due(config, moment))).min()
}

/// The time of the task that must be in the catalog before this record is committed, if it lacks one.
pub fn missing_task(record: &Record, moment: Moment) -> Option<Timestamp> {
    let bookkeeping = record.bookkeeping;
    let packing = bookkeeping.unpacked.needs_packing().then(|| moment.now.plus_seconds(PACKING_DELAY_SECONDS));
    let needed = [due(record, moment), bookkeeping.purge_at, packing].into_iter().flatten().min()?;
    let needed = needed.max(Timestamp(moment.now.0 + PRECISION_MILLIS));
    bookkeeping.task_at.is_none_or(|planned| planned.0 > needed.0.saturating_add(PRECISION_MILLIS)).then_some(needed)
}
